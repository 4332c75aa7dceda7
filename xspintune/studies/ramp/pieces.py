"""The kernel's tables for the whole ramp, as Chebyshev series in the turn, piece by piece.

The short steps of the turn are joined into as few sections as keep the accuracy. Those oscillate
with the energy, so a piece covers only some of their periods.
"""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...maps.basis import variables_of
from . import kernel
from .kernel import Model, Tables
from .moving_bucket import damping
from .region import RampRegion
from .stretches import Stretch, whole_turn
from .survey import Survey

_G_GAMMA_A_SECTION = 4  # in one piece, which 33 knots then resolve
_KNOTS = (3, 5, 9, 17, 33, 65)
_SHARE_OF_TOL = 0.03  # for the terms of a series that are left out
_SINGLE_PRECISION = 3e-8  # the rounding of a quaternion's coefficients, which can last many turns
_LEAST_DRIFT = 1e-12  # of the amplitudes in a turn
_ANGLE_SQUARED = 4  # a quaternion that is off by e turns by 2e
_TURNS_A_CALL = 2048


class Piece(NamedTuple):
    """Series over the turns from `first` to `last`, which need not be whole.

    `on_orbit` (rows, sections, 4) is the spin's rotation on the closed orbit, and `sizes` tells
    how much each row of the series matters, in units of what may be left out.
    """

    first: float
    last: float
    tables: Tables
    on_orbit: np.ndarray
    sizes: np.ndarray

    def over(self, first: float, last: float) -> Tables:
        """The series from one turn to another, which are shorter."""
        count = len(self.sizes)
        points, to_series = _lobatto(count if last > first and count > 1 else 1)
        change = to_series @ self._polynomials((first + last + points * (last - first)) / 2)
        change = change[: _needed(np.abs(change) @ self.sizes)]
        model, orbit, spin = self.tables
        return Tables(model, change @ orbit, np.tensordot(change, spin, 1))

    def closed_orbit_rotation(self, turn: float) -> np.ndarray:
        sections = np.tensordot(self._polynomials(np.array([turn])), self.on_orbit, 1)
        return whole_turn(sections[..., None])[:, 0, 0]

    def _polynomials(self, turns: np.ndarray) -> np.ndarray:
        x = np.clip(2 * (turns - self.first) / (self.last - self.first) - 1, -1, 1)
        return chebyshev.chebvander(x, len(self.sizes) - 1)


class RampMaps(NamedTuple):
    """The pieces in their order, without gaps."""

    pieces: list[Piece]

    def piece_at(self, turn: float) -> Piece:
        return self.pieces[max(bisect_right(self.pieces, turn, key=lambda p: p.first) - 1, 0)]

    def between(self, first: int, last: int) -> "RampMaps":
        return RampMaps([p for p in self.pieces if p.last + 1 >= first and p.first <= last])

    def frozen(self, turn: float) -> Tables:
        """The ring that stays as it is at this turn. A moving bucket keeps its shape."""
        tables = self.piece_at(turn).over(turn, turn)
        tables.orbit[:, kernel.DAMPING] = 0
        return tables

    def advanced(self, state: np.ndarray, first: int, last: int) -> np.ndarray:
        """From before the turn `first` to before the turn `last`."""
        while first < last:
            piece = self.piece_at(first)
            stop = min(last, first + _TURNS_A_CALL, max(int(np.ceil(piece.last)), first + 1))
            state = kernel.advanced(state, piece.over(first, stop - 1), stop - first).state
            first = stop
        return state

    @property
    def work(self) -> float:
        """As of `Tables`, on average."""
        lengths = [piece.last - piece.first for piece in self.pieces]
        return float(np.average([piece.tables.work for piece in self.pieces], weights=lengths))

    @property
    def diffusion(self) -> float:
        """What the errors of the spin maps may depolarize, by driving resonances of their own."""
        squares = ((p.last - p.first) * p.tables.model.errors[3] ** 2 for p in self.pieces)
        return _ANGLE_SQUARED * float(sum(squares))

    @property
    def error(self) -> float:
        return max(float(piece.tables.model.errors.max()) for piece in self.pieces)


class PieceMaker:
    def __init__(self, stretch: Stretch, survey: Survey, region: RampRegion, tol: float) -> None:
        self.stretch, self.survey, self.region, self.tol = stretch, survey, region, tol
        self.schedule, polynomials = survey.schedule, stretch.polynomials
        # Errors of the amplitudes add up from turn to turn, and then shift the spin tune.
        self.drift = max(tol / self.schedule.n_turns, _LEAST_DRIFT)
        starts = variables_of(polynomials.probes)
        self.n_iterations = max(
            polynomials.generating_function.iterations(gradient, starts, self.drift)
            for gradient in stretch.gradients
        )

    def pieces(self) -> Iterator[Piece]:
        span = self.stretch.span
        places = [span.first, *range(int(span.first) + 1, int(np.ceil(span.last))), span.last]
        for ends in pairwise(places):
            row, (first, last) = int(ends[0]), self.schedule.turns_at(np.array(ends)).tolist()
            turning, n_sections = np.ptp(self.schedule.g_gamma(ends)) / (last - first), 1
            while first < last:
                n_sections, allowed = self._fewest_sections(first, max(n_sections // 2, 1))
                n_left = np.ceil(turning * (last - first) / (_G_GAMMA_A_SECTION * n_sections))
                stop = last if n_left <= 1 else first + (last - first) / n_left
                while True:
                    piece, error = self._piece(first, stop, row, n_sections)
                    if piece is None:
                        stop = (first + stop) / 2
                    elif error > 2 * allowed and n_sections < self.stretch.most_sections:
                        n_sections *= 2
                        allowed = max(allowed, self._least_error(np.linspace(first, stop, 3)))
                    else:
                        break
                yield piece
                first = stop

    def _sections(self, turns: np.ndarray, n_sections: int) -> np.ndarray:
        weights = self.stretch.weights(self.schedule.places_at(turns))
        return kernel.joined_sections(self.stretch.steps, weights, n_sections)

    def _least_error(self, turns: np.ndarray) -> float:
        sections = self._sections(turns, self.stretch.most_sections)
        return self.stretch.polynomials.fitted_spins(sections)[1]

    def _fewest_sections(self, turn: float, n_sections: int) -> tuple[int, float]:
        """From this many on. Also gives the error that they may have."""
        turns, fit = np.array([turn]), self.stretch.polynomials.fitted_spins
        allowed = max(self.tol, 2 * self._least_error(turns))
        while fit(self._sections(turns, n_sections))[1] > allowed:
            n_sections *= 2
        return n_sections, allowed

    def _piece(
        self, first: float, last: float, row: int, n_sections: int
    ) -> tuple[Piece | None, float]:
        """With the error of its spin maps. None if it is too long."""
        stretch, sections = self.stretch, np.zeros(0)
        for count in _KNOTS:
            points, to_series = _lobatto(count)
            turns = (first + last + points * (last - first)) / 2
            if sections.size:
                between = self._sections(turns[1::2], n_sections)
                sections = np.insert(sections, np.arange(1, len(sections)), between, axis=0)
            else:
                sections = self._sections(turns, n_sections)
            orbit, units = self._orbit_table(self.schedule.places_at(turns), row)
            orbit, series = to_series @ orbit, np.tensordot(to_series, sections, 1)
            of_spin = np.abs(series).max(axis=(2, 3)).sum(axis=1)
            sizes = np.maximum(np.abs(orbit / units).max(axis=1), of_spin)
            sizes /= _SHARE_OF_TOL * self.tol
            if sizes[-2:].max() < 3 or (count == _KNOTS[-1] and last - first < 2):
                break
        else:
            return None, np.inf
        spin, error = stretch.polynomials.fitted_spins(sections)
        errors = stretch.errors + np.eye(4)[3] * (error + _SINGLE_PRECISION)
        region, kept = self.region, _needed(sizes)
        recipe, n_modes = stretch.polynomials.recipe, len(region.radii)
        model = Model(recipe, n_modes, self.n_iterations, errors, region.limits)
        tables = Tables(model, orbit[:kept], np.tensordot(to_series[:kept], spin, 1))
        return Piece(first, last, tables, series[:kept, ..., 0].copy(), sizes[:kept]), error

    def _orbit_table(self, places: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The values (places, columns), and for each column a change that would be large."""
        schedule, stretch, count = self.schedule, self.stretch, len(places)
        orbits, w_matrices, tunes = stretch.frames.arrays(places)
        radii = np.zeros(6)
        radii[: 2 * len(self.region.radii)] = np.outer(self.region.radii, [1, -1]).ravel()
        axes = w_matrices * radii * self.survey.shrinkage(places)[:, None, None]
        frames = np.dstack([axes, orbits]).reshape(count, -1)
        dampings = damping(schedule.mass0, schedule.p0c(places), schedule.next_p0c(places, row))
        gradients = np.tensordot(stretch.weights(places), stretch.gradients, 1)
        gains = self.survey.gains(places, row)
        table = np.c_[frames, 2 * np.pi * tunes, dampings, gains, gradients.reshape(count, -1)]

        units, relative = np.ones(table.shape[1]), stretch.polynomials.generating_function.units
        sizes = np.full(6, np.inf)
        sizes[: len(relative)] = np.abs(axes[0, : len(relative), : len(relative)] / relative).max(1)
        units[kernel.FRAME], units[kernel.GAIN] = np.repeat(sizes, 7), sizes[5]
        units[kernel.DAMPING] = self.drift / self.tol
        units[kernel.GRADIENT] = np.repeat(1 / relative, gradients.shape[2])
        return table, units


@cache
def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in [-1, 1], and the matrix that takes values there to Chebyshev coefficients."""
    points = chebyshev.chebpts2(count) if count > 1 else np.zeros(1)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1))


def _needed(sizes: np.ndarray) -> int:
    return int(np.flatnonzero(sizes > 1).max(initial=0)) + 1
