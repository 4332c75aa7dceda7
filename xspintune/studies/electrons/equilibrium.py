"""From a model of the turn to the polarization, with its errors and what they come from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import TorusError
from ...field.closed_orbit import ClosedOrbitSpin, spin_along, spin_of_rotation
from ...field.options import Options
from ...numerics import rotations
from ...numerics.resonance_names import spin_resonance
from .beam_field.diffusion import SpinFrame
from .beam_field.field import BeamField
from .beam_field.integrals import Integrals
from .beam_field.integrator import Accuracy, BeamIntegrator
from .beam_field.near_resonances import NearResonances, near_resonances
from .turn_model.bends import SOKOLOV_TERNOV
from .turn_model.linear_field import linear_gradient
from .turn_model.linear_theory import bend_errors
from .turn_model.photon_kicks import features
from .turn_model.tracked_model import SIZES, Constants, TurnModel, damping_of

NOTICEABLE = 0.1  # of rtol: a smaller flaw of the result goes without a word
_SHARE_OF_MODEL = 0.2  # of rtol: what the polynomials of a higher level may be expected to take
_MOSTLY = "It is mostly from"
_STILL_GOOD = "The value and its error allow for the damping."
_OF_MODEL = f"{_MOSTLY} the polynomials that stand for the turn. The motion may be very nonlinear."
_OF_BENDS = f"{_MOSTLY} the inside of long bends. Cut them into slices, or raise rtol."
_OF_FIELD = f"{_MOSTLY} a field that tilts too far from n0 to be found. Move away from resonances."
_OF_EDGE = f"{_MOSTLY} a resonance beyond the outermost tori."
_OF_ORBIT = f"{_MOSTLY} an orbital resonance that blows the beam up. Move the tunes."
_OF_RADIATION = f"{_MOSTLY} the formula itself, which is of first order in the loss. Raise rtol."
# The diffusion's relative error, over the share of its energy that the beam radiates in a turn. It
# is twice what tracking has shown.
_OF_LOSS_SHARE = 0.5


@dataclass(frozen=True)
class RadiativePolarization:
    """The result of `derbenev_kondratenko`.

    Attributes
    ----------
    polarization, polarization_error : the equilibrium value of ⟨S·n⟩; negative if against n.
    buildup_time, buildup_time_error : the time constant with which it is approached, in seconds.
    polarization_no_depolarization, buildup_time_no_depolarization : the same without ∂n/∂δ.
    gemitt_x, gemitt_y, sigma_delta : the beam that was averaged over.
    n_tori : how many tori that took.
    converged : whether both errors meet `rtol` and the tori can be trusted. If not, `reason`.
    synchrotron_tune : the size of Qs at small amplitudes, as it was used; zero in 4D.
    energy_loss : what the beam radiates in a turn, in eV.
    depolarization_time : the time constant of the diffusion of spins alone, in seconds.
    polarization_linear, buildup_time_linear : the linear theory, which has no sidebands.
    resonance : the strongest resonance that crosses the beam or lies within a few damping widths
        of it, such as ``"nu = 0 - 2*Qzeta"``. It is empty if all those together make up less
        than `rtol` of the rate.
    """

    polarization: float
    polarization_error: float
    buildup_time: float
    buildup_time_error: float
    polarization_no_depolarization: float
    buildup_time_no_depolarization: float
    gemitt_x: float
    gemitt_y: float
    sigma_delta: float
    n_tori: int
    converged: bool
    reason: str
    synchrotron_tune: float = np.nan
    energy_loss: float = np.nan
    depolarization_time: float = np.nan
    polarization_linear: float = np.nan
    buildup_time_linear: float = np.nan
    resonance: str = ""


class Equilibrium(NamedTuple):
    """`wants_finer` says that a higher level would help. The linear theory has no `integrator`.

    `rough` is the model of the level before, and what it gives on the integrator's first grid.
    """

    result: RadiativePolarization
    constants: Constants
    wants_finer: bool = False
    integrator: BeamIntegrator | None = None
    rough: tuple[TurnModel, Integrals] | None = None


def closed_orbit_spin_of(constants: Constants, options: Options) -> ClosedOrbitSpin:
    """Return n0 at the model's start, with the sign that it is given at the start of the line."""
    rotation = rotations.normalized(constants.rotation)
    spin = spin_of_rotation(rotation, None)
    carried = constants.to_line_start @ spin.n0
    sign = np.sign(spin_along(carried, rotation, options.orientation).n0 @ carried)
    return spin_of_rotation(rotation, tuple(sign * spin.n0))


def n0_of(constants: Constants, options: Options) -> np.ndarray:
    return closed_orbit_spin_of(constants, options).n0


def linear_features(constants: Constants, options: Options, damped: bool = False) -> np.ndarray:
    n0, damping = n0_of(constants, options), damping_of(constants) if damped else None
    gradient = linear_gradient(constants.turn, constants.rotation, n0, damping)
    return features(n0[None], gradient[None])[0]


def linear_integrals(constants: Constants, options: Options, damped: bool = False) -> Integrals:
    return Integrals.of(constants.linear * linear_features(constants, options, damped))


def without_size(
    constants: Constants, accuracy: Accuracy, rough: Constants | None = None
) -> Equilibrium:
    """The linear theory. `rough` is a worse interpolation, if `constants` are interpolated."""
    options = accuracy.options
    mean = (raw := linear_integrals(constants, options)).within_bounds()
    errors = {_OF_BENDS: mean.errors(*bend_errors(constants, mean.diffusion))}
    if rough is not None:
        errors[_OF_MODEL] = mean.errors_to(linear_integrals(rough, options)) + _beyond(mean, raw)
    tune = closed_orbit_spin_of(constants, options).spin_tune
    lines = [spin_resonance(tune, constants.tunes, m) for m in np.vstack([np.eye(3), -np.eye(3)])]
    distances = np.abs([each.distance for each in lines]) / np.tile(damping_of(constants), 2)
    resonance = ""
    if 2 * np.pi * distances.min() < 1:
        name = str(lines[np.argmin(distances)])
        error = mean.errors_to(linear_integrals(constants, options, damped=True))
        errors[_on_resonance(name)] = error
        resonance = name if mean.relative(error) > accuracy.rtol else ""
    result = _result(constants, accuracy, mean, errors, 1, resonance)
    return Equilibrium(result, constants, _wants_finer(mean, errors, accuracy.rtol))


def over_beam(model: TurnModel, rough: TurnModel, accuracy: Accuracy) -> Equilibrium:
    """The average on `model`. Its change on the `rough` one is the error of the model."""
    rtol, options = accuracy.rtol, accuracy.options
    integrator = BeamIntegrator(model, SpinFrame(n0_of(model.constants, options)), accuracy)
    average, constants = integrator.average(), integrator.model.constants
    raw, field = Integrals(*average.mean[:4].tolist()), integrator.last
    mean = raw.within_bounds()
    crossing, near = near_resonances(field)
    of_rough = on_first_grid(integrator, rough, options)
    is_whole = not average.missing > NOTICEABLE * rtol
    changes = average.error[:4].copy()
    changes[3] = max(changes[3], np.abs(average.mean[4:]).sum())
    errors = {
        f"{average.error_source} {integrator.failure * is_whole}": mean.errors_from(changes),
        f"{_OF_EDGE} {integrator.failure * is_whole}": mean.errors(0, integrator.beyond_reach),
        _OF_BENDS: mean.errors(*bend_errors(constants, mean.diffusion)),
        _OF_MODEL: integrator.first.mean.errors_to(of_rough) + _beyond(mean, raw),
        _OF_FIELD: mean.errors(field.error * mean.kinetic, 2 * field.error * mean.diffusion),
        _OF_ORBIT: mean.errors(0, _from_beam_size(field) * mean.diffusion),
    }
    # Damping is followed only to first order in the share of its energy that a particle radiates.
    of_damping = constants.damping.sum() * crossing.share * mean.diffusion
    errors[f"{_MOSTLY} the strong damping at {crossing.name}."] = mean.errors(0, of_damping)
    mean, errors[_OF_RADIATION] = _with_further_radiation(mean, constants, rtol)
    if not integrator.holds_the_swing:
        errors[_of_swing(integrator.swing)] = np.full(2, np.inf)

    def matters(resonances: NearResonances) -> bool:
        return resonances.share * mean.diffusion > rtol * mean.rate

    reason, resonance = "", crossing.name if matters(crossing) else ""
    if matters(near):
        reason, resonance = f"{_on_resonance(near.name)} {_STILL_GOOD}", near.name
    if not is_whole:
        reason = f"A share {average.missing:.1e} of the beam is left out. {integrator.failure}"
    result = _result(constants, accuracy, mean, errors, average.n_tori, resonance, reason)
    wants_finer = _wants_finer(mean, errors, rtol)
    return Equilibrium(result, constants, wants_finer, integrator, (rough, of_rough))


def on_first_grid(integrator: BeamIntegrator, other: TurnModel, options: Options) -> Integrals:
    """What an `other` model of the same beam gives in place of ``integrator.first.mean``.

    If it has no tori there, it stands for an error as large as the result.
    """
    basis, frame = integrator.first.beam.basis, SpinFrame(n0_of(other.constants, options))
    try:
        return integrator.field(integrator.with_all_excitation(other, basis), basis, frame).mean
    except TorusError:
        return integrator.first.mean._replace(diffusion=2 * integrator.first.mean.rate)


def _with_further_radiation(
    mean: Integrals, constants: Constants, rtol: float
) -> tuple[Integrals, np.ndarray]:
    """Return the integrals with the photons from the beam's width, and the errors of the formula.

    Those photons flip spins both ways, and depolarize about as a bend's do. They also change the
    emittances a little, so all that they add to the diffusion counts as its error.
    """
    share = constants.quadrupole_share
    error = (share + _OF_LOSS_SHARE * constants.loss_share) * mean.diffusion
    if share <= NOTICEABLE * rtol:
        return mean, mean.errors(0, error + share * mean.flipping)
    flipping, diffusion = (1 + share) * mean.flipping, (1 + share) * mean.diffusion
    mean = mean._replace(flipping=flipping, diffusion=diffusion)
    return mean, mean.errors(0, error)


def _beyond(bounded: Integrals, raw: Integrals) -> np.ndarray:
    """Return the errors of integrals that pass the bounds of physics, of which that is a part."""
    return bounded.errors_to(raw) / NOTICEABLE


def _from_beam_size(field: BeamField) -> float:
    """The relative error of the diffusion from that of the betatron emittances."""
    (model, basis, tori, diffusion, *_), shares = field.beam, field.shares()
    errors = tori.distortion + model.constants.has_natural_size * np.abs(
        diffusion.photon_shares - 1
    )
    # A polynomial's power goes with each emittance to its degree, and its gradient's to one less.
    powers = [(basis.degrees[k] * shares).sum() - shares[k].sum() for k in (0, 1)]
    return float(errors[:2] @ np.abs(powers))


def _of_swing(swing: float) -> str:
    return (
        f"The spins' phase swings by {swing:.1f} rad rms, which makes more sidebands than the grid "
        "holds. Raise max_order, or the synchrotron tune."
    )


def _on_resonance(name: str) -> str:
    return f"The beam lies within a damping width of {name}, where the formula itself fails."


def _wants_finer(mean: Integrals, errors: dict[str, np.ndarray], rtol: float) -> bool:
    """Only if the polynomials keep the error above `rtol`, or cause most of it."""
    total = mean.relative(np.sum(list(errors.values()), axis=0))
    others = total - mean.relative(errors.get(_OF_MODEL, np.zeros(2)))
    return total > rtol and others < max((1 - _SHARE_OF_MODEL) * rtol, total / 2)


def _result(
    constants: Constants,
    accuracy: Accuracy,
    mean: Integrals,
    errors: dict[str, np.ndarray],
    n_tori: int,
    resonance: str,
    reason: str = "",
) -> RadiativePolarization:
    """`errors` has each source's two errors, under the sentences that blame it."""
    total = np.sum(list(errors.values()), axis=0)
    if not (error := mean.relative(total)) <= accuracy.rtol:
        source = max(errors, key=lambda source: mean.relative(errors[source]))
        reason = f"{reason} The error is {error:.1e}, above rtol = {accuracy.rtol:g}. {source}"
    linear, time = linear_integrals(constants, accuracy.options), 1 / float(constants.rate)
    return RadiativePolarization(
        polarization=float(SOKOLOV_TERNOV * mean.ratio),
        polarization_error=float(SOKOLOV_TERNOV * total[0]),
        buildup_time=float(time / mean.rate),
        buildup_time_error=float(time / abs(mean.rate) * total[1]),
        polarization_no_depolarization=float(SOKOLOV_TERNOV * mean.alignment / mean.flipping),
        buildup_time_no_depolarization=time / mean.flipping,
        **dict(zip(SIZES, constants.sizes.tolist(), strict=True)),
        n_tori=n_tori,
        converged=not reason,
        reason=reason.strip(),
        synchrotron_tune=float(abs(constants.tunes[2])),
        energy_loss=float(constants.energy_loss),
        depolarization_time=float(time / mean.diffusion) if mean.diffusion > 0 else np.inf,
        polarization_linear=float(SOKOLOV_TERNOV * linear.ratio),
        buildup_time_linear=time / linear.rate,
        resonance=resonance,
    )
