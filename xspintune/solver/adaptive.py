"""Growing the grid, mode by mode, until the residual meets the tolerance."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np

from ..errors import SpinError
from ..numerics import fourier, rotations
from . import dense
from .iterative import solve_iteratively
from .problem import Problem, Solution
from .sodom1 import solve_sodom1

BYTES_PER_SAMPLE = 1600
_MOST_SAMPLES_A_MODE = 20_000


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
    outcome = _grow(problem_on, shape, settings, guess)
    if settings.solver == "auto":
        return outcome
    # The other solvers are too slow or too frail to find the grid themselves.
    other = solve_on_grid(problem_on(outcome.solution.shape), settings)
    return other._replace(out_of_room=outcome.out_of_room)


def _grow(
    problem_on: Callable[[fourier.Shape], Problem],
    shape: fourier.Shape,
    settings: Settings,
    guess: np.ndarray | None,
) -> Outcome:
    best, idle_growths = None, 0
    while True:
        problem = problem_on(shape)
        solution = solve_iteratively(problem, guess)
        residuals = problem.residuals(solution)
        current = Outcome(solution, float(residuals.max()))
        idle_growths = (
            0 if best is None or current.residual < 0.7 * best.residual else idle_growths + 1
        )
        if best is None or current.residual < best.residual:
            best = current
        # A margin, since the largest residual may lie beside the points where it is measured.
        if current.residual < settings.tol / 2 or not residuals.any():
            return current

        tails = fourier.truncation_errors(solution.harmonics)
        shape = fourier.grown(shape, (tails >= tails.max() / 10) & (residuals > 0))
        too_large = max(shape) > _MOST_SAMPLES_A_MODE
        too_large |= prod(shape) * BYTES_PER_SAMPLE > settings.max_memory
        patience = 2 if best.residual < 1e-12 or prod(shape) > 100_000 else 6
        if idle_growths >= patience:
            return best
        if too_large:
            return best._replace(out_of_room=True)
        guess = solution.harmonics
