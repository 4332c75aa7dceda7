"""A line's closed orbit and linear normal form, and its one-turn map in normal coordinates.

The three modes are complex numbers a = √(2J)·exp(iφ), made from the normalized pairs (X, P) of
twiss's ``W_matrix`` as X − iP. Linear motion multiplies each by exp(2πi·tune).
"""

from dataclasses import dataclass

import numpy as np
import xtrack as xt
from xtrack.twiss.closed_orbit import ClosedOrbitSearchError

from ..errors import ParticleLostError, SpinError
from ..lattice.tracking import COORDINATES, Turn, stacked

_STEP = 2e-6  # in √m: far above rounding, and far below where nonlinearity shows
_SEARCH_DEFAULTS = ("co_", "delta0", "zeta0", "steps_", "matrix_", "nemitt_")  # of twiss_default


@dataclass(frozen=True, eq=False)
class Optics:
    """The closed orbit (x, px, y, py, zeta, pzeta) and W at one place."""

    closed_orbit: np.ndarray
    w_matrix: np.ndarray
    method: str

    @property
    def n_modes(self) -> int:
        return 3 if self.method == "6d" else 2

    def coordinates(self, modes: np.ndarray) -> np.ndarray:
        """(3, n) complex modes to (6, n) coordinates."""
        size = 2 * self.n_modes
        pairs = np.stack([modes.real, -modes.imag], axis=1).reshape(6, -1)
        coordinates = np.repeat(self.closed_orbit[:, None], pairs.shape[1], axis=1)
        coordinates[:size] += self.w_matrix[:size, :size] @ pairs[:size]
        return coordinates

    def modes(self, coordinates: np.ndarray) -> np.ndarray:
        size = 2 * self.n_modes
        offsets = coordinates - self.closed_orbit[:, None]
        pairs = np.zeros_like(offsets)
        pairs[:size] = np.linalg.inv(self.w_matrix[:size, :size]) @ offsets[:size]
        return pairs[0::2] - 1j * pairs[1::2]


class Ring:
    """The line seen from the element `at`. It holds until the line is changed.

    `like` is the same ring before a change. Its optics serve again if they still hold.

    Attributes
    ----------
    tunes : the linear tunes; x and y in [0, 1), zeta in (-1/2, 1/2] and zero in 4D.
    noise : the rounding error of one tracked turn in each mode, in √m.
    """

    twiss: xt.TwissTable
    optics: Optics

    def __init__(
        self,
        line: xt.Line,
        at: str | None = None,
        method: str | None = None,
        delta0: float | None = None,
        like: "Ring | None" = None,
    ) -> None:
        self.turn = Turn(line, at)
        self.line, self.at, self.delta0 = line, at, delta0
        self.method = _chosen_method(self.turn, method, delta0)
        self.turn.kill_rf = self.method == "4d"
        if like is None or not self._adopts(like):
            self._find_optics()
        if self.method == "4d":
            self._require_timeless()

    def _find_optics(self) -> None:
        self.twiss = _twiss(self.turn, self.method, self.delta0)
        self.optics = optics_at(self.twiss, self.turn.start, self.method)
        offset, mixing = self._probe()
        if offset > 1e-7 or mixing > 1e-2:
            raise SpinError(
                "The optics are unstable or on a linear resonance: one turn is not a rotation "
                "about twiss's closed orbit. Move the tunes away from integers, half-integers "
                "and Qx + Qy = integer, and remove elements that damp or accelerate."
            )

    def orbit_map(self, modes: np.ndarray) -> np.ndarray:
        return self.optics.modes(self.turn.orbit(self.optics.coordinates(modes)))

    def spin_map(self, modes: np.ndarray) -> np.ndarray:
        return self.turn.orbit_and_spin(self.optics.coordinates(modes))[1]

    def _require_timeless(self) -> None:
        """In 4D zeta slips from turn to turn, so nothing may depend on it."""
        starts = self.optics.coordinates(np.full((3, 3), 10 * _STEP, dtype=complex))
        starts[4] += 0, 0.013, 0.29
        try:
            ends = self.turn.orbit(starts)[:4]
        except ParticleLostError:  # at a longitudinal aperture
            return
        if np.ptp(ends, axis=1).max() > 1e-11:
            raise SpinError(
                "The transverse motion depends on zeta, as with a crab cavity or an RF multipole, "
                "so it has no 4D tori. Switch those off, or use method='6d' with the main RF on."
            )

    def _adopts(self, like: "Ring") -> bool:
        """Take over the optics of `like`, and tell whether they still hold."""
        if (like.method, like.delta0) != (self.method, self.delta0):
            return False
        self.twiss, self.optics = like.twiss, like.optics
        try:
            offset, mixing = self._probe()
        except ParticleLostError:
            return False
        return offset < 1e-11 and mixing < 1e-7

    def _probe(self) -> tuple[float, float]:
        """Measure tunes and noise. Returns how far the orbit is from closed, and W from normal."""
        n_modes = self.optics.n_modes
        directions = np.hstack([np.eye(3)[:, :n_modes], 1j * np.eye(3)[:, :n_modes]])
        steps = _STEP * np.array([1, -1, 2, -2])
        starts = np.hstack([*(step * directions for step in steps), 1e-11 * directions])
        particles = self.turn.probes(self.optics.coordinates(starts))
        with self.turn.tracking():
            self.turn.advance(particles)
        ends = self.optics.modes(stacked(particles, COORDINATES))
        plus, minus, far_plus, far_minus, near = np.split(ends, 5, axis=1)

        # The phases come from W⁻¹RW and not from twiss, whose labels can swap under coupling.
        slopes = (8 * (plus - minus) - (far_plus - far_minus)) / (12 * _STEP)
        factors = (slopes * directions.conj()).sum(axis=1) / 2
        self.tunes = np.angle(factors) / (2 * np.pi)
        self.tunes[:2] %= 1
        mixing = np.abs(slopes - np.exp(2j * np.pi * self.tunes)[:, None] * directions).max()

        near = near - 1e-11 * slopes
        self.noise = np.abs(near - near.mean(axis=1, keepdims=True)).max(axis=1)
        potential = stacked(particles, ("ax", "ay"))
        if potential.any():
            places = np.array([np.ones(len(particles.x)), particles.x, particles.y])
            self.turn.vector_potential = np.linalg.lstsq(places.T, potential.T)[0].T
        return float(np.abs(near).max()), float(mixing)


def optics_at(twiss: xt.TwissTable, index: int, method: str) -> Optics:
    orbit = np.array([twiss[name][index] for name in ("x", "px", "y", "py", "zeta", "ptau")])
    orbit[5] /= twiss.particle_on_co.beta0[0]
    return Optics(orbit, np.array(twiss.W_matrix[index]), method)


def _chosen_method(turn: Turn, method: str | None, delta0: float | None) -> str:
    if method == "6d" and delta0 is not None:
        raise SpinError("In 6D the RF sets the momentum. Use method='4d' together with delta0.")
    if method is None and (delta0 is not None or turn.line.twiss_default.get("method") == "4d"):
        method = "4d"
    if method == "4d":
        return method
    has_rf = _rf_is_on(turn)
    if method == "6d" and not has_rf:
        raise SpinError(
            "The line has no RF that focuses, so there is no synchrotron motion for method='6d' "
            "or jzeta. Give a cavity a voltage and a frequency, or use method='4d' with jzeta=0."
        )
    return "6d" if has_rf else "4d"


def _rf_is_on(turn: Turn) -> bool:
    """Whether the energy after a turn depends on the time of arrival."""
    coordinates = np.zeros((6, 2))
    coordinates[4] = -1e-3, 1e-3
    try:
        with turn.tracking():
            # The axis may lie outside an aperture that holds the closed orbit.
            turn.line.tracker.track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
            energies = turn.orbit(coordinates)[5]
    except ParticleLostError as error:
        raise _no_closed_orbit(str(error)) from error
    return bool(abs(energies[1] - energies[0]) > 1e-15)


def _no_closed_orbit(detail: str) -> SpinError:
    return SpinError(
        "No closed orbit was found. Check the correctors, the misalignments, the apertures and "
        f"the RF phase, and that no tune is an integer: line.twiss() must work. {detail}".strip()
    )


def _twiss(turn: Turn, method: str, delta0: float | None) -> xt.TwissTable:
    defaults = turn.line.twiss_default
    own = dict(defaults)
    try:
        # The others would change what the table means.
        defaults.clear()
        defaults.update({name: own[name] for name in own if name.startswith(_SEARCH_DEFAULTS)})
        with turn.tracking(), np.errstate(all="ignore"):
            return turn.line.twiss(method=method, delta0=delta0, chrom=False)
    except ClosedOrbitSearchError as error:
        raise _no_closed_orbit(str(error)) from error
    except (ValueError, AssertionError) as error:
        remedy = " If only the RF phase is wrong, use method='4d'." if method == "6d" else ""
        raise SpinError(
            f"The optics are unstable (twiss says: {' '.join(str(error).split())}). "
            f"Check the quadrupoles' strengths: line.twiss() must work.{remedy}"
        ) from error
    finally:
        defaults.clear()
        defaults.update(own)
