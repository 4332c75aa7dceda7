"""The eigenproblem on one grid, and a solution of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import fourier, rotations


class Problem:
    """One-turn spin maps on a grid of angles, with the orbit tunes.

    `quaternions` has the shape (4, nx, ny, nz) and a continuous sign. The unit vector `axis`
    is n0: it orients the solution, and is the first guess for it.
    """

    def __init__(self, quaternions: np.ndarray, tunes: np.ndarray, axis: np.ndarray) -> None:
        self.quaternions, self.tunes, self.axis = quaternions, tunes, axis
        self.shape = quaternions.shape[1:]
        self.matrices = rotations.to_matrix(quaternions)
        self.step_back = fourier.phase_factors(self.shape, -2 * np.pi * tunes)

    def turn(self, spinor: np.ndarray) -> np.ndarray:
        """The paper's unitary operator, on values: (MΨ)(φ − μ)."""
        harmonics = fourier.analyze(rotations.apply(self.matrices, spinor))
        harmonics *= self.step_back
        return fourier.synthesize(harmonics)

    def constant_spinor(self) -> np.ndarray:
        return rotations.spinor_along(self.axis)[:, None, None, None] * np.ones(self.shape)

    def solution(self, spinor: np.ndarray, eigenvalue: complex) -> "Solution":
        """Of Ψ and its partner the one with ⟨n⟩·n0 > 0, with a reproducible phase."""
        if rotations.direction(spinor).mean(axis=fourier.GRID_AXES) @ self.axis < 0:
            spinor, eigenvalue = rotations.partner(spinor), np.conj(eigenvalue)
        harmonics = fourier.analyze(spinor)
        phase = np.angle(np.vdot(rotations.spinor_along(self.axis), harmonics[:, 0, 0, 0]))
        harmonics *= np.exp(-1j * phase) / np.linalg.norm(harmonics)
        return Solution(harmonics, complex(eigenvalue), self.tunes)

    def residuals(self, solution: "Solution") -> np.ndarray:
        """For each mode, the largest residual half way between the samples of that mode."""
        map_harmonics = fourier.analyze(self.quaternions)
        residuals = np.zeros(3)
        for mode in np.flatnonzero(np.array(self.shape) > 1):
            offset = np.eye(3)[mode] * np.pi / self.shape[mode]
            residuals[mode] = solution.residual_of(
                fourier.shifted(map_harmonics, offset).real,
                fourier.shifted(solution.harmonics, offset),
                fourier.shifted(solution.harmonics, offset + 2 * np.pi * self.tunes),
            )
        return residuals


@dataclass(frozen=True, eq=False)
class Solution:
    """An eigenvalue λ = exp(iπν) with the harmonics (2, nx, ny, nz) of its spinor."""

    harmonics: np.ndarray
    eigenvalue: complex
    tunes: np.ndarray

    @property
    def shape(self) -> fourier.Shape:
        return self.harmonics.shape[1:]

    @property
    def spin_tune(self) -> float:
        return float(np.angle(self.eigenvalue) / np.pi % 1 % 1)  # -1e-17 % 1 is 1.0

    @cached_property
    def mean_n(self) -> np.ndarray:
        n = rotations.direction(fourier.synthesize(self.harmonics))
        return n.mean(axis=fourier.GRID_AXES)

    def spinor(self, angles: np.ndarray) -> np.ndarray:
        return rotations.normalized(fourier.evaluate(self.harmonics, angles))

    def residual_at(self, angles: np.ndarray, quaternions: np.ndarray) -> float:
        """The largest residual with the maps `quaternions` (4, n) of the `angles` (3, n)."""
        advanced = angles + 2 * np.pi * self.tunes[:, None]
        return self.residual_of(quaternions, self.spinor(angles), self.spinor(advanced))

    def residual_of(self, quaternions: np.ndarray, here: np.ndarray, ahead: np.ndarray) -> float:
        """max |M(φ)Ψ(φ) − λΨ(φ + μ)|, for Ψ of unit length at each point."""
        turned = rotations.apply(rotations.to_matrix(quaternions), rotations.normalized(here))
        expected = self.eigenvalue * rotations.normalized(ahead)
        return float(rotations.distance(turned, expected).max())

    def sensitivity(self) -> float:
        """About how far n moves for a unit error in the maps. It diverges on a resonance."""
        up, down = fourier.synthesize(self.harmonics)
        # An error tilts n through these products; 1/N allows for one with harmonics of its own.
        drive = (np.abs(fourier.analyze(np.array([up * up, up * down, down * down]))) ** 2).sum(0)
        step_back = fourier.phase_factors(self.shape, -2 * np.pi * self.tunes)
        gaps = np.abs(step_back - self.eigenvalue**2) + 1e-16
        return float(2 * np.sqrt(((drive + 1 / drive.size) / gaps**2).sum()))
