"""A sample of a beam in independent sets, and the error that their scatter shows.

Each set is a lattice of points with a random shift of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.special

N_SETS = 8
_CONFIDENCE = 3.5  # Student's t for 99%, with that many sets
_GENERATOR = 17797  # of a Korobov lattice that stays even as its points double
_BITS = 24


@dataclass(frozen=True, eq=False)
class SampledBeam:
    """Each mode has a fixed action, or else a Gaussian density with an emittance.

    Particles whose ΣJ/ε lies beyond `cut` are moved there.
    """

    actions: np.ndarray
    emittances: np.ndarray
    cut: float = 0.0

    @classmethod
    def with_tail(cls, actions: np.ndarray, emittances: np.ndarray, tail: float) -> Self:
        n_gaussian = np.count_nonzero(emittances)
        cut = scipy.special.gammainccinv(n_gaussian, tail) if n_gaussian else 0.0
        return cls(actions, emittances, float(cut))

    @property
    def gaussian(self) -> np.ndarray:
        return self.emittances > 0

    @property
    def excited(self) -> np.ndarray:
        return self.amplitudes > 0

    @property
    def amplitudes(self) -> np.ndarray:
        """The largest √(2J) of each mode."""
        return np.sqrt(2 * (self.actions + self.cut * self.emittances))

    @property
    def tail(self) -> float:
        """The share of the beam beyond the cut."""
        n_gaussian = np.count_nonzero(self.emittances)
        return float(scipy.special.gammaincc(n_gaussian, self.cut)) if n_gaussian else 0.0

    def sample(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The actions and angles (3, n) of these particles, and the set of each."""
        points, sets = np.divmod(np.arange(first, last), N_SETS)
        mirrored = sum((points >> bit & 1) << (_BITS - 1 - bit) for bit in range(_BITS))
        vector = [pow(_GENERATOR, power, 2**_BITS) for power in range(6)]
        shifts = np.random.default_rng(0).random((6, N_SETS))
        uniform = (np.outer(vector, mirrored) % 2**_BITS / 2**_BITS + shifts[:, sets]) % 1
        n_gaussian, n_excited = np.count_nonzero(self.gaussian), np.count_nonzero(self.excited)
        depths, angles = np.zeros((2, 3, len(sets)))
        # Folding makes the integrand periodic, which a lattice needs to converge quickly.
        depths[self.gaussian] = -np.log(np.abs(2 * uniform[:n_gaussian] - 1) + 1e-300)
        depths *= np.minimum(1, self.cut / (depths.sum(axis=0) + 1e-300))
        angles[self.excited] = 2 * np.pi * uniform[n_gaussian : n_gaussian + n_excited]
        return self.actions[:, None] + self.emittances[:, None] * depths, angles, sets


def sampling_error(means_of_sets: np.ndarray) -> np.ndarray:
    """Of their mean, for a confidence of 99%. The sets are on the last axis."""
    return _CONFIDENCE * means_of_sets.std(axis=-1, ddof=1) / np.sqrt(N_SETS)
