"""One-turn maps from polynomials that are fitted to a few tracked probes.

The turn is cut into sections. In the frame that follows the closed orbit's spins, each section's
rotation is small, so its rotation vector is a low-order polynomial in the starting modes. The
orbit map is one polynomial for the whole turn. Nothing here depends on the elements' classes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import ParticleLostError
from ..numerics import effort, rotations
from .basis import Basis, Interpolation, Region
from .kernel import polynomials

_WORK_A_PRODUCT = 1e-4  # see `effort`


@dataclass(frozen=True, eq=False)
class OrbitFit:
    basis: Basis
    coefficients: np.ndarray
    error: float = np.inf

    @classmethod
    def through(
        cls, interpolation: Interpolation, starts: np.ndarray, ends: np.ndarray
    ) -> "OrbitFit":
        parts = np.array([ends.real, ends.imag]) @ interpolation.solver(starts).T
        return cls(interpolation.basis, parts.transpose(0, 2, 1).copy())

    def __call__(self, modes: np.ndarray) -> np.ndarray:
        if not np.abs(modes).max() < 10 * self.basis.region.outer.max() + 1e-2:
            raise ParticleLostError("The motion leaves the region where the maps were fitted.")
        effort.spend(_WORK_A_PRODUCT * self.coefficients.size * modes.shape[1])
        real, imaginary = np.split(polynomials(self.basis, self.coefficients, modes, False), 2)
        return real + 1j * imaginary


@dataclass(frozen=True, eq=False)
class SpinFit:
    basis: Basis
    coefficients: np.ndarray
    on_closed_orbit: np.ndarray
    error: float = np.inf

    def __call__(self, modes: np.ndarray) -> np.ndarray:
        effort.spend(_WORK_A_PRODUCT * self.coefficients.size * modes.shape[1])
        relative = polynomials(self.basis, self.coefficients, modes, compose=True)
        return rotations.normalized(rotations.compose(self.on_closed_orbit, relative))


class FittedMaps(NamedTuple):
    """Stands in for a `Ring`'s maps. The errors are measured on probes that were not fitted."""

    region: Region
    spin_map: SpinFit
    orbit_map: OrbitFit

    @property
    def error(self) -> float:
        return max(self.spin_map.error, self.orbit_map.error)
