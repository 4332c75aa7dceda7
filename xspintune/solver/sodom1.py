"""The first SODOM: a fixed-point iteration for Ψ ∝ (1, ζ), good for small opening angles only."""

import numpy as np

from ..numerics import fourier, rotations
from .iterative import eigenvalue_of, rephased
from .problem import Problem, Solution


def solve_sodom1(problem: Problem) -> Solution:
    """The best iterate. Where the iteration diverges, that shows in its residual."""
    up = rotations.spinor_along(problem.axis)
    frame = np.array([up, -rotations.partner(up)]).T
    matrices = np.einsum("ji,jk...,kl->il...", frame.conj(), problem.matrices, frame)
    g, f = 1j * matrices[0, 0], 1j * matrices[1, 0]
    step = problem.step_back.conj()
    g0 = g.mean()
    inverse_gaps = fourier.safe_inverse(np.conj(g0) + g0 * step)

    harmonics = best = np.zeros(problem.shape, dtype=complex)
    least = np.inf
    for _ in range(500):
        zeta, ahead = fourier.synthesize(np.array([harmonics, harmonics * step]))
        defect = f - f.conj() * zeta * ahead - g.conj() * zeta - g * ahead
        size = np.abs(defect).max()
        if size < least:
            least, best = size, harmonics
        if size < 1e-14 or size > 1e6:
            break
        harmonics = harmonics + fourier.analyze(defect) * inverse_gaps

    local = np.array([np.ones(problem.shape), fourier.synthesize(best)])
    spinor = rotations.normalized(np.tensordot(frame, local, axes=1))
    spinor = rephased(problem, spinor, problem.turn(spinor))
    return problem.solution(spinor, eigenvalue_of(spinor, problem.turn(spinor)))
