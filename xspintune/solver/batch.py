"""The Newton iteration of `iterative`, on many tori at once.

Arrays have an axis for the tori between their components and their grid. A torus that does not
converge here is no failure: it is left to the more patient solver of single tori.
"""

import itertools
from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from ..numerics import fourier, rotations
from ..numerics.fourier import GRID_AXES
from .doubling import averaged_spinor
from .newton_step import evening_phase, tilted
from .problem import Solution, sensitivities

_MOST_STEPS = 14  # from a constant spinor, nearly all that converge at all take under ten
_WIDE_GRIDS = (1125, 2835, 6561, 19845)  # for a single mode among overlapping resonances
_MOST_GROWTH, _MOST_SAMPLES = 30, 40_000  # of the grid: beyond that of the maps, and in all
_GOOD_GUESS = 0.03  # a residual below which a solution is worth refining on a finer grid
_SAMPLES_IN_CACHE = 12_000


class Solutions(NamedTuple):
    """The `members` of a batch that were solved on one grid, as in `Solution`."""

    members: np.ndarray
    harmonics: np.ndarray
    eigenvalues: np.ndarray
    tunes: np.ndarray
    residuals: np.ndarray
    mean_n: np.ndarray
    sensitivities: np.ndarray

    @classmethod
    def of(cls, member: int, solution: Solution, residual: float) -> "Solutions":
        return cls(
            members=np.array([member]),
            harmonics=solution.harmonics[:, None],
            eigenvalues=np.array([solution.eigenvalue]),
            tunes=solution.tunes[:, None],
            residuals=np.array([residual]),
            mean_n=solution.mean_n[:, None],
            sensitivities=np.array([solution.sensitivity()]),
        )

    def single(self, place: int) -> Solution:
        return Solution(self.harmonics[:, place], self.eigenvalues[place], self.tunes[:, place])


def solve_batch(
    map_harmonics: np.ndarray, tunes: np.ndarray, n0: np.ndarray, tol: float, most_samples: float
) -> Iterator[Solutions]:
    """Those that reach `tol`, of the maps (4, tori, *grid) with the `tunes` and `n0` (3, tori)."""
    left = set(range(tunes.shape[1]))
    for solutions in _solve_together(map_harmonics, tunes, n0, tol, most_samples):
        left -= set(solutions.members.tolist())
        yield solutions
    excited = np.array(map_harmonics.shape[2:]) > 1
    for member in sorted(left) if np.count_nonzero(excited) == 1 else []:
        own = np.array([member])
        guess = None
        for count in (count for count in _WIDE_GRIDS if count <= most_samples):
            shape = tuple(np.where(excited, count, 1).tolist())
            maps = fourier.resized(map_harmonics[:, own], shape)
            if guess is None:
                values = _unit(fourier.synthesize(maps).real)
                guess = fourier.analyze(averaged_spinor(values, tunes[:, member], n0[:, member]))
            harmonics, eigenvalues, residuals = _solve_on_grid(
                maps, tunes[:, own], fourier.resized(guess, shape), tol
            )
            guess = harmonics if residuals[0] < _GOOD_GUESS else None
            if residuals[0] < tol / 2:
                yield _oriented(own, harmonics, eigenvalues, tunes[:, own], residuals, n0[:, own])
                break


def _solve_together(
    map_harmonics: np.ndarray, tunes: np.ndarray, n0: np.ndarray, tol: float, most_samples: float
) -> Iterator[Solutions]:
    """From a constant spinor, on a grid that grows for those that need it."""
    shape = map_harmonics.shape[2:]
    most_samples = min(most_samples, _MOST_GROWTH * prod(shape), _MOST_SAMPLES)
    guesses = list(rotations.spinor_along(n0).T[..., None, None, None])
    is_solved, is_poor = np.zeros((2, len(guesses)), dtype=bool)
    for side in itertools.cycle((-1, 1)):
        members, tails = np.flatnonzero(~is_solved), np.zeros(3)
        size = max(1, _SAMPLES_IN_CACHE // prod(shape))
        for part in np.split(members, range(size, len(members), size)):
            maps = fourier.resized(map_harmonics[:, part], shape)
            guess = np.stack([fourier.resized(guesses[member], shape) for member in part], axis=1)
            harmonics, eigenvalues, residuals = _solve_on_grid(maps, tunes[:, part], guess, tol)
            # A margin, since the largest residual may lie beside the points where it is measured.
            done = is_solved[part] = residuals < tol / 2
            is_poor[part] = ~(residuals < _GOOD_GUESS)
            for place, member in enumerate(part):
                guesses[member] = harmonics[:, place]
            if done.any():
                found = (harmonics[:, done], eigenvalues[done], tunes[:, part[done]])
                yield _oriented(part[done], *found, residuals[done], n0[:, part[done]])
            if not done.all():
                tails += fourier.truncation_errors(harmonics[:, ~done])
        # Where Newton's method has gone astray, a neighbour on either side is a better start.
        if (good := np.flatnonzero(~is_poor)).size:
            for member in np.flatnonzero(is_poor):
                beside = np.searchsorted(good, member) - (side < 0)
                guesses[member] = guesses[good[np.clip(beside, 0, len(good) - 1)]]
        finer = fourier.grown(shape, fourier.coarsest(tails) & (np.array(shape) > 1))
        if is_solved.all() or finer == shape or prod(finer) > most_samples:
            return
        shape = finer


def phase_factors(shape: fourier.Shape, advances: np.ndarray) -> np.ndarray:
    """exp(i m·advance) for the `advances` (3, tori), shape (tori, *shape)."""
    return fourier.phase_factors(shape, advances[..., None, None, None])


def _solve_on_grid(
    maps: np.ndarray, tunes: np.ndarray, guess: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The harmonics and eigenvalues of Yokoya's choice, and the residuals between the samples."""
    shape = maps.shape[2:]
    matrices = rotations.to_matrix(_unit(fourier.synthesize(maps).real))
    step_back = phase_factors(shape, -2 * np.pi * tunes)
    spinor, eigenvalues = _newton(matrices, step_back, fourier.synthesize(guess), tol / 100)
    harmonics = fourier.analyze(spinor)

    peaks = np.argmax(_squares(harmonics).reshape(len(eigenvalues), -1), axis=1)
    if (moved := np.flatnonzero(peaks)).size:
        numbers = np.array(np.unravel_index(peaks[moved], shape))
        waves = np.exp(-1j * np.tensordot(numbers.T, fourier.grid_angles(shape), axes=1))
        centred, eigenvalues[moved] = _newton(
            matrices[:, :, moved], step_back[moved], spinor[:, moved] * waves, tol / 100
        )
        harmonics[:, moved] = fourier.analyze(centred)

    weights = _squares(harmonics).reshape(len(eigenvalues), -1)
    residuals = np.where(weights.argmax(axis=1) == 0, 0, np.inf)
    for mode in np.flatnonzero(np.array(shape) > 1) if prod(shape) > 1 else [0]:
        half_step = fourier.phase_factors(shape, np.eye(3)[mode] * np.pi / shape[mode])
        between = rotations.to_matrix(fourier.synthesize(maps * half_step).real)
        here = harmonics * half_step
        turned = rotations.apply(between, _unit(fourier.synthesize(here)))
        ahead = _unit(fourier.synthesize(here * step_back.conj()))
        misses = _squares(turned - eigenvalues[:, None, None, None] * ahead)
        residuals = np.maximum(residuals, np.sqrt(misses.max(axis=GRID_AXES)))
    return harmonics, eigenvalues, residuals


def _newton(
    matrices: np.ndarray, step_back: np.ndarray, start: np.ndarray, target: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best spinors and their eigenvalues. A torus drops out at `target`, or when it stalls."""
    spinor = _unit(start)
    best, eigenvalues = spinor.copy(), np.ones(len(step_back), dtype=complex)
    least, idle = np.full(len(step_back), np.inf), np.zeros(len(step_back), dtype=int)
    busy, phase_gaps = np.arange(len(step_back)), fourier.safe_inverse(1 - step_back)
    for _ in range(_MOST_STEPS):
        turned = fourier.synthesize(fourier.analyze(rotations.apply(matrices, spinor)) * step_back)
        along = rotations.overlap(spinor, turned)
        across = spinor[1] * turned[0] - spinor[0] * turned[1]
        mean = np.exp(1j * np.angle(along.mean(axis=GRID_AXES)))
        along *= mean.conj()[:, None, None, None]
        residuals = np.sqrt(_squares(np.array([along - 1, across])).mean(axis=GRID_AXES))
        idle[busy] = np.where(residuals < 0.5 * least[busy], 0, idle[busy] + 1)
        better = residuals < least[busy]
        best[:, busy[better]], eigenvalues[busy[better]] = spinor[:, better], mean[better]
        least[busy[better]] = residuals[better]
        # Near the solution each step squares the residual, unless the grid is too coarse.
        goes_on = (residuals > target) & (idle[busy] < np.where(least[busy] < _GOOD_GUESS, 1, 3))
        if not goes_on.any():
            break
        if not goes_on.all():
            busy, mean, along, across, step_back, phase_gaps = (
                array[goes_on] for array in (busy, mean, along, across, step_back, phase_gaps)
            )
            matrices, spinor = matrices[:, :, goes_on], spinor[:, goes_on]
        spinor = _stepped(spinor, mean, along, across, step_back, phase_gaps)
    return best, eigenvalues


def _stepped(
    spinor: np.ndarray,
    mean: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    step_back: np.ndarray,
    phase_gaps: np.ndarray,
) -> np.ndarray:
    """First a phase that evens out the advance of a turn, and then a tilt towards the partner."""
    advance = np.angle(along)
    if (wraps := np.abs(advance).max(axis=GRID_AXES) > 2).any():
        for axis in GRID_AXES:
            advance[wraps] = np.unwrap(advance[wraps], axis=axis)
    excess = advance.mean(axis=GRID_AXES, keepdims=True)
    eigenvalue = mean[:, None, None, None] * np.exp(1j * excess)
    rephased = evening_phase(advance, phase_gaps)
    # The phase a turn earlier is known from the equation that it solves, so no turn is needed.
    across = across * rephased**2 * np.exp(1j * (excess - advance))
    inverse_gaps = fourier.safe_inverse(eigenvalue - eigenvalue.conj() * step_back)
    return _unit(tilted(spinor * rephased, across, inverse_gaps))


def _oriented(
    members: np.ndarray,
    harmonics: np.ndarray,
    eigenvalues: np.ndarray,
    tunes: np.ndarray,
    residuals: np.ndarray,
    n0: np.ndarray,
) -> Solutions:
    spinor = _unit(fourier.synthesize(harmonics))
    mean_n = rotations.direction(spinor).mean(axis=GRID_AXES)
    if (flipped := (mean_n * n0).sum(axis=0) < 0).any():
        spinor[:, flipped] = rotations.partner(spinor[:, flipped])
        harmonics[:, flipped] = fourier.analyze(spinor[:, flipped])
        eigenvalues[flipped], mean_n[:, flipped] = eigenvalues[flipped].conj(), -mean_n[:, flipped]
    step_back = phase_factors(spinor.shape[2:], -2 * np.pi * tunes)
    sensitive = sensitivities(spinor, step_back - eigenvalues[:, None, None, None] ** 2)
    return Solutions(members, harmonics, eigenvalues, tunes, residuals, mean_n, sensitive)


def _squares(array: np.ndarray) -> np.ndarray:
    return (array.real**2 + array.imag**2).sum(axis=0)


def _unit(array: np.ndarray) -> np.ndarray:
    return array * (1 / np.sqrt(_squares(array) + 1e-300))
