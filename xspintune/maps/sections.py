"""The spin rotations of the sections of a turn, as polynomials that the kernel evaluates.

A section turns the spin by a small rotation, in its own frame, and then as on the closed orbit.
Both change slowly with any setting of the line, although their product over the turn does not.

The polynomials are in the modes of a region of phase space or, with far fewer terms, in the angles
of one torus. There the terms are 1, sin φ, cos φ, sin φ·cos φ, cos²φ, ...
"""

import functools
from typing import NamedTuple

import numpy as np

from ..errors import SpinError
from ..numerics import fourier, rotations
from ..torus.normal_form import Optics, Ring
from ..torus.torus import Torus
from .basis import Recipe
from .kernel import load_kernel

_MOST_SECTIONS = 1024  # fewer bend more each and need more nodes; more only take longer
_MOST_TERMS_A_MODE, _MOST_TERMS = 25, 1200  # beyond, the powers of cos φ lose too many digits
_LARGEST_ANGLE = 1.8  # of a small rotation; the kernel's series hold to 2 rad


class Sections(NamedTuple):
    """Quaternions (sections, 4), and half rotation vectors (sections, *terms, 3)."""

    closed_orbit: np.ndarray
    series: np.ndarray

    def at(self, variables: np.ndarray, recipe: Recipe) -> np.ndarray:
        """The one-turn maps (4, n) at the `variables` (6, n)."""
        series = self.series[None].copy()
        return one_turn_maps(self.closed_orbit[None], series, variables, recipe)[1][:, 0]


class Probes(NamedTuple):
    """The closed orbit's quaternions (sections, 4) and, for each probe on the last axis, its small
    rotation vectors (3, sections, n), its one-turn map and the modes with which it ends."""

    closed_orbit: np.ndarray
    vectors: np.ndarray
    maps: np.ndarray
    ends: np.ndarray

    @classmethod
    def tracked(cls, ring: Ring, optics: Optics, modes: np.ndarray, ends: np.ndarray) -> "Probes":
        """`modes` count in `optics`, which need not be those of `ring`."""
        starts = np.c_[ring.optics.closed_orbit, optics.coordinates(modes)]
        last, history = ring.turn.history(starts, ring.turn.with_added_elements(ends))
        steps = rotations.compose(history[:, 1:], rotations.inverse(history[:, :-1]))
        small = rotations.compose(rotations.inverse(steps[..., :1]), steps[..., 1:])
        if np.linalg.norm(vectors := rotations.to_vector(small), axis=0).max() > _LARGEST_ANGLE:
            raise SpinError("A section turns the spins too far for its series.")
        return cls(steps[..., 0].T.copy(), vectors, history[:, -1, 1:], optics.modes(last[:, 1:]))


def section_ends(n_elements: int, alone: np.ndarray) -> np.ndarray:
    """Counts of elements from the turn's start. The elements `alone` are sections of their own."""
    even = np.linspace(0, n_elements, min(n_elements, _MOST_SECTIONS) + 1).astype(int)
    return np.unique(np.concatenate([even, alone, alone + 1]).astype(int))


def sections_on_torus(
    ring: Ring, torus: Torus, ends: np.ndarray, shape: fourier.Shape, tol: float
) -> Sections | None:
    """On the grid `shape`, or a finer one if that misses `tol`. None if no short series will do."""
    check = fourier.off_grid_angles(1)
    while max(shape) <= _MOST_TERMS_A_MODE and np.prod(shape) <= _MOST_TERMS:
        modes = np.hstack([torus.at(check), torus.on_grid(shape).reshape(3, -1)])
        probes = Probes.tracked(ring, ring.optics, modes, ends)
        vectors = probes.vectors[..., 1:].reshape(3, -1, *shape)
        inverses = (np.linalg.inv(_terms_on_grid(n)) for n in shape)
        series = np.einsum("csxyz,ix,jy,kz->sijkc", vectors / 2, *inverses, optimize=True)
        sections = Sections(probes.closed_orbit, np.ascontiguousarray(series))
        fitted = sections.at(angle_variables(check), angle_recipe(shape))
        if rotations.distance(fitted[:, 0], probes.maps[:, 0]) < tol:
            return sections
        if not torus.excited.any():
            break
        tails = fourier.truncation_errors(fourier.analyze(vectors))
        shape = tuple(np.add(shape, 2 * (torus.excited & fourier.coarsest(tails))).tolist())
    return None


def angle_variables(angles: np.ndarray) -> np.ndarray:
    return np.vstack([np.sin(angles), np.cos(angles)])


def one_turn_maps(
    closed_orbit: np.ndarray, series: np.ndarray, variables: np.ndarray, recipe: Recipe
) -> tuple[np.ndarray, np.ndarray]:
    """The maps on the closed orbit (4, points) and at the `variables` (4, points, n).

    The first two arguments are those of `Sections` behind an axis for the points, and `series` is
    used up. `variables` (6, n) may have that axis too.
    """
    n_points, n_sections = closed_orbit.shape[:2]
    (parents, factors), n_samples = recipe, variables.shape[-1]
    totals, small = np.empty((n_points, 4)), np.empty((n_points, 4, n_samples))
    load_kernel()["xst_sections"](
        n_points=n_points,
        n_sections=n_sections,
        closed_orbit=np.ascontiguousarray(closed_orbit),
        coefficients=np.ascontiguousarray(series),
        variables=np.ascontiguousarray(variables),
        variables_stride=6 * n_samples * (variables.ndim == 3),
        n_samples=n_samples,
        parents=parents,
        factors=factors,
        n_terms=len(parents),
        scratch=np.empty(32 * len(parents) + 8),
        totals=totals,
        result=small,
    )
    return totals.T, rotations.compose(totals.T[..., None], small.swapaxes(0, 1))


def _terms_on_grid(count: int) -> np.ndarray:
    """The first `count` terms (columns) at as many evenly spaced angles (rows)."""
    angles, terms = 2 * np.pi * np.arange(count)[:, None] / count, np.arange(count)
    return np.sin(angles) ** (terms % 2) * np.cos(angles) ** (terms // 2)


@functools.cache
def angle_recipe(shape: fourier.Shape) -> Recipe:
    """Each term as an earlier one times a sine (factors 0 to 2) or a cosine (3 to 5)."""
    terms = np.indices(shape).reshape(3, -1)
    modes, every = np.argmax(terms > 0, axis=0), np.arange(terms.shape[1])
    by_cosine = terms[modes, every] > 1
    terms[modes, every] = np.maximum(terms[modes, every] - 2, 0)
    return np.array(np.ravel_multi_index(tuple(terms), shape)), modes + 3 * by_cosine
