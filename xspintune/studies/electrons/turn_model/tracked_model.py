"""All that the formula needs of a ring, as a few polynomials over the beam.

They are the one-turn maps of the orbit and the spin, and the moments of `photon_kicks`. Once they
are tracked, no further work depends on the size of the ring. A model holds only arrays, and they
are smooth in any setting of the line, so a scan interpolates them.
"""

from typing import NamedTuple

import numpy as np
import xtrack as xt

from ....errors import SpinError
from ....field.closed_orbit import ring_for, spin_of_rotation
from ....field.options import Options
from ....numerics import effort, rotations
from ....numerics.arguments import real_array
from ....numerics.status import report
from ....torus.normal_form import Ring
from ....torus.quiet_start import from_quiet_start
from .bends import Bends
from .linear_field import linear_tilts
from .natural_beam import radiation_of
from .photon_kicks import N_NEIGHBOURS, Frame, Transport, delta_per_mode, moments, transports
from .polynomials import Polynomials, polynomials_of

SIZES = ("gemitt_x", "gemitt_y", "sigma_delta")
_NO_EMITTANCE = 1e-15  # in metres: what rounding leaves of the vertical one in a flat ring
# The polynomials reach at least this far, in √m, δ and as a share of the other betatron mode, since
# a mode without emittance is still driven by the others.
_LEAST_AMPLITUDE, _LEAST_DELTA, _LEAST_SHARE = 1e-5, 1e-4, 0.05
# A ring with a tiny natural beam has a tiny aperture too, as FCC-ee has. So the least amplitude is
# at most this share of the natural one, down to this share of itself.
_FOR_TINY_BEAMS = 0.1
_SHARE_OF_NATURAL = 0.4  # of the natural amplitude, which is about what δ² drives in the tails
_TYPICAL = 2  # the amplitude in sigmas at which the start of the turn is judged
_NOTICEABLE_DISTORTION = 0.05  # of that amplitude; the polynomials follow a smaller one with ease
# The `degrees` of the polynomials at each level. A level is checked against the one before it.
_MAP_DEGREES = ((6, 4, 2, 0), (8, 6, 3, 1, 0), (10, 8, 5, 3, 1), (13, 11, 8, 5, 3, 1))
_MOMENT_DEGREES = ((3, 1, 0), (4, 2, 1), (6, 4, 2, 0), (9, 6, 4, 2, 0))
_MIRRORED = -0.7  # takes the points of a polynomial to others, well inside the beam
_LEAST_DAMPING = 0.01  # of the mean, for a mode that is not damped but was given a size
LEVELS = range(1, len(_MAP_DEGREES))


class Constants(NamedTuple):
    """The ring on its closed orbit. `emittances` and `excitation` count in the model's variables.

    `turn` (9, 6) has the derivatives of a turn: those of the variables, and then of the rotation.
    `to_line_start` is the matrix that carries spins from the model's start to that of the line.
    """

    sizes: np.ndarray
    natural: np.ndarray  # one for a size that was not given
    scales: np.ndarray
    emittances: np.ndarray
    damping: np.ndarray
    excitation: np.ndarray
    tunes: np.ndarray
    rotation: np.ndarray
    turn: np.ndarray
    rate: float
    period: float
    energy_loss: float
    linear: np.ndarray  # the moments
    bend_errors: np.ndarray  # of b·∂n/∂δ and (11/18)|∂n/∂δ|² in the linear theory, over their scale
    to_line_start: np.ndarray = np.eye(3)
    loss_share: float = 0.0  # of its energy, that the beam radiates in a turn
    quadrupole_share: float = 0.0  # of ∮|κ|³ds, from the beam's own width in the quadrupoles

    @property
    def has_natural_size(self) -> np.ndarray:
        return (self.natural > 0.5) & (self.emittances > 0)


class TurnModel(NamedTuple):
    """`maps` (terms, 10) gives the variables a turn later, and then the spin's quaternion."""

    level: int
    constants: Constants
    maps: np.ndarray
    moments: np.ndarray

    @property
    def polynomials(self) -> tuple[Polynomials, Polynomials]:
        return polynomials_at(self.level, self.constants.emittances)


def damping_of(constants: Constants) -> np.ndarray:
    return np.maximum(constants.damping, _LEAST_DAMPING * constants.damping.mean())


def polynomials_at(level: int, emittances: np.ndarray) -> tuple[Polynomials, Polynomials]:
    """Return the polynomials of the maps and of the moments.

    Modes without emittance need only low degrees. Those rise with the level too, or else a model
    would share their error with the one that checks it.
    """

    def cut(degrees: tuple[int, ...], lowest: int) -> Polynomials:
        if not emittances[:2].any():
            degrees = degrees[: lowest + 1]
        return polynomials_of(degrees if emittances[2] else tuple(min(d, lowest) for d in degrees))

    return cut(_MAP_DEGREES[level], level + 1), cut(_MOMENT_DEGREES[level], level)


class RadiatingRing:
    """A line with its beam, made ready for tracking models. It holds until the line is changed.

    `given` comes from `checked_sizes`. The turn starts at the element `at`, and by default at a
    quiet place, which the attribute `at` then names.
    """

    def __init__(
        self, line: xt.Line, options: Options, given: dict[str, float | None], at: str | None = None
    ) -> None:
        self.options, self.given, self.ring = options, given, ring_for(line, options)
        report("finding the radiation of the closed orbit")
        self.bends = Bends(self.ring)
        self.limit = effort.Limit(self.ring.turn.n_elements, options.max_effort)
        self.radiation, self.excitation_by_row = radiation_of(self.ring, self.bends)
        per_size = np.array([1, 1, delta_per_mode(self.ring)])
        self.sizes = self._sizes(given, per_size[2])
        self.natural = np.array([given[name] is None for name in SIZES], dtype=float)
        self.emittances = np.array([*self.sizes[:2], (self.sizes[2] / per_size[2]) ** 2])
        self.emittances[self.emittances < _NO_EMITTANCE] = 0
        scales = self._scales(per_size[2])
        self._start_at(at, scales)
        self.frame = Frame(self.ring, scales)
        self.rotation = self.ring.closed_orbit_rotation()
        self.n0 = spin_of_rotation(self.rotation, None).n0

    def _start_at(self, at: str | None, scales: np.ndarray) -> None:
        def tilts_at(ring: Ring, stops: np.ndarray) -> np.ndarray:
            return linear_tilts(Frame(ring, scales), stops)

        own, names = self.ring, self.ring.twiss.name
        if at is None and self.emittances.any():
            self.ring = from_quiet_start(own, _TYPICAL * scales, _NOTICEABLE_DISTORTION, tilts_at)
        elif at is not None and at != names[own.turn.start]:
            self.ring = own.seen_from(at)
        turn = self.ring.turn
        self.at = str(names[turn.start])
        if self.ring is not own:
            self.bends.start_with(turn)
        stops = np.array([(own.turn.start - turn.start) % turn.n_elements])
        onwards = turn.history(self.ring.optics.closed_orbit[:, None], stops)[1]
        self.to_line_start = rotations.turned(onwards[:, 0], np.eye(3))

    def _scales(self, delta_per_mode: float) -> np.ndarray:
        """Return the probes' unit in each mode. Sums of squares keep it smooth along a scan."""
        damping, excitation = self.radiation
        natural = excitation[:2] / damping.sum()
        least = _FOR_TINY_BEAMS * np.hypot(np.sqrt(natural.sum()), _LEAST_AMPLITUDE)
        betatron = self.emittances[:2] + _SHARE_OF_NATURAL**2 * natural * self.emittances.any()
        betatron += min(least, _LEAST_AMPLITUDE) ** 2 + _LEAST_SHARE**2 * betatron.sum()
        synchrotron = self.emittances[2] + (_LEAST_DELTA / delta_per_mode) ** 2
        return np.sqrt([*betatron, synchrotron])

    def _sizes(self, given: dict[str, float | None], delta_per_mode: float) -> np.ndarray:
        damping, excitation = self.radiation
        sizes = np.empty(3)
        for mode, name in enumerate(SIZES):
            if (value := given[name]) is not None:
                sizes[mode] = value
            elif not damping[mode] > 0:
                raise SpinError(
                    f"The ring has no natural {name}: that mode is not damped. "
                    f"Give {name} yourself, or change the damping partition."
                )
            else:
                emittance = excitation[mode] / (2 * damping[mode])
                emittance *= emittance >= _NO_EMITTANCE
                sizes[mode] = emittance if mode < 2 else delta_per_mode * np.sqrt(emittance)
        if sizes[2] and self.ring.method == "4d":
            raise SpinError(
                "A momentum spread needs synchrotron motion, and there is none: the RF is off, or "
                "method='4d' or delta0 was given. Switch on an RF cavity, or give sigma_delta=0."
            )
        return sizes

    def on_closed_orbit(self) -> Transport:
        """The transport to the ends of the bends and then of the turn, by central differences."""
        stops = np.append(self.bends.stops, self.ring.turn.n_elements)
        sides = (
            zip(*transports(self.frame, np.zeros((6, 1)), stops, s), strict=True) for s in (1, -1)
        )
        pairs = zip(*sides, strict=True)
        return Transport(
            *((np.concatenate(one) + np.concatenate(other)) / 2 for one, other in pairs)
        )

    def models(self, constants: Constants, level: int) -> tuple[TurnModel, TurnModel]:
        """The model of this `level`, and the one of the level before."""
        fine, coarse = (polynomials_at(each, self.emittances) for each in (level, level - 1))
        effort.spend_turns(effort.WITH_TWO_SPINS * (fine[0].size + N_NEIGHBOURS * fine[1].size))
        sums = fine[1].through(moments(self.frame, self.bends, fine[1].points))
        model = TurnModel(level, constants, self.maps(constants, level), sums)
        # The rough model's points are among the fine one's, where that is exact.
        pairs = zip(fine, coarse, (model.maps, model.moments), strict=True)
        values = [own.at(fit, rough.points).T for own, rough, fit in pairs]
        if len(fine[1].degrees) == len(coarse[1].degrees):
            values[1] += self._betatron_misses(model, coarse[1].points)
        fits = (rough.through(each) for rough, each in zip(coarse, values, strict=True))
        return model, TurnModel(level - 1, constants, *fits)

    def _betatron_misses(self, model: TurnModel, points: np.ndarray) -> np.ndarray:
        """Estimate what the model's moments miss at `points`, from further betatron probes.

        This is for a model that has no higher betatron degree than the one that checks it.
        """
        own = model.polynomials[1]
        betatron = polynomials_of((0,) * len(own.degrees))
        effort.spend_turns(effort.WITH_TWO_SPINS * N_NEIGHBOURS * betatron.size)
        probes = _MIRRORED * betatron.points
        misses = moments(self.frame, self.bends, probes) - own.at(model.moments, probes).T
        return betatron.at(betatron.through(misses), points / _MIRRORED).T

    def maps(self, constants: Constants, level: int) -> np.ndarray:
        polynomials = polynomials_at(level, self.emittances)[0]
        points = polynomials.points
        report(f"tracking {polynomials.size} probes for the maps of level {level}")
        ends, quaternions = self.ring.turn.orbit_and_spin(self.frame.coordinates(points))
        ends = self.frame.variables(ends)
        if self.ring.method == "4d":
            ends[4:] = points[4:]
        # Tracking leaves the signs open, and the linear rotation is near enough to tell them.
        linear = rotations.from_vector(constants.turn[6:] @ points)
        expected = rotations.compose(constants.rotation[:, None], linear)
        quaternions *= np.sign((quaternions * expected).sum(axis=0))
        return polynomials.through(np.vstack([ends, quaternions]).T)


def checked_sizes(*sizes: float | None) -> dict[str, float | None]:
    """The three `SIZES` by name, with None for a natural one."""
    pairs = zip(SIZES, sizes, strict=True)
    return {name: None if size is None else _checked_size(name, size) for name, size in pairs}


def _checked_size(name: str, value: float) -> float:
    size = real_array(name, value)
    if size.ndim or size < 0:
        raise SpinError(f"{name}={value!r} is no beam size. Give one number, zero or more.")
    return float(size)
