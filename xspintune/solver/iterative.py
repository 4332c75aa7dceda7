"""Yokoya's solution without the matrix, in O(N log N) a step.

All solutions stand for the same n or for −n. So Newton's method may find any of them: moving its
largest harmonic to m = 0 then gives the one that Yokoya chooses.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..numerics import effort, fourier, rotations
from ..numerics.stopping import BestSoFar
from ..numerics.threads import single_threaded_blas
from .doubling import averaged_spinor
from .newton_step import evening_phase, tilted
from .problem import Problem, Solution

# Residuals: the least possible, one that needs no other start, one of the right solution for
# certain, and one that is likely to be of it.
_ROUNDING, _SOLVED, _CLOSE, _PROMISING = 2e-14, 1e-11, 1e-3, 3e-2
_GAIN, _PATIENCE, _MOST_STEPS = 0.7, 3, 40
_TURNS_A_STEP = 6  # the cost of a Newton step
_RELAPSE = 30  # a close residual that rises by this factor shows that aliasing has taken over
_EIGENVECTOR = 1e-6  # a residual; the eigenvalue's error is about its square
_FILTER_TURNS = (48, 384, 3072)
_TURNS_OF_DOUBLING = 100  # its cost
_MOST_FILTER_WORK = 2e7  # turns times samples: a few seconds
_LEAST_GAP_AT_EDGE, _WIDE_GRID = 0.03, 1000

_Floor = float | np.ndarray  # the least gap that each harmonic is divided by


class _Iterate(NamedTuple):
    residual: float
    spinor: np.ndarray
    eigenvalue: complex


@single_threaded_blas()
def solve_iteratively(
    problem: Problem, guess: np.ndarray | None = None, *, exact: bool = False
) -> Solution:
    """The solution with the largest zero harmonic. `guess` holds harmonics, on any grid.

    The spinor has unit length at each sample, which a grid that is too coarse does not allow
    exactly. With `exact`, it is then refined into the eigenvector of the dense matrix.
    """
    best, floor = None, fourier.LEAST_GAP if exact else _least_gaps(problem.shape)
    for start, is_filtered in effort.while_affordable(_starts(problem, guess, exact)):
        found = _centred(problem, _newton(problem, start, floor), floor)
        if best is None or found.residual < best.residual:
            best = found
        # Stop when the grid, and not the start, is what limits the residual.
        limit = fourier.truncation_errors(fourier.analyze(best.spinor)).max()
        trusted = is_filtered or best.residual < (_CLOSE if exact else _PROMISING)
        if best.residual < _SOLVED or (trusted and best.residual < 10 * limit):
            break
    if best is None or not np.isfinite(best.residual):
        return problem.solution(problem.constant_spinor(), 1)
    if exact and best.residual > _EIGENVECTOR:
        best = _davidson(problem, best)
    return problem.solution(best.spinor, best.eigenvalue)


def _least_gaps(shape: fourier.Shape) -> _Floor:
    """Synchrotron sidebands, and the harmonics of a wide grid, lie so dense that some are always
    resonant, and blow aliasing up."""
    if (shape[2] == 1 or shape[:2] == (1, 1)) and max(shape) < _WIDE_GRID:
        return fourier.LEAST_GAP
    return fourier.LEAST_GAP + fourier.rising_at_edges(shape, 3 * [_LEAST_GAP_AT_EDGE])


def _starts(
    problem: Problem, guess: np.ndarray | None, exact: bool
) -> Iterator[tuple[np.ndarray, bool]]:
    if guess is not None:
        yield fourier.synthesize(fourier.resized(guess, problem.shape)), False
    yield problem.constant_spinor(), False
    if not exact and max(problem.shape) == problem.step_back.size > 1:
        # With one mode, doubling the turns is the cheaper and the sharper filter.
        effort.spend(_TURNS_OF_DOUBLING * _work_of_turn(problem))
        yield averaged_spinor(problem.quaternions, problem.tunes, problem.axis), True
        yield _filtered(problem, _FILTER_TURNS[0]), True
        return
    affordable = [n for n in _FILTER_TURNS[1:] if n * problem.step_back.size < _MOST_FILTER_WORK]
    yield _filtered(problem, _FILTER_TURNS[0]), not affordable
    for n_turns in affordable:
        yield _filtered(problem, n_turns), True


def _work_of_turn(problem: Problem) -> float:
    """See `effort`."""
    return 30 + problem.step_back.size / 10


def _filtered(problem: Problem, n_turns: int) -> np.ndarray:
    """The strongest line in the spectrum of a constant spinor that is turned again and again."""

    def history() -> Iterator[np.ndarray]:
        spinor = problem.constant_spinor()
        for _ in range(n_turns):
            yield spinor
            spinor = problem.turn(spinor)

    effort.spend(2 * n_turns * _work_of_turn(problem))
    window = np.hanning(n_turns + 2)[1:-1]
    zero_harmonics = np.array([spinor.mean(axis=fourier.GRID_AXES) for spinor in history()])
    spectrum = np.fft.fft(window[:, None] * zero_harmonics, 16 * n_turns, axis=0)
    frequency = np.argmax(np.linalg.norm(spectrum, axis=1)) / len(spectrum)
    weights = window * np.exp(-2j * np.pi * frequency * np.arange(n_turns))
    total = np.zeros((2, *problem.shape), dtype=complex)
    for weight, spinor in zip(weights, history(), strict=True):
        total += weight * spinor
    return total


def eigenvalue_of(spinor: np.ndarray, turned: np.ndarray) -> complex:
    return np.exp(1j * np.angle(np.vdot(spinor, turned)))


def _assessed(spinor: np.ndarray, turned: np.ndarray) -> _Iterate:
    eigenvalue = eigenvalue_of(spinor, turned)
    residual = np.linalg.norm(turned - eigenvalue * spinor) / np.linalg.norm(spinor)
    return _Iterate(float(residual), spinor, eigenvalue)


def rephased(
    problem: Problem, spinor: np.ndarray, turned: np.ndarray, floor: _Floor = fourier.LEAST_GAP
) -> np.ndarray:
    """With a phase advance of a turn that is the same at all angles."""
    advance = np.angle(rotations.overlap(spinor, turned))
    for axis in fourier.GRID_AXES:
        advance = np.unwrap(advance, axis=axis) if problem.shape[axis] > 1 else advance
    return spinor * evening_phase(advance, fourier.safe_inverse(1 - problem.step_back, floor))


def _newton_steps(problem: Problem, start: np.ndarray, floor: _Floor) -> Iterator[_Iterate]:
    spinor = rotations.normalized(start)
    while True:
        turned = problem.turn(spinor)
        yield _assessed(spinor, turned)
        effort.spend(_TURNS_A_STEP * _work_of_turn(problem))
        spinor = rephased(problem, spinor, turned, floor)
        turned = problem.turn(spinor)
        eigenvalue = eigenvalue_of(spinor, turned)
        gaps = eigenvalue - eigenvalue.conjugate() * problem.step_back
        across = rotations.overlap(rotations.partner(spinor), turned)
        spinor = rotations.normalized(tilted(spinor, across, fourier.safe_inverse(gaps, floor)))


def _newton(problem: Problem, start: np.ndarray, floor: _Floor) -> _Iterate:
    best = BestSoFar(_Iterate(np.inf, start, 1), _GAIN)
    for current in islice(
        effort.while_affordable(_newton_steps(problem, start, floor)), _MOST_STEPS
    ):
        best.add(current, current.residual)
        is_aliased = best.error < _CLOSE and current.residual > _RELAPSE * best.error
        patience = 1 if best.error < _SOLVED else _PATIENCE
        if best.error < _ROUNDING or best.idle >= patience or is_aliased:
            break
    return best.result


def _centred(problem: Problem, found: _Iterate, floor: _Floor) -> _Iterate:
    """The equivalent solution whose largest harmonic is at m = 0."""
    harmonics = fourier.analyze(found.spinor)
    peak = np.unravel_index(np.argmax((np.abs(harmonics) ** 2).sum(axis=0)), problem.shape)
    if not any(peak):
        return found
    moved = np.roll(harmonics, [-index for index in peak], axis=fourier.GRID_AXES)
    return _newton(problem, fourier.synthesize(moved), floor)


def _corrector(problem: Problem, near: _Iterate) -> Callable[[np.ndarray], np.ndarray]:
    """Newton's step for a defect of the linear eigenproblem, in the frame (Ψ, Ψ̂) of `near`."""
    unit = rotations.normalized(near.spinor)
    out_of_frame = np.stack([unit, rotations.partner(unit)], axis=1)
    into_frame = out_of_frame.swapaxes(0, 1).conj()
    pair = [near.eigenvalue, np.conj(near.eigenvalue)]
    gaps = near.eigenvalue - np.multiply.outer(pair, problem.step_back)
    inverse_gaps = fourier.safe_inverse(gaps, near.residual)

    def correction(defect: np.ndarray) -> np.ndarray:
        parts = fourier.analyze(rotations.apply(into_frame, defect))
        return rotations.apply(out_of_frame, fourier.synthesize(parts * inverse_gaps))

    return correction


def _davidson(problem: Problem, start: _Iterate) -> _Iterate:
    """Minimize the residual over the span of the Newton steps, which cannot diverge."""
    size = start.spinor.size
    width = int(np.clip(400_000 // size, 6, 120))
    basis, images = np.empty((2, width, size), dtype=complex)
    projected = np.empty((width, width), dtype=complex)
    current, addition, count = start, start.spinor.ravel(), 0
    correction, refreshed = _corrector(problem, start), start.residual
    for _ in range(3 * width):
        for _ in range(2):
            addition = addition - (basis[:count] @ addition.conj()).conj() @ basis[:count]
        if count == size or not (length := np.linalg.norm(addition)):
            break
        basis[count] = addition / length
        images[count] = problem.turn(basis[count].reshape(start.spinor.shape)).ravel()
        projected[: count + 1, count] = (basis[: count + 1] @ images[count].conj()).conj()
        projected[count, :count] = images[:count] @ basis[count].conj()
        count += 1
        # The operator is unitary, so the least residual is the largest real part.
        rotated = np.conj(current.eigenvalue) * projected[:count, :count]
        weights = scipy.linalg.eigh(
            rotated + rotated.conj().T, subset_by_index=[count - 1] * 2, check_finite=False
        )[1][:, 0]
        spinor, turned = (
            (weights @ v[:count]).reshape(start.spinor.shape) for v in (basis, images)
        )
        current = _assessed(spinor, turned)
        if current.residual < _EIGENVECTOR:
            break
        if current.residual < refreshed / 10:
            correction, refreshed = _corrector(problem, current), current.residual
        addition = correction(turned - current.eigenvalue * spinor).ravel()
        if count == width:
            addition, count = spinor.ravel(), 0
    return current
