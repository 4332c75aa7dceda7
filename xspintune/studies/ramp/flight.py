"""Particles on their way through the ramp, and what is measured on them at the table's rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...maps.kernel import thread_count
from ...numerics import rotations
from ..long_runs.workers import Workers
from . import kernel
from .frozen_ring import averaged_axes, closed_orbit_axis, converged_axes
from .pieces import RampMaps

# A flight is the kernel's state, and below it the first spin: along n, and along the rough n.
_STATE = np.s_[: kernel.DITHER.stop]
_FIRST_SPIN, _ROUGH_SPIN = (
    np.s_[kernel.DITHER.stop + k : kernel.DITHER.stop + k + 3] for k in (0, 3)
)
# The quantities of a measurement.
S_DOT_N, N_ERROR, MEAN_N, SPIN = 0, 1, np.s_[2:5], np.s_[5:8]
EXTENTS, COORDINATES = np.s_[8:11], np.s_[11:17]


class Stage(NamedTuple):
    """From the turn `first` through the `stops`, of which the `measured` are rows.

    At the ends of the ramp n is found within `n_tol`, and elsewhere from `n_averaged` turns.
    """

    maps: RampMaps
    first: int
    stops: list[int]
    measured: list[int]
    n_turns: int
    n_averaged: int
    n_tol: float
    orientation: Sequence[float] | None

    def flown(self, flight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flight at the last stop, and the measurements (rows, quantities, particles)."""
        flight, turn, rows = flight.copy(), self.first, []
        for stop in self.stops:
            flight[_STATE], turn = self.maps.advanced(flight[_STATE], turn, stop), stop
            if stop in self.measured:
                rows.append(self._measurement(flight, stop))
        return flight, np.reshape(rows, (len(rows), COORDINATES.stop, flight.shape[1]))

    def _measurement(self, flight: np.ndarray, turn: int) -> np.ndarray:
        state, frozen = flight[_STATE], self.maps.frozen(turn)
        rotation = self.maps.piece_at(turn).closed_orbit_rotation(turn)
        n0 = closed_orbit_axis(rotation, self.orientation)
        if turn in (0, self.n_turns):
            axes = converged_axes(state, frozen, n0, self.n_tol)
            state[kernel.EXTENTS] = axes.extents
        else:
            axes = averaged_axes(state, frozen, n0, self.n_averaged)
        if not turn:
            flight[_FIRST_SPIN], flight[_ROUGH_SPIN] = axes.n, axes.rough
        with np.errstate(invalid="ignore", over="ignore"):  # lost particles have no numbers
            spin, rough = (
                rotations.turned(state[kernel.ROTATION], flight[k])
                for k in (_FIRST_SPIN, _ROUGH_SPIN)
            )
            along = (spin * axes.n).sum(axis=0)
            error = np.abs((rough * axes.rough).sum(axis=0) - along)
        return np.vstack([along, error, axes.mean_n, spin, axes.extents, state[kernel.COORDINATES]])


def new_flight(coordinates: np.ndarray, dither: np.ndarray) -> np.ndarray:
    return np.vstack([kernel.new_state(coordinates, dither), np.zeros((6, coordinates.shape[1]))])


class Crew(NamedTuple):
    """The workers that share the particles out. The results do not depend on their number."""

    workers: Workers

    @property
    def n_workers(self) -> int:
        """They are counted anew for each stage, since a cluster grows and shrinks."""
        return self.workers.count() or max(thread_count(), 8)

    def fly(self, stage: Stage, flight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n_blocks = -(-flight.shape[1] // kernel.BLOCK)
        shares = np.array_split(np.arange(n_blocks), min(self.n_workers, n_blocks))
        parts = np.split(flight, [kernel.BLOCK * share[0] for share in shares[1:]], axis=1)
        finished = dict(self.workers.as_finished(stage.flown, parts))
        flights, rows = zip(*(finished[number] for number in range(len(parts))), strict=True)
        return np.hstack(flights), np.concatenate(rows, axis=2)
