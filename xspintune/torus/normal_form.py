"""A line's closed orbit and linear normal form, and its one-turn map in normal coordinates.

The three modes are complex numbers a = √(2J)·exp(iφ), made from the normalized pairs (X, P) of
twiss's ``W_matrix`` as X − iP. Linear motion multiplies each by exp(2πi·tune).
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import ParticleLostError, SpinError
from ..tracking import assumptions, energy_loss
from ..tracking.any_start import STEP, STEPS, slopes_of
from ..tracking.mode_names import mode_areas
from ..tracking.periodic_solution import chosen_method, periodic_twiss
from ..tracking.sawtooth import Sawtooth
from ..tracking.turn import COORDINATES, stacked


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
    `radiates` puts the beam at its synchronous phase, if there is synchrotron motion. A line with
    radiation on always has its beam there, and has the energy sawtooth too.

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
        radiates: bool = False,
    ) -> None:
        self.line, self.at, self.turn = line, at, assumptions.checked_turn(line, at)
        self.method, self.delta0 = chosen_method(self.turn, method, delta0)
        self.turn.kill_rf = self.method == "4d"
        if (radiates or _xtrack.radiation_is_on(line)) and self.method == "6d":
            self._set_optics(self._twiss_at_synchronous_phase())
        elif like is None or not self._adopts(like):
            self._set_optics(periodic_twiss(self.turn, self.method, self.delta0))
        if self.method == "4d":
            off_axis = self.optics.coordinates(np.full((3, 1), 10 * STEP, dtype=complex))
            assumptions.require_no_zeta_dependence(self.turn, off_axis)

    def _twiss_at_synchronous_phase(self) -> xt.TwissTable:
        twiss = energy_loss.radiating_twiss(self.line, self.turn, "6d")
        loss = energy_loss.loss_per_turn(twiss, self.turn.momenta)
        offset, losses = energy_loss.synchronous_point(self.turn, twiss.zeta, loss)
        guess = {name: twiss[name][0] for name in ("x", "px", "y", "py", "zeta", "delta")}
        guess["zeta"] += offset
        sawtooth = Sawtooth(self.turn, guess) if _xtrack.radiation_is_on(self.line) else None
        if sawtooth:
            losses, guess = sawtooth.losses, sawtooth.start
        self.turn = assumptions.checked_turn(self.line, self.at, losses)
        twiss = periodic_twiss(self.turn, "6d", co_guess=guess, co_search_at=None)
        if sawtooth:
            sawtooth.require_followed_by(twiss, self.turn)
        return twiss

    def _set_optics(self, twiss: xt.TwissTable) -> None:
        self.twiss = twiss
        self.optics = optics_at(twiss, self.turn.momenta, self.turn.start, self.method)
        try:
            offset, mixing = self._probe()
        except ParticleLostError as error:
            where = str(error).partition(" Lower the actions")[0]
            raise ParticleLostError(
                f"The closed orbit itself does not get round. {where} Correct the orbit, or open "
                "the aperture there."
            ) from error
        if offset > 1e-7 or mixing > 1e-2:
            raise SpinError(
                "The optics are unstable or on a linear resonance: one turn is not a rotation "
                "about twiss's closed orbit. Move the tunes away from integers, half-integers "
                "and Qx + Qy = integer, and remove elements that damp or accelerate."
            )

    def seen_from(self, at: str) -> "Ring":
        """Return the same ring with its turn starting at another element, without a new twiss."""
        ring = copy(self)
        ring.at, ring.turn = at, assumptions.checked_turn(self.line, at, self.turn.losses)
        ring.turn.kill_rf = self.turn.kill_rf
        ring._set_optics(self.twiss)  # noqa: SLF001
        return ring

    def with_tune_shifts(self, shifts: np.ndarray) -> "Ring":
        """The ring with a phase advance at the end of its turn, which raises the three tunes by
        `shifts` and leaves spins alone."""
        ring, optics = copy(self), self.optics
        starts = optics.closed_orbit[:, None] + np.eye(6, 7)
        modes = optics.modes(starts)
        changes = optics.coordinates(np.exp(2j * np.pi * shifts)[:, None] * modes)
        changes -= optics.coordinates(modes)
        slopes = changes[:, :6] - changes[:, 6:]
        ring.turn = copy(self.turn)
        ring.turn.phase_shifter = np.c_[np.eye(6) + slopes, -slopes @ optics.closed_orbit]
        ring.tunes = shifted_tunes(self.tunes, shifts)
        return ring

    def orbit_map(self, modes: np.ndarray) -> np.ndarray:
        return self.optics.modes(self.turn.orbit(self.optics.coordinates(modes)))

    def spin_map(self, modes: np.ndarray) -> np.ndarray:
        return self.turn.orbit_and_spin(self.optics.coordinates(modes))[1]

    def closed_orbit_rotation(self) -> np.ndarray:
        return self.spin_map(np.zeros((3, 1), dtype=complex))[:, 0]

    def rounding_of(self, modes: np.ndarray) -> np.ndarray:
        """The amplitudes below which each of these `modes` is not excited."""
        return 1e-9 * np.abs(modes).max() + 1e3 * self.noise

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
        starts = np.hstack([*(step * directions for step in STEPS), 1e-11 * directions])
        particles = self.turn.probes(self.optics.coordinates(starts))
        with self.turn.tracking():
            self.turn.advance(particles)
        ends = self.optics.modes(stacked(particles, COORDINATES))
        *stepped, near = np.split(ends, 5, axis=1)

        # The phases come from W⁻¹RW and not from twiss, whose labels can swap under coupling.
        slopes = slopes_of(*stepped)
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


def shifted_tunes(tunes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`shifts` has the modes on its first axis. The betatron tunes stay in [0, 1)."""
    shifted = (tunes + shifts.T).T
    shifted[:2] %= 1
    return shifted


def optics_at(twiss: xt.TwissTable, momenta: np.ndarray, index: int, method: str) -> Optics:
    """Return the optics at a row of `twiss`, given the reference momentum at all its rows."""
    momenta = momenta[[0, index]]
    first_beta, beta = momenta / np.hypot(momenta, twiss.particle_on_co.mass0)
    orbit = np.array([twiss[name][index] for name in ("x", "px", "y", "py", "zeta", "ptau")])
    orbit[5] /= beta
    w_matrix = np.array(twiss.W_matrix[index])
    if momenta[0] != momenta[1]:
        # Actions count at the line's first momentum, so that a particle keeps them all round.
        w_matrix[5] *= first_beta / beta
        areas = mode_areas(w_matrix).sum(axis=0)
        w_matrix *= np.repeat(np.sqrt(momenta[0] / momenta[1] / np.abs(areas)), 2)
    return Optics(orbit, w_matrix, method)
