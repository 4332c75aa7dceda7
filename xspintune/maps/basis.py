"""The polynomials that maps are fitted with, and the region of phase space where they hold."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..torus.torus import Torus


@dataclass(frozen=True, eq=False)
class Region:
    """All points whose modes have inner ≤ |a| ≤ outer."""

    inner: np.ndarray
    outer: np.ndarray

    @classmethod
    def around(cls, tori: Iterable[Torus], margin: float) -> "Region":
        """Holds the tori, and `margin` times how far they are from being linear."""
        inner, outer = np.full(3, np.inf), np.zeros(3)
        for torus in tori:
            shape = tuple(np.where(torus.excited, 7, 1))
            radii = np.abs(torus.on_grid(shape)).reshape(3, -1)
            spare = margin * np.abs(radii - np.sqrt(2 * torus.actions)[:, None]).max(axis=1)
            inner = np.minimum(inner, radii.min(axis=1) - spare)
            outer = np.maximum(outer, radii.max(axis=1) + spare)
        return cls(np.maximum(inner, 0), outer)

    def points(self, count: int, rng: np.random.Generator, on_rim: bool = False) -> np.ndarray:
        """Random modes (3, count), denser at the rims, where polynomials need the most support."""
        depth = np.sin(np.pi / 2 * rng.random((3, count))) ** 2
        if on_rim:
            depth[:, ::2] = 1
        radii = np.sqrt(self.inner[:, None] ** 2 + (self.outer**2 - self.inner**2)[:, None] * depth)
        return radii * np.exp(2j * np.pi * rng.random((3, count)))


class Basis:
    """Monomials in the real and imaginary parts of the modes, each divided by its radius.

    A power of mode k counts `weights[k]` times towards `order`, so a weak mode gets few terms.
    Powers of one mode alone are cheap, and go on to `pure_orders[k]`.
    """

    def __init__(
        self, radii: np.ndarray, weights: np.ndarray, order: int, pure_orders: np.ndarray
    ) -> None:
        self.scales = np.divide(1, radii, out=np.zeros(3), where=radii > 0)
        index_of = {(0,) * 6: 0}
        recipe = [(0, 0)]
        queue = list(index_of)
        for powers in queue:  # grows as we go, so that each monomial comes after its parent
            for variable in np.flatnonzero(np.repeat(radii, 2)):
                raised = tuple(power + (k == variable) for k, power in enumerate(powers))
                if raised in index_of:
                    continue
                degrees = np.add(raised[0::2], raised[1::2])
                is_pure = degrees.sum() == degrees[variable // 2] <= pure_orders[variable // 2]
                if is_pure or degrees @ weights <= order + 1e-9:
                    index_of[raised] = len(recipe)
                    recipe.append((index_of[powers], int(variable)))
                    queue.append(raised)
        self.parents, self.factors = np.array(recipe, dtype=np.int64).T.copy()
        self.size = len(recipe)

    def variables(self, modes: np.ndarray) -> np.ndarray:
        scaled = modes * self.scales[:, None]
        return np.stack([scaled.real, scaled.imag], axis=1).reshape(6, -1)

    def matrix(self, modes: np.ndarray) -> np.ndarray:
        """The monomials at `modes`, shape (n, size)."""
        variables = self.variables(modes)
        monomials = np.ones((self.size, modes.shape[1]))
        for term in range(1, self.size):
            monomials[term] = monomials[self.parents[term]] * variables[self.factors[term]]
        return monomials.T

    def further_points(
        self, known: np.ndarray, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """The fewest points that, with the `known` ones, fix these polynomials well in `region`.

        Pivoted QR picks them from random candidates (approximate Fekete points). On one linear
        torus |a|² is constant, so far fewer are needed than there are terms.
        """
        candidates = region.points(3 * self.size + 100, rng)
        values = self.matrix(candidates)
        floor = 1e-9 * np.abs(values).max()
        if known.size:
            open_directions = scipy.linalg.qr(self.matrix(known).T)[0][:, known.shape[1] :]
            values = values @ open_directions
        if not values.size:
            return candidates[:, :0]
        triangle, ranking = scipy.linalg.qr(values.T, mode="r", pivoting=True)
        return candidates[:, ranking[: np.count_nonzero(np.abs(triangle.diagonal()) > floor)]]
