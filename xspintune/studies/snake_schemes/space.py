"""Snake schemes, and those of them that keep the closed orbit's spin tune."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from ...field.closed_orbit import spins_of_rotations
from ...numerics import rotations
from ...numerics.resonance_names import wrapped
from .arcs import Arcs, one_turn

CUSTOMARY_STEP = np.pi / 8
_PROBING_TURN = 0.3  # of an axis, in radians. It moves the tune by a tenth, or not at all
_ROUNDING = 1e-9
_POINTS_IN_CACHE = 8000

Orientation = Sequence[float] | None


class Schemes(NamedTuple):
    """`axes` and the added vertical phase `advances` are (schemes, snakes), in the order of the
    turn. `angles` (snakes,) are those by which the snakes turn spins."""

    axes: np.ndarray
    advances: np.ndarray
    angles: np.ndarray

    @property
    def size(self) -> int:
        return len(self.axes)

    def only(self, chosen: np.ndarray | slice | list[int]) -> "Schemes":
        return Schemes(self.axes[chosen], self.advances[chosen], self.angles)

    def joined(self, other: "Schemes") -> "Schemes":
        axes, advances = np.r_[self.axes, other.axes], np.r_[self.advances, other.advances]
        return Schemes(axes, advances, self.angles)

    @property
    def snakes(self) -> np.ndarray:
        """Quaternions (4, snakes, schemes)."""
        directions = np.array([np.cos(self.axes), 0 * self.axes, np.sin(self.axes)])
        return rotations.from_vector(directions * self.angles).swapaxes(1, 2)

    @property
    def offsets(self) -> np.ndarray:
        """How far the vertical angle is ahead in each arc: (arcs, schemes)."""
        return np.pad(np.cumsum(self.advances[:, :-1], axis=1), ((0, 0), (1, 1))).T

    def leaders(self, order: np.ndarray, apart: float, most: int) -> np.ndarray:
        """The first in `order`, without those whose angles are all within `apart` of an earlier
        leader's."""
        leaders: list[int] = []
        while order.size and len(leaders) < most:
            leaders.append(first := order[0])
            axes = within_period(self.axes[order] - self.axes[first], np.pi)
            advances = within_period(self.advances[order] - self.advances[first], 2 * np.pi)
            order = order[np.abs(np.c_[axes, advances]).max(axis=1) > apart]
        return np.array(leaders, dtype=int)


def within_period(angles: np.ndarray, period: float) -> np.ndarray:
    return period * wrapped(angles / period)


def tune_errors(
    arcs: Arcs, schemes: Schemes, spin_tune: float, orientation: Orientation
) -> np.ndarray:
    """The largest distance of the closed orbit's tune from `spin_tune`, at any energy."""
    return np.abs(wrapped(_closed_orbit_tunes(arcs, schemes, orientation) - spin_tune)).max(axis=1)


def _closed_orbit_tunes(arcs: Arcs, schemes: Schemes, orientation: Orientation) -> np.ndarray:
    size, tunes = _POINTS_IN_CACHE // len(arcs.indices) + 1, []
    for snakes in np.split(schemes.snakes, range(size, schemes.size, size), axis=-1):
        turns = one_turn(arcs.on_orbit[:, :, None], snakes[..., None])
        tunes.append(spins_of_rotations(turns.reshape(4, -1), orientation)[2])
    return np.concatenate(tunes).reshape(schemes.size, -1)


class Space:
    """The schemes of snakes with these `angles` that give `spin_tune` at all energies.

    Turning the axis of a full snake by φ moves the tune by ±φ/π if n0 is vertical there, and not at
    all if it is horizontal. So the last snake that moves it follows from the others.
    """

    def __init__(
        self,
        arcs: Arcs,
        angles: np.ndarray,
        spin_tune: float,
        tolerance: float,
        step: float | None,
        orientation: Orientation,
    ) -> None:
        self.angles, self.spin_tune, self.tolerance, self.step = angles, spin_tune, tolerance, step
        self._arcs, self._orientation = arcs, orientation
        self.apart = min(step or np.inf, CUSTOMARY_STEP) / 2  # schemes that are closer are alike
        start = np.sqrt(np.arange(len(angles)) + 2.0)  # without any symmetry
        probes = start + _PROBING_TURN * np.eye(len(angles) + 1, len(angles), -1)
        tunes = self._tunes(Schemes(probes, 0 * probes, angles))
        slopes = np.median(wrapped(tunes[1:] - tunes[0]), axis=1) * np.pi / _PROBING_TURN
        self._signs = np.clip(slopes.round(), -1, 1)
        self._follower = np.flatnonzero(self._signs)[-1:]
        self.n_free_axes = len(angles) - len(self._follower)

        moves = wrapped(tunes[0] - tunes[0, 0])
        middle = tunes[0, 0] + (moves.max() + moves.min()) / 2
        self._sum = np.pi * (spin_tune - middle) + self._signs @ start
        # Round axes are kept if the ring's own imperfection moves the tune as much.
        excess = within_period(self._sum, CUSTOMARY_STEP)
        if abs(excess) / np.pi < min(2 * np.ptp(moves) + _ROUNDING, tolerance - np.ptp(moves) / 2):
            self._sum -= excess

    def closed(self, axes: np.ndarray, advances: np.ndarray) -> Schemes:
        """The schemes nearby that are on the grid, and keep both the spin tune and Qy."""
        axes, advances = self._on_grid(axes), self._on_grid(advances)
        signs = self._signs[self._follower]
        axes[:, self._follower] += (self._sum - axes @ self._signs)[:, None] * signs
        advances[:, -1] -= advances.sum(axis=1)
        axes = (self._on_grid(axes) + _ROUNDING) % np.pi - _ROUNDING
        axes[np.abs(axes) < _ROUNDING] = 0
        return Schemes(axes, within_period(advances, 2 * np.pi), self.angles)

    def grid(self, step: float, most: int, rng: np.random.Generator) -> Schemes:
        """All axes that are multiples of `step`, or `most` of them at random."""
        count = round(np.pi / step)
        if count**self.n_free_axes <= most:
            numbers = np.array(list(itertools.product(range(count), repeat=self.n_free_axes)))
        else:
            numbers = rng.integers(count, size=(most, self.n_free_axes))
        axes = np.zeros((len(numbers), len(self.angles)))
        axes[:, np.delete(np.arange(len(self.angles)), self._follower)] = step * numbers
        return self.closed(axes, 0 * axes)

    def holds(self, schemes: Schemes) -> np.ndarray:
        is_on_grid = (np.abs(self._on_grid(schemes.axes) - schemes.axes) < _ROUNDING).all(axis=1)
        return is_on_grid & (self._errors(schemes) <= self.tolerance)

    def _errors(self, schemes: Schemes) -> np.ndarray:
        return tune_errors(self._arcs, schemes, self.spin_tune, self._orientation)

    def refusal(self, tried: Schemes) -> SpinError:
        """For when none of the schemes that were `tried` keeps the tune."""
        errors = self._errors(tried)
        tunes = self._tunes(tried.only([int(np.argmin(errors))]))[0]
        moves = np.ptp(wrapped(tunes - tunes[0]))
        wanted = f"a closed-orbit spin tune of {self.spin_tune:g}"
        if moves > self.tolerance or np.abs(np.cos(self.angles / 2)).max() > self.tolerance:
            return SpinError(
                f"Snakes at these places cannot give {wanted} at all energies: the nearest scheme "
                f"misses it by up to {errors.min():.2g}. That takes full snakes, with as much "
                "bending where n0 points up as where it points down. Move the snakes or, if the "
                "ring is only imperfect, raise tune_tolerance."
            )
        if not self._follower.size:
            return SpinError(
                f"No axes of these snakes give {wanted}: it is {tunes[0]:.6g} whatever they are, "
                "as with any odd number of full snakes. Ask for that, or add a snake."
            )
        return SpinError(
            f"No scheme on this grid of angles gives {wanted}: the nearest misses it by "
            f"{errors.min():.2g}. Change angle_step or spin_tune, or leave the axes free."
        )

    def _on_grid(self, angles: np.ndarray) -> np.ndarray:
        return angles.copy() if self.step is None else self.step * np.round(angles / self.step)

    def _tunes(self, schemes: Schemes) -> np.ndarray:
        return _closed_orbit_tunes(self._arcs, schemes, self._orientation)
