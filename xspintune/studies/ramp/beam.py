"""The particles of a ramp: a torus or a Gaussian beam, in independent sets.

Each set feels its own multiple of the maps' errors. So the scatter between the sets shows what
those do to the result, as well as the error of sampling.
"""

import numpy as np
import scipy.linalg

from ..gaussian_average import N_SETS, SampledBeam

_LEAST_SCALE = 1e-5  # in √m; far above the rounding of a turn
# A balanced design: each error enters four sets with one sign, and four with the other.
DITHER = scipy.linalg.hadamard(N_SETS)[1:7].astype(float)


class Beam(SampledBeam):
    @property
    def scales(self) -> np.ndarray:
        """What an error in each mode is relative to."""
        amplitudes = self.amplitudes
        betatron = amplitudes[:2].max() or amplitudes[2] / 100
        return np.maximum([betatron, betatron, amplitudes.max()], _LEAST_SCALE)
