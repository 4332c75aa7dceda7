"""The limiting polarization of a Gaussian beam."""

import warnings
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import ConvergenceWarning, SpinError
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from . import hierarchy
from .amplitudes import geometric_emittances
from .hierarchy import Node
from .random_tori import FEWEST_TORI, Estimate, random_mean
from .series import Series
from .sparse_grid import Sample, SparseGrid
from .tori import BeamTori, solver_options, surroundings_of

_BEYOND_THE_GRID = 0.02  # an error that a few hundred random tori undercut
_TAIL = 0.01  # the share of tol that the beam beyond the outermost tori of one mode may take


@dataclass(frozen=True, eq=False)
class BeamPolarization:
    """The polarization of a Gaussian beam whose spins all lie along their n.

    Attributes
    ----------
    p_lim : the length of `mean_n`.
    mean_n : ⟨n⟩ over the beam, as (x, y, s).
    error : an estimate of the error of both.
    converged : whether `error` is within `tol`. If not, `reason` says why.
    n_tori : how many tori were solved.
    """

    p_lim: float
    mean_n: np.ndarray
    error: float
    converged: bool
    reason: str
    n_tori: int


def beam_polarization(
    line: xt.Line,
    *,
    nemitt_x: float = 0.0,
    nemitt_y: float = 0.0,
    nemitt_zeta: float | None = None,
    sigma_z: float | None = None,
    tol: float = 1e-3,
    max_tori: int = 1000,
    **options: Any,
) -> BeamPolarization:
    """The highest polarization that a matched Gaussian beam can keep.

    ⟨n⟩ is averaged over the actions with the density exp(−J/ε). The quadrature adds tori where
    ⟨n⟩ changes, and where the tunes show that a resonance lies between two of them. Where
    resonances run across several modes, it goes over to quasi-random tori.

    Parameters
    ----------
    nemitt_x, nemitt_y, nemitt_zeta, sigma_z : the beam, as for `actions`.
    tol : the error to reach.
    max_tori : no refinement starts after this many tori.
    **options : as for `spin_field`.
    """
    checked = solver_options(tol, max_tori, options)
    given = geometric_emittances(
        line, nemitt_x, nemitt_y, nemitt_zeta, sigma_z, checked.energy_loss
    )
    for name in (name for name, emittance in given.items() if emittance.ndim):
        raise SpinError(f"{name} is an array. beam_polarization takes one beam at a time.")
    emittances = np.array(list(given.values()))
    field_solver = FieldSolver(line, checked)
    field_solver.require_modes(emittances)
    n_sigma = float(np.sqrt(-2 * np.log(_TAIL * tol)))
    tori = BeamTori(field_solver, n_sigma * np.sqrt(emittances))

    def sample(node: Node) -> Sample:
        field = tori.field_at(node, weight(node))
        mean_n = Series(np.zeros((1, 3), dtype=int), field.mean_n[None])
        return Sample(mean_n, field.n_error, surroundings_of(field, tol / 100))

    def weight(node: Node) -> float:
        return prod(_gaussian_mean(place, n_sigma) for place in node)

    grid = SparseGrid(sample, weight, tori.first_places, tol)
    estimate = _integrated(grid, tori, n_sigma, max_tori)
    warn_of_ring(field_solver.ring, 2 * emittances)
    tail = 2 * _TAIL * tol * np.count_nonzero(emittances)
    error, reason = min(2.0, float(estimate.error + tail)), ""
    if error > tol:
        reason = f"The error is {error:.1e}, above tol = {tol:g}. {estimate.obstacle}"
        warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=2)
    p_lim = min(1.0, float(np.linalg.norm(estimate.mean_n)))
    return BeamPolarization(p_lim, estimate.mean_n, error, not reason, reason, estimate.n_tori)


def _integrated(grid: SparseGrid, tori: BeamTori, n_sigma: float, max_tori: int) -> Estimate:
    """By the grid, unless a quarter of the tori leave it far from `tol` in several modes."""
    grid.grow(max_tori // 4)
    left = max_tori - len(grid.weights)
    is_stuck = grid.error > max(grid.tol, _BEYOND_THE_GRID)
    if is_stuck and np.count_nonzero(tori.amplitudes) > 1 and left >= FEWEST_TORI:
        sampled = random_mean(tori, n_sigma, 0.9 * grid.tol, left)
        better = min(sampled, _summed(grid), key=lambda estimate: estimate.error)
        return better._replace(n_tori=sampled.n_tori + len(grid.weights))
    grid.grow(max_tori)
    return _summed(grid)


def _summed(grid: SparseGrid) -> Estimate:
    # No basis function changes its sign, so the weights are also those of the quadrature.
    mean_n = np.zeros(3)
    for node, surplus in grid.surpluses.items():
        mean_n += grid.weights[node] * surplus.coefficients.real.sum(axis=0)
    return Estimate(mean_n, grid.error, grid.obstacle(), len(grid.weights))


@cache
def _gaussian_mean(place: float, n_sigma: float) -> float:
    """The mean of a place's cubic over a Gaussian beam, on an axis that ends at `n_sigma`."""
    if not place:
        return 1.0
    abscissas, weights = np.polynomial.legendre.leggauss(32)
    width = hierarchy.half_width(place)
    points = place + width * abscissas
    density = n_sigma**2 * points * np.exp(-((n_sigma * points) ** 2) / 2)
    return float(width * weights @ (density * hierarchy.cubic(place, points)))
