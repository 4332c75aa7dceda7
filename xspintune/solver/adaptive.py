"""Growing the grid, mode by mode, until the residual meets the tolerance."""

from collections.abc import Callable, Iterator
from itertools import chain
from math import prod
from typing import NamedTuple

import numpy as np

from ..errors import SpinError
from ..numerics import effort, fourier, rotations
from ..numerics.stopping import BestSoFar
from . import dense
from .iterative import solve_iteratively
from .problem import Problem, Solution
from .sodom1 import solve_sodom1

BYTES_PER_SAMPLE = 1600
_MOST_SAMPLES_A_MODE = 20_000
_GROWTHS = (1.5, 1.25)  # the second for a large grid, or where the first does not fit
_WORK_A_SAMPLE = 1.5  # to set a grid up and to check its solution; see `effort`
# Finer grids gain nothing until they reach a resonant harmonic, so several are tried. Fewer are
# where the residual is near rounding, or each grid is costly.
_GAIN, _PATIENCE, _SHORT_PATIENCE = 0.7, 6, 2
_NEAR_ROUNDING, _LARGE_GRID = 1e-12, 100_000


class Settings(NamedTuple):
    solver: str = "auto"
    corners: str = "cyclic"
    tol: float = 1e-8
    max_memory: float = 2e9


class Outcome(NamedTuple):
    solution: Solution
    residual: float
    spectrum: dense.Spectrum | None = None
    out_of_room: bool = False  # the grid had to stop growing before it met the tolerance


def require_memory(shape: fourier.Shape, settings: Settings) -> None:
    needed = prod(shape) * BYTES_PER_SAMPLE
    if settings.solver == "dense":
        needed += prod(shape) ** 2 * dense.BYTES_PER_SQUARED_SAMPLE
    if needed > settings.max_memory:
        remedy = ", use solver='auto'," if settings.solver == "dense" else ""
        raise SpinError(
            f"A grid of {' x '.join(map(str, shape))} samples needs about {needed / 1e9:.3g} GB "
            f"of memory, past the limit of {settings.max_memory / 1e9:.3g} GB. "
            f"Lower n_samples{remedy} or raise max_memory."
        )


def solve_on_grid(problem: Problem, settings: Settings, guess: np.ndarray | None = None) -> Outcome:
    require_memory(problem.shape, settings)
    spectrum = None
    if settings.solver == "dense":
        solution, spectrum = dense.solve_dense(problem, settings.corners)
    elif settings.solver == "sodom1":
        solution = solve_sodom1(problem)
    else:
        solution = solve_iteratively(problem, guess, exact=True)
    return Outcome(solution, float(problem.residuals(solution).max()), spectrum)


def solve_to_tolerance(
    map_harmonics: np.ndarray,
    tunes: np.ndarray,
    axis: np.ndarray | None,
    settings: Settings,
    guess: np.ndarray | None = None,
) -> Outcome:
    """Solve for the maps with these harmonics. Ψ usually needs a finer grid than they do."""

    def problem_on(shape: fourier.Shape) -> Problem:
        maps = fourier.synthesize(fourier.resized(map_harmonics, shape)).real
        return Problem(rotations.normalized(maps), tunes, axis)

    shape = map_harmonics.shape[1:]
    if guess is not None:
        shape = tuple(np.maximum(shape, fourier.shape_holding(guess, settings.tol / 300)).tolist())
    outcome = _first_good(
        effort.while_affordable(_on_finer_grids(problem_on, shape, settings, guess)), settings.tol
    )
    if settings.solver == "auto":
        return outcome
    # The other solvers are too slow or too frail to find the grid themselves.
    other = solve_on_grid(problem_on(outcome.solution.shape), settings)
    return other._replace(out_of_room=outcome.out_of_room)


def _fits(shape: fourier.Shape, settings: Settings) -> bool:
    return (
        max(shape) <= _MOST_SAMPLES_A_MODE and prod(shape) * BYTES_PER_SAMPLE <= settings.max_memory
    )


def _first_good(outcomes: Iterator[Outcome], tol: float) -> Outcome:
    best = BestSoFar(first := next(outcomes), _GAIN)
    for outcome in chain([first], outcomes):
        best.add(outcome, outcome.residual)
        # A margin, since the largest residual may lie beside the points where it is measured.
        if outcome.residual < tol / 2:
            return outcome
        is_futile = best.error < _NEAR_ROUNDING or prod(outcome.solution.shape) > _LARGE_GRID
        if best.idle >= (_SHORT_PATIENCE if is_futile else _PATIENCE):
            return best.result
    return best.result._replace(out_of_room=True)


def _on_finer_grids(
    problem_on: Callable[[fourier.Shape], Problem],
    shape: fourier.Shape,
    settings: Settings,
    guess: np.ndarray | None,
) -> Iterator[Outcome]:
    while True:
        problem = problem_on(shape)
        solution = solve_iteratively(problem, guess)
        residuals, guess = problem.residuals(solution), solution.harmonics
        yield Outcome(solution, float(residuals.max()))
        coarse = fourier.coarsest(fourier.truncation_errors(guess)) & (residuals > 0)
        is_large = prod(shape) > _LARGE_GRID
        finer = (fourier.grown(shape, coarse, factor) for factor in _GROWTHS[is_large:])
        if not (shape := next((each for each in finer if _fits(each, settings)), ())):
            return
        effort.spend(_WORK_A_SAMPLE * prod(shape))
