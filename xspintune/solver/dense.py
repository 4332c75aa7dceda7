"""The paper's eigen-matrix, solved whole by LAPACK."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..numerics import fourier
from .problem import Problem, Solution

BYTES_PER_SQUARED_SAMPLE = 4 * 16 * 4  # a 2N × 2N complex matrix, its vectors and work space


class Spectrum(NamedTuple):
    """All 2N solutions of the eigen-matrix, the largest zero harmonic first.

    Attributes
    ----------
    eigenvalues : λ of each solution.
    spin_tunes : arg(λ)/π, in [0, 1).
    weights : |Ψ₀|², the share of the zero harmonic.
    harmonics : Ψ_m of unit norm, shape (2N, 2, nx, ny, nz), with m in the FFT's order.
    """

    eigenvalues: np.ndarray
    spin_tunes: np.ndarray
    weights: np.ndarray
    harmonics: np.ndarray


def eigen_matrix(problem: Problem, corners: str = "cyclic") -> np.ndarray:
    """exp(−i m·μ) M_(m−m'), with m − m' taken cyclically, or zero beyond the known harmonics."""
    numbers = [m.ravel() for m in np.broadcast_arrays(*fourier.harmonic_numbers(problem.shape))]
    differences = [m[:, None] - m for m in numbers]
    indices = [steps % n for steps, n in zip(differences, problem.shape, strict=True)]
    blocks = fourier.analyze(problem.matrices)[(..., *indices)]
    if corners == "zero":
        for steps, n in zip(differences, problem.shape, strict=True):
            blocks[..., np.abs(steps) > n // 2] = 0
    blocks *= problem.step_back.reshape(-1, 1)
    return blocks.transpose(0, 2, 1, 3).reshape(2 * len(numbers[0]), -1)


def solve_dense(problem: Problem, corners: str = "cyclic") -> tuple[Solution, Spectrum]:
    eigenvalues, vectors = scipy.linalg.eig(eigen_matrix(problem, corners), overwrite_a=True)
    harmonics = vectors.T.reshape(-1, 2, *problem.shape)
    weights = (np.abs(harmonics[:, :, 0, 0, 0]) ** 2).sum(axis=1)
    order = np.argsort(-weights, kind="stable")
    eigenvalues = eigenvalues[order]
    tunes = np.angle(eigenvalues) / np.pi % 1
    spectrum = Spectrum(eigenvalues, tunes, weights[order], harmonics[order])
    chosen = fourier.synthesize(spectrum.harmonics[0])
    return problem.solution(chosen, eigenvalues[0] / abs(eigenvalues[0])), spectrum
