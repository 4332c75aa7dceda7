"""Averages over the angles of a torus, on a grid that doubles until they hold still."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics import fourier

# Takes angles (3, n) and weights (n, k). Returns the k weighted sums on its last axis.
WeightedSums = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Takes the mean. Returns the error to reach.
AllowedError = Callable[[np.ndarray], np.ndarray | float]


class AngleAverage(NamedTuple):
    """`error` is how far `mean` moves when every other sample is left out."""

    mean: np.ndarray
    error: np.ndarray
    resolved: bool


def angle_average(
    weighted_sums: WeightedSums,
    counts: np.ndarray,
    allowed: AllowedError,
    batch: int,
    most_samples: int,
) -> AngleAverage:
    """Start from `counts` samples a mode, each even or one.

    No sample is taken twice, and none is kept.
    """
    counts = counts.copy()
    while counts.prod() > most_samples:
        counts[np.argmax(counts)] -= 2
    origin = fourier.off_grid_angles(1)[:, 0]  # no symmetry of the ring can then hide an error
    sums = _grid_sums(weighted_sums, counts, origin, batch)
    while True:
        mean, errors = sums[..., 0], np.abs(sums[..., 1:])
        shares = (errors / np.asarray(allowed(mean))[..., None]).reshape(-1, 3)
        resolved = bool(shares.sum(axis=1).max() <= 1)
        if resolved or 2 * counts.prod() > most_samples or not np.isfinite(shares).all():
            return AngleAverage(mean, errors.sum(axis=-1), resolved)
        mode = int(np.argmax(shares.max(axis=0)))
        between = _grid_sums(
            weighted_sums, counts, origin + np.eye(3)[mode] * np.pi / counts, batch
        )
        alternating = (mean - between[..., 0]) / 2
        sums = (sums + between) / 2
        sums[..., 1 + mode] = alternating
        counts[mode] *= 2


def _grid_sums(
    weighted_sums: WeightedSums, counts: np.ndarray, origin: np.ndarray, batch: int
) -> np.ndarray:
    """The mean, and for each mode the mean with signs that alternate along it."""
    indices = np.indices(tuple(counts)).reshape(3, -1)
    angles = origin[:, None] + 2 * np.pi * indices / counts[:, None]
    signs = np.where(counts[:, None] > 1, 1 - 2 * (indices % 2), 0)
    weights = np.vstack([np.ones(counts.prod()), signs]).T / counts.prod()
    total = weighted_sums(angles[:, :batch], weights[:batch])
    for first in range(batch, len(weights), batch):
        total += weighted_sums(angles[:, first : first + batch], weights[first : first + batch])
    return total
