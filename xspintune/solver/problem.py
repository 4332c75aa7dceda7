"""The eigenproblem on one grid, and a solution of it."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..numerics import fourier, rotations


class Problem:
    """One-turn spin maps on a grid of angles, with the orbit tunes.

    `quaternions` has the shape (4, nx, ny, nz) and a continuous sign. The unit vector `axis`
    is n0: it orients the solution, and is the first guess for it. Where the closed orbit has no
    n0, give None.
    """

    def __init__(self, quaternions: np.ndarray, tunes: np.ndarray, axis: np.ndarray | None) -> None:
        self.quaternions, self.tunes = quaternions, tunes
        self.shape = quaternions.shape[1:]
        self.matrices = rotations.to_matrix(quaternions)
        self.step_back = fourier.phase_factors(self.shape, -2 * np.pi * tunes)
        self.axis = self._averaged_axis() if axis is None else axis

    def _averaged_axis(self) -> np.ndarray:
        """The axis of the slow precession that maps near the identity leave, to second order."""
        matrices = fourier.analyze(self.matrices * np.sign(self.quaternions[0].mean()))
        opposite = np.roll(np.flip(matrices, fourier.GRID_AXES), 1, fourier.GRID_AXES)
        responses = matrices * self.step_back * fourier.safe_inverse(1 - self.step_back)
        mean = matrices[..., 0, 0, 0] + np.einsum("ijxyz,jkxyz->ik", opposite, responses)
        return rotations.direction(np.linalg.eigh(1j * (mean - mean.conj().T))[1][:, 0])

    def turn(self, spinor: np.ndarray) -> np.ndarray:
        """The paper's unitary operator, on values: (MΨ)(φ − μ)."""
        harmonics = fourier.analyze(rotations.apply(self.matrices, spinor))
        harmonics *= self.step_back
        return fourier.synthesize(harmonics)

    def constant_spinor(self) -> np.ndarray:
        return rotations.spinor_along(self.axis)[:, None, None, None] * np.ones(self.shape)

    def solution(self, spinor: np.ndarray, eigenvalue: complex) -> "Solution":
        return Solution(fourier.analyze(spinor), complex(eigenvalue), self.tunes).oriented(
            self.axis
        )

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
    def carrier_spin_tune(self) -> float:
        """The tune ν + 2m·Q of the equivalent solution that goes on from no synchrotron motion.

        Synchrotron motion swings the spinor's phase to and fro. That spreads each betatron harmonic
        over sidebands, of which any may be the largest, but it does not make the phase wind.
        """
        if self.shape[2] == 1:
            return self.spin_tune
        weights = (np.abs(self.harmonics) ** 2).sum(axis=(0, 3))
        ix, iy = np.unravel_index(np.argmax(weights), weights.shape)
        sidebands = self.harmonics[:, ix, iy, None, None]
        spinor = fourier.values_on(sidebands, (1, 1, 4 * self.shape[2] + 1))[:, 0, 0]
        mean_direction = np.linalg.eigh(spinor @ spinor.conj().T)[1][:, -1]
        amplitude = rotations.overlap(mean_direction, spinor)
        winding = np.angle(np.roll(amplitude, -1) * amplitude.conj()).sum() / (2 * np.pi)
        mx, my, _ = (m.ravel() for m in fourier.harmonic_numbers(self.shape))
        return float((self.spin_tune + 2 * self.tunes @ [mx[ix], my[iy], round(winding)]) % 1 % 1)

    def oriented(self, axis: np.ndarray) -> "Solution":
        """Of Ψ and its partner the one with ⟨n⟩·`axis` > 0, with a reproducible phase."""
        harmonics, eigenvalue = self.harmonics, self.eigenvalue
        if self.mean_n @ axis < 0:
            harmonics = fourier.analyze(rotations.partner(fourier.synthesize(harmonics)))
            eigenvalue = eigenvalue.conjugate()
        phase = np.angle(np.vdot(rotations.spinor_along(axis), harmonics[:, 0, 0, 0]))
        scale = np.exp(-1j * phase) / np.linalg.norm(harmonics)
        return Solution(harmonics * scale, eigenvalue, self.tunes)

    def nearest_to(self, direction: np.ndarray) -> "Solution":
        """At an integer tune all mixtures of Ψ and its partner are solutions. This is the one
        whose ⟨n⟩ has the largest component along `direction`."""
        spinor = fourier.synthesize(self.harmonics)
        pair = np.array([spinor, rotations.partner(spinor)])
        amplitudes = np.tensordot(rotations.spinor_along(direction).conj(), pair, axes=(0, 1))
        amplitudes = amplitudes.reshape(2, -1)
        weights = np.linalg.eigh(amplitudes.conj() @ amplitudes.T)[1][:, -1]
        mixture = fourier.analyze(np.tensordot(weights, pair, axes=1))
        return Solution(mixture, complex(np.sign(self.eigenvalue.real)), self.tunes)

    @cached_property
    def mean_n(self) -> np.ndarray:
        n = rotations.direction(fourier.synthesize(self.harmonics))
        return n.mean(axis=fourier.GRID_AXES)

    def n_harmonics(self) -> np.ndarray:
        return fourier.analyze(rotations.direction(fourier.synthesize(self.harmonics)))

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
        spinor = fourier.synthesize(self.harmonics)
        step_back = fourier.phase_factors(self.shape, -2 * np.pi * self.tunes)
        gaps = step_back - self.eigenvalue**2
        if not self.eigenvalue.imag:  # from `nearest_to`, where the user's direction fixes n
            gaps[0, 0, 0] = np.inf
        return float(sensitivities(spinor, gaps))


def sensitivities(spinor: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Of the spinors (2, ..., *grid), whose harmonics have these `gaps` to their resonances."""
    up, down = spinor
    # An error tilts n through these products; 1/N allows for one with harmonics of its own.
    drive = (np.abs(fourier.analyze(np.array([up * up, up * down, down * down]))) ** 2).sum(0)
    shares = (drive + 1 / prod(up.shape[-3:])) / (np.abs(gaps) + 1e-16) ** 2
    return 2 * np.sqrt(shares.sum(axis=fourier.GRID_AXES))
