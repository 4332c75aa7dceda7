"""The mean as the integral of a sparse grid, which follows the dips that resonances make."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from . import cubic_basis
from .cubic_basis import Node
from .fourier_series import FourierSeries
from .interface import BeamAverage, Integrand
from .quasi_random import FEWEST_TORI, TAIL, QuasiRandom
from .sparse_grid import Sample, SparseGrid

_BEYOND_THE_GRID = 0.02  # an error that a few hundred random tori undercut


class AdaptiveGrid(NamedTuple):
    """Refines until the error is within `tol`. No refinement starts after `max_tori`.

    The values are a vector no longer than one, and each gets the error of the whole vector. A grid
    cannot follow dips that run across its axes. So if a quarter of the tori leave it far from
    `tol` in several modes, the rest are quasi-random.
    """

    tol: float
    max_tori: int

    @property
    def n_sigma(self) -> float:
        """The amplitude at which each axis of the grid ends."""
        return float(np.sqrt(-2 * np.log(TAIL * self.tol)))

    def average(self, integrand: Integrand, emittances: np.ndarray) -> BeamAverage:
        n_sigma, n_modes = self.n_sigma, np.count_nonzero(emittances)

        def sample(nodes: np.ndarray, weights: np.ndarray) -> Iterator[Sample | SpinError]:
            for each in integrand(emittances * (n_sigma * nodes) ** 2 / 2, weights):
                if isinstance(each, SpinError):
                    yield each
                else:
                    yield Sample(FourierSeries.constant(each.values), each.error, each.spectrum)

        def weight(node: Node) -> float:
            return prod(_gaussian_mean(place, n_sigma) for place in node)

        grid = SparseGrid(sample, weight, [(0.5,) if e else () for e in emittances], self.tol)
        grid.grow(self.max_tori // 4)
        left, averages = self.max_tori - len(grid.weights), []
        if grid.error > max(self.tol, _BEYOND_THE_GRID) and n_modes > 1 and left >= FEWEST_TORI:
            with suppress(SpinError):  # none of its tori has a value, but some of the grid's have
                averages.append(QuasiRandom(self.tol, left).average(integrand, emittances))
        else:
            grid.grow(self.max_tori)
        averages.append(_integral(grid, tail_error=2 * TAIL * self.tol * n_modes))
        return min(averages, key=lambda average: average.error.max())


def _integral(grid: SparseGrid, tail_error: float) -> BeamAverage:
    # No basis function changes its sign, so the weights are also those of the quadrature.
    terms = ((grid.weights[node], surplus) for node, surplus in grid.surpluses.items())
    mean = FourierSeries.total(terms).coefficients.real.sum(axis=0)
    error = max(grid.error, grid.missing) + tail_error
    return BeamAverage(mean, np.full(len(mean), error), grid.missing, grid.error_source())


@cache
def _gaussian_mean(place: float, n_sigma: float) -> float:
    """The mean of a place's cubic over a Gaussian beam, on an axis that ends at `n_sigma`."""
    if not place:
        return 1.0
    abscissas, weights = np.polynomial.legendre.leggauss(32)
    width = cubic_basis.half_width(place)
    points = place + width * abscissas
    density = n_sigma**2 * points * np.exp(-((n_sigma * points) ** 2) / 2)
    return float(width * weights @ (density * cubic_basis.cubic(place, points)))
