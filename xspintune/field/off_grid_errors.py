"""Measuring the errors of a solution at angles that lie on no grid."""

from dataclasses import dataclass

import numpy as np

from ..maps.fitted import FittedMaps
from ..numerics import fourier, rotations
from ..solver.problem import Solution
from ..torus.normal_form import Ring
from ..torus.torus import Torus, error_scales
from .convergence import Errors
from .tracked_samples import TrackedSamples

_N_FITTED_SAMPLES = 16


@dataclass(frozen=True)
class OffGridErrors:
    """Each check returns the errors that it is given, raised to what it finds."""

    ring: Ring
    torus: Torus
    solution: Solution
    is_invariant: bool

    def coordinates(self, count: int) -> np.ndarray:
        return self.ring.optics.coordinates(self.torus.at(fourier.off_grid_angles(count)))

    def by_fit(self, errors: Errors, maps: FittedMaps) -> Errors:
        angles = fourier.off_grid_angles(_N_FITTED_SAMPLES)
        starts = self.torus.at(angles)
        residual = self.solution.residual_at(angles, maps.spin_map(starts))
        off_torus = 0.0
        if self.is_invariant:
            off_torus = max(self._off_torus(angles, maps.orbit_map(starts)), maps.orbit_map.error)
        return _raised(errors, residual, off_torus, maps.spin_map.error)

    def by_tracking(
        self, errors: Errors, samples: TrackedSamples, maps: Ring | FittedMaps
    ) -> Errors:
        """`samples` has tracked our `coordinates`."""
        angles = fourier.off_grid_angles(samples.starts.shape[1])
        residual = self.solution.residual_at(angles, samples.quaternions)
        off_torus = misfit = 0.0
        if self.is_invariant and self.torus.excited.any():
            off_torus = self._off_torus(angles, self.ring.optics.modes(samples.ends))
        if isinstance(maps, FittedMaps):
            fitted = maps.spin_map(self.torus.at(angles))
            misfit = rotations.distance(fitted, samples.quaternions).max()
        return _raised(errors, residual, off_torus, misfit)

    def _off_torus(self, angles: np.ndarray, ends: np.ndarray) -> float:
        ahead = self.torus.at(angles + 2 * np.pi * self.torus.tunes[:, None])
        scales = error_scales(self.torus.actions, self.ring.noise)
        return (np.abs(ends - ahead) / scales[:, None]).max()


def _raised(errors: Errors, *found: float) -> Errors:
    return Errors(*np.maximum(errors, found).tolist())
