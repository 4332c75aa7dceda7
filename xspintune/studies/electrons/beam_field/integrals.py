"""The four integrals of the Derbenev-Kondratenko formula, and what their errors amount to."""

from typing import NamedTuple

import numpy as np

from ..turn_model.bends import DIFFUSION
from ..turn_model.photon_kicks import MOMENT_STARTS

# Below this share of its largest value, the polarization's error no longer counts as relative.
SMALL_POLARIZATION = 0.01


class Integrals(NamedTuple):
    """Means over the bends and the beam."""

    alignment: float  # b·n
    flipping: float  # 1 − (2/9)(n·v)²
    kinetic: float  # b·∂n/∂δ
    diffusion: float  # (11/18)|∂n/∂δ|²

    @classmethod
    def of(cls, products: np.ndarray) -> "Integrals":
        """From the `products` of moments and features."""
        return cls(*np.add.reduceat(products, MOMENT_STARTS).tolist())

    @property
    def rate(self) -> float:
        return self.flipping + self.diffusion

    @property
    def ratio(self) -> float:
        return (self.alignment - self.kinetic) / self.rate

    def within_bounds(self) -> "Integrals":
        """Return the nearest values that means over unit vectors b, n and v can have."""
        diffusion = max(self.diffusion, 0.0)
        most = np.sqrt(diffusion / DIFFUSION)
        bounds = [-1, 7 / 9, -most, diffusion], [1, 1, most, diffusion]
        return Integrals(*np.clip(self, *bounds).tolist())

    def errors(self, drive_error: float, rate_error: float) -> np.ndarray:
        """The error of `ratio`, and the relative one of `rate`."""
        of_ratio = abs(drive_error) + abs(self.ratio * rate_error)
        return np.abs([of_ratio, rate_error]) / abs(self.rate)

    def errors_from(self, changes: np.ndarray) -> np.ndarray:
        """The same from changes of the four integrals, whatever their signs."""
        alignment, flipping, kinetic, diffusion = np.abs(changes)
        return self.errors(alignment + kinetic, flipping + diffusion)

    def errors_to(self, other: "Integrals") -> np.ndarray:
        """The `other` may count along −n, since a trifle can decide the sign of n0."""
        both = (np.multiply(other, [sign, 1, sign, 1]) - self for sign in (1, -1))
        return np.min([self.errors_from(changes) for changes in both], axis=0)

    def relative(self, errors: np.ndarray) -> float:
        """The one number that `rtol` bounds."""
        return float(np.max(errors / [max(abs(self.ratio), SMALL_POLARIZATION), 1]))
