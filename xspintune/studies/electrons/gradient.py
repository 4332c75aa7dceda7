"""The gradient of n in phase space: from neighbouring tori, and then carried round the ring.

Each mode is a complex amplitude. A step along it leads to a neighbouring torus, and a step across
it to another angle. In 4D a step in the fixed momentum offset stands in for the third mode.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField, data_of
from ...numerics import fourier
from ...torus.normal_form import Optics
from ...tracking.turn import SPINS
from ..around.element_by_element import track_to_stops
from ..around.ring_table import samples_of

_RECORDED = ("x", "px", "y", "py", "zeta", "delta", *SPINS)
# Steps between tori: a share of the amplitude, and at least these, in √m and in δ.
_SHARE = 0.01
_BETATRON_STEP, _DELTA_STEP = 2e-6, 1e-6
_ACROSS = 0.05  # another angle needs no solve and so has no noise: that step can be shorter
_SHORTENINGS = (1, 1 / 5, 1 / 25)
_TRACKED_STEP = 2e-8  # in √m and in δ: for one-sided differences between tracked particles
_N_CHECKS = 4


class _Neighbour(NamedTuple):
    """A step from the angles φ of the field leads to φ + `offset` on `field`."""

    field: SpinField
    offset: np.ndarray


class Gradient:
    """The gradient of n on the torus of `field`, from the neighbours that `field_solver` solves.

    Attributes
    ----------
    error : an estimate of the error of ∂n/∂δ, relative to its size or to 1 if that is larger.
    reason : why a neighbouring torus has not converged; empty if all have.
    """

    def __init__(self, field_solver: FieldSolver, field: SpinField, rtol: float) -> None:
        self.field_solver, self.field, self.ring = field_solver, field, field_solver.ring
        self.rows = [0, 1, 2, 3, 4, 5] if field.method == "6d" else [0, 1, 2, 3, 5]
        self._steps, attempts = _steps_between_tori(self.ring.optics, field.actions), []
        shifts = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]) * self._steps
        field_solver.prepare((np.sqrt(2 * field.actions) + shifts) ** 2 / 2)
        for shortening in _SHORTENINGS:
            self.pairs = self._pairs(shortening)
            noise, bias = self._measured_errors()
            attempts.append((noise + bias, self.pairs))
            if noise + bias < rtol or bias < noise:  # shorter steps only raise the noise
                break
        self.error, self.pairs = min(attempts, key=lambda attempt: attempt[0])
        # A neighbour need not be unique: a resonance that is driven shows in the error anyway.
        fields = (neighbour.field for pair in self.pairs for neighbour in pair)
        tol = field_solver.options.tol
        self.reason = next(
            (each.reason for each in fields if not np.max(data_of(each).errors) <= tol), ""
        )

    def along_ring(self, angles: np.ndarray, stops: np.ndarray) -> Iterator[np.ndarray]:
        """The gradients (stops, n, 3, coordinates) of the samples at `angles`, in blocks of stops.

        The coordinates are x, px, y, py, in 6D zeta, and δ.
        """
        coordinates, n = samples_of(self.field, angles)
        steps = self._tracked_steps()
        tilts = (self._at_start(angles) @ steps[self.rows]).transpose(1, 2, 0)
        starts = np.hstack([coordinates, (coordinates[:, None] + steps[..., None]).reshape(6, -1)])
        spins = np.hstack([n, (n[:, None] + tilts).reshape(3, -1)])
        for block in track_to_stops(self.ring.turn, starts, spins, stops, _RECORDED):
            block = block.reshape(*block.shape[:2], len(self.rows) + 1, -1)
            block = block.transpose(0, 3, 1, 2)
            changes = block[..., 1:] - block[..., :1]
            n_here, tilts = block[..., 6:, :1], changes[..., 6:, :]
            tilts -= n_here * (n_here * tilts).sum(axis=-2, keepdims=True)  # of second order
            yield _ratio(tilts, changes[..., self.rows, :])

    def _pairs(self, shortening: float) -> list[tuple[_Neighbour, _Neighbour]]:
        pairs = []
        for mode in range(self.ring.optics.n_modes):
            pairs += self._pairs_of_mode(mode, shortening * self._steps[mode])
        if self.field.method == "4d":
            ahead, behind = (
                self._off_momentum(sign * shortening * _DELTA_STEP) for sign in (1, -1)
            )
            pairs.append((ahead, behind))
        return pairs

    def _pairs_of_mode(self, mode: int, step: float) -> list[tuple[_Neighbour, _Neighbour]]:
        own = float(np.sqrt(2 * self.field.actions[mode]))
        solved = {own: self.field}

        def neighbour(amplitude: complex) -> _Neighbour:
            radius = abs(amplitude)
            if radius not in solved:
                actions = self.field.actions.copy()
                actions[mode] = radius**2 / 2
                solved[radius] = self.field_solver.solve(actions, self.field)
            return _Neighbour(solved[radius], np.angle(amplitude) * np.eye(3)[mode])

        along = neighbour(own + step), neighbour(own - step)
        if own <= step:
            return [along, (neighbour(own + 1j * step), neighbour(own - 1j * step))]
        offset = _ACROSS * min(step / own, _SHARE) * np.eye(3)[mode]
        return [along, (_Neighbour(self.field, offset), _Neighbour(self.field, -offset))]

    def _off_momentum(self, step: float) -> _Neighbour:
        field_solver = self.field_solver.off_momentum(step, self.field.n0)
        field_solver.prepare(self.field.actions[None])
        return _Neighbour(field_solver.solve(self.field.actions, near=self.field), np.zeros(3))

    def _at_start(self, angles: np.ndarray, sides: tuple[int, int] = (1, 1)) -> np.ndarray:
        """The gradient (n, 3, coordinates), with pzeta for δ. `sides` weighs the two neighbours."""
        centre = np.vstack(samples_of(self.field, angles))
        differences = []
        for pair in self.pairs:
            ahead, behind = (_sample(each, angles, centre[6:]) - centre for each in pair)
            differences.append(sides[0] * ahead - sides[1] * behind)
        changes = np.transpose(differences, (2, 1, 0))
        return _ratio(changes[:, 6:], changes[:, self.rows])

    def _tracked_steps(self) -> np.ndarray:
        """Small steps (6, coordinates) along the normal modes, and in 4D in the momentum."""
        optics = self.ring.optics
        if optics.n_modes == 3:
            return (
                _TRACKED_STEP * optics.w_matrix / [1, 1, 1, 1, *2 * [delta_per_amplitude(optics)]]
            )
        steps = np.eye(6)[:, self.rows]
        steps[:4, :4] = optics.w_matrix[:4, :4]
        return _TRACKED_STEP * steps

    def _measured_errors(self) -> tuple[float, float]:
        """How far ∂n/∂δ is from periodic after a tracked turn, and the bias of the finite steps."""
        angles = fourier.off_grid_angles(_N_CHECKS if self.field.actions.any() else 1)
        later = angles + 2 * np.pi * self.field.orbit_tunes[:, None]
        stops = np.array([self.ring.turn.n_elements])
        arrived = next(self.along_ring(angles, stops))[0]
        expected = next(self.along_ring(later, 0 * stops))[0]
        one_sided = self._at_start(later, (1, 0)) - self._at_start(later, (0, 1))
        size = max(1.0, self._typical(expected))
        # One-sided differences are off at first order in the step, and central ones at second.
        return self._typical(arrived - expected) / size, (self._typical(one_sided) / size) ** 2

    def _typical(self, gradient: np.ndarray) -> float:
        """The rms of ∂n/∂δ here, or where bends have made a step in δ into one in x and px too."""
        twiss = self.ring.twiss
        invariant = twiss.gamx * twiss.dx**2 + 2 * twiss.alfx * twiss.dx * twiss.dpx
        invariant = np.mean(invariant + twiss.betx * twiss.dpx**2)
        horizontal = gradient[..., :4] @ self.ring.optics.w_matrix[:4, :2]
        squares = gradient[..., -1] ** 2 + invariant * (horizontal**2).sum(axis=-1) / 2
        return float(np.sqrt(squares.sum(axis=-1).mean()))


def delta_per_amplitude(optics: Optics) -> float:
    """The amplitude of δ for a synchrotron mode of 1 √m."""
    return float(np.linalg.norm(optics.w_matrix[5, 4:]))


def _steps_between_tori(optics: Optics, actions: np.ndarray) -> np.ndarray:
    """The longest step in each mode's amplitude, in √m."""
    amplitudes = np.sqrt(2 * actions)
    betatron = max(_SHARE * amplitudes[:2].max(), _BETATRON_STEP)
    if optics.n_modes == 2:
        return np.array([betatron, betatron, 0])
    synchrotron = max(_SHARE * amplitudes[2], _DELTA_STEP / delta_per_amplitude(optics))
    # A much weaker betatron mode is hard to resolve beside the dispersive orbit, of about δ √m.
    betatron = max(betatron, 2 * _SHARE * amplitudes[2] * delta_per_amplitude(optics))
    return np.array([betatron, betatron, synchrotron])


def _sample(neighbour: _Neighbour, angles: np.ndarray, like: np.ndarray) -> np.ndarray:
    coordinates, n = samples_of(neighbour.field, angles + neighbour.offset[:, None])
    # Each torus has a sign of its own, and it flips where ⟨n⟩·n0 passes through zero.
    return np.vstack([coordinates, np.copysign(1, (n * like).sum()) * n])


def _ratio(spin_changes: np.ndarray, orbit_changes: np.ndarray) -> np.ndarray:
    """The matrices that take the columns of `orbit_changes` to those of `spin_changes`."""
    transposed = np.linalg.solve(orbit_changes.swapaxes(-1, -2), spin_changes.swapaxes(-1, -2))
    return transposed.swapaxes(-1, -2)
