"""`derbenev_kondratenko`: the equilibrium polarization of a radiating beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import SpinError, warn_if_unconverged, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.options import Options
from ...numerics.arguments import real_array, require_count, require_fraction
from ...numerics.threads import single_threaded_blas
from ...tracking.turn import Turn
from ..gaussian_average import BeamAverage, GaussLaguerre, beam_average
from .bends import SOKOLOV_TERNOV, Bends
from .gradient import delta_per_amplitude
from .model_error import linear_model_warning
from .torus_integrals import NOTICEABLE, Integrals, TorusIntegrator, relative_error

_SOLVER_TOL = 1e-6
_LARGEST_ANOMALY = 0.01  # the formula is for g = 2
_NO_EMITTANCE = 1e-15  # in metres: what rounding leaves of the vertical one in a flat ring


@dataclass(frozen=True)
class RadiativePolarization:
    """The result of `derbenev_kondratenko`.

    Attributes
    ----------
    polarization, polarization_error : the equilibrium value of ⟨S·n⟩; negative if against n.
    buildup_time, buildup_time_error : the time constant with which it is approached, in seconds.
    polarization_no_depolarization, buildup_time_no_depolarization : the same without ∂n/∂δ.
    gemitt_x, gemitt_y, sigma_delta : the beam that was averaged over.
    n_tori : how many tori that took, not counting their neighbours.
    converged : whether both errors meet `rtol` and the tori can be trusted. If not, `reason`.
    synchrotron_tune : the size of Qs at small amplitudes, as it was used; zero in 4D.
    energy_loss : what the beam radiates in a turn, in eV.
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


def derbenev_kondratenko(
    line: xt.Line,
    gemitt_x: float | None = None,
    gemitt_y: float | None = None,
    sigma_delta: float | None = None,
    *,
    rtol: float = 1e-2,
    max_order: int = 6,
    energy_loss: bool = True,
    **options: Any,
) -> RadiativePolarization:
    """The radiative polarization and its build-up time, averaged over a Gaussian beam.

    n and ∂n/∂δ are those at each particle's own amplitudes, so the result holds the synchrotron
    sidebands and the other resonances of higher order. Radiation must be off in the line.

    Parameters
    ----------
    gemitt_x, gemitt_y : float
        The geometric emittances ⟨J⟩ of the two betatron modes, in metres.
    sigma_delta : float
        The rms momentum spread, which needs the RF. Each of the three may be zero, and is by
        default taken from the line's radiation integrals.
    rtol : float
        The bound on the relative error of the build-up time and of the polarization.
    max_order : int
        The most nodes in the action of each mode.
    energy_loss : bool
        Whether the beam sits at the synchronous phase, where the RF makes up for its radiation.
        Otherwise it sits at the zero crossing, as in linear codes, with a higher synchrotron tune.
    **options
        As for `spin_field`, without `at` and `n_samples`. `tol` is 1e-6 by default.

    Returns
    -------
    RadiativePolarization
        If it has ``converged=False``, a `ConvergenceWarning` has said why. A
        `SpinTransportWarning` says that the line's models move the result, and how to mend them.
    """
    checked = _checked_options(line, rtol, max_order, {**options, "energy_loss": energy_loss})
    field_solver = FieldSolver(line, checked)
    bends = Bends(field_solver.ring)
    sizes = _beam_sizes(bends, gemitt_x=gemitt_x, gemitt_y=gemitt_y, sigma_delta=sigma_delta)
    emittances = _emittances(field_solver, **sizes)
    warn_of_ring(field_solver.ring, emittances)

    integrator = TorusIntegrator(field_solver, bends, emittances, rtol)
    with single_threaded_blas():
        average = beam_average(
            integrator, emittances, GaussLaguerre(rtol, max_order, relative_error)
        )
        mean = Integrals(*average.mean)
        if emittances.any():
            message = integrator.typical.model_warning()
            warn_of_models(message or linear_model_warning(field_solver, bends, rtol, None))
        else:
            warn_of_models(linear_model_warning(field_solver, bends, rtol, mean))
    polarization_error, rate_error = mean.errors(Integrals(*average.error)).sum(axis=0)
    reason = _failure_reason(average, rtol, integrator.worst_failure)
    warn_if_unconverged(reason)
    buildup_time = 1 / (bends.rate * mean.rate)
    return RadiativePolarization(
        polarization=float(SOKOLOV_TERNOV * mean.ratio),
        polarization_error=float(SOKOLOV_TERNOV * polarization_error),
        buildup_time=float(buildup_time),
        buildup_time_error=float(buildup_time * rate_error),
        polarization_no_depolarization=float(SOKOLOV_TERNOV * mean.alignment / mean.flipping),
        buildup_time_no_depolarization=float(1 / (bends.rate * mean.flipping)),
        **sizes,
        n_tori=average.n_tori,
        converged=not reason,
        reason=reason,
        synchrotron_tune=float(abs(field_solver.ring.tunes[2])),
        energy_loss=bends.energy_loss,
    )


def _checked_options(line: xt.Line, rtol: float, max_order: int, given: dict[str, Any]) -> Options:
    options = Options.from_keywords({"tol": _SOLVER_TOL, **given})
    require_fraction("rtol", rtol)
    require_count("max_order", max_order, 2, 30)
    if options.at is not None or options.n_samples is not None:
        raise SpinError(
            "at and n_samples do not apply to an average over the ring. Leave them out."
        )
    anomaly = Turn(line).reference["anomalous_magnetic_moment"]
    if abs(anomaly) > _LARGEST_ANOMALY:
        raise SpinError(
            f"The Derbenev-Kondratenko formula holds for g close to 2, and this line's particle "
            f"has G = {anomaly:g}. Use electrons or positrons."
        )
    return options


def _beam_sizes(bends: Bends, **given: float | None) -> dict[str, float]:
    natural, sizes = bends.natural_beam(), {}
    for name, value in given.items():
        if value is None and not natural[name] > -_NO_EMITTANCE:
            raise SpinError(
                f"The radiation integrals give no {name}: that mode is not damped. "
                f"Give {name} yourself, or change the damping partition."
            )
        size = np.maximum(natural[name], 0) if value is None else real_array(name, value)
        if size.ndim or size < 0:
            raise SpinError(f"{name}={value!r} is no beam size. Give one number, zero or more.")
        sizes[name] = float(size)
    return sizes


def _emittances(
    field_solver: FieldSolver, gemitt_x: float, gemitt_y: float, sigma_delta: float
) -> np.ndarray:
    if sigma_delta and field_solver.ring.method == "4d":
        raise SpinError(
            "A momentum spread needs synchrotron motion, and there is none: the RF is off, or "
            "method='4d' or delta0 was given. Switch on an RF cavity, or give sigma_delta=0."
        )
    synchrotron = sigma_delta and (sigma_delta / delta_per_amplitude(field_solver.ring.optics)) ** 2
    emittances = np.array([gemitt_x, gemitt_y, synchrotron])
    return np.where(emittances < _NO_EMITTANCE, 0, emittances)


def _failure_reason(average: BeamAverage, rtol: float, worst_failure: str) -> str:
    mean = Integrals(*average.mean)
    failed = abs(mean.failed_rate / mean.rate) + average.missing
    if failed > NOTICEABLE * rtol:
        return f"Tori that stand for {failed:.1e} of the result have failed. {worst_failure}"
    relative = mean.errors(Integrals(*average.error)) / mean.error_scales
    if (error := relative.sum(axis=0).max()) <= rtol:
        return ""
    source = (
        average.error_source,
        "It is mostly from ∂n/∂δ on single tori. Move away from resonances, lower tol, or raise "
        "rtol.",
        "It is mostly from the inside of long bends. Cut them into slices, or raise rtol.",
    )[np.argmax(relative.max(axis=1))]
    return f"The error is {error:.1e}, above rtol = {rtol:g}. {source}"
