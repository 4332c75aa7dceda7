"""The polynomials that maps are fitted with, and the region of phase space where they hold."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..numerics import fourier
from ..torus.torus import Torus

Recipe = tuple[np.ndarray, np.ndarray]  # each term is an earlier one times a variable
_NEGLIGIBLE = 1e-9
_WELL_FIXED = 0.02  # of its typical size at the probes, a polynomial needs no further one


@dataclass(frozen=True, eq=False)
class Region:
    """All points whose centred modes have inner ≤ |u| ≤ outer.

    A torus moves off the closed orbit as it grows, mostly in energy, by `drift` @ |a|². Measuring
    from there keeps the modes that are only driven very small, so that they need few terms.
    """

    inner: np.ndarray
    outer: np.ndarray
    drift: np.ndarray

    @classmethod
    def around(cls, torus: Torus, drift: np.ndarray, margin: float) -> "Region":
        """Holds the torus, and `margin` times how far it is from being linear."""
        modes = torus.on_grid(tuple(np.where(torus.excited, 11, 1))).reshape(3, -1)
        amplitudes = np.sqrt(2 * torus.actions)
        radii = np.abs(cls(amplitudes, amplitudes, drift).centred(modes))
        spare = margin * np.abs(radii - amplitudes[:, None]).max(axis=1)
        return cls(np.maximum(radii.min(axis=1) - spare, 0), radii.max(axis=1) + spare, drift)

    def centred(self, modes: np.ndarray) -> np.ndarray:
        return modes - self.drift @ np.abs(modes) ** 2

    def uncentred(self, centred: np.ndarray) -> np.ndarray:
        modes = centred
        for _ in range(4):
            modes = centred + self.drift @ np.abs(modes) ** 2
        return modes

    def reaches(self, actions: np.ndarray) -> bool:
        return bool((np.sqrt(2 * actions) <= 1.001 * self.outer).all())

    def contains(self, modes: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each point lies inside, give or take `slack` times the region's width."""
        radii = np.abs(self.centred(modes)).T
        spare = slack * (self.outer - self.inner) + 1e-9 * self.outer
        return ((radii >= self.inner - spare) & (radii <= self.outer + spare)).all(axis=1)

    def holds(self, torus: Torus, slack: float = 0.0) -> bool:
        return bool(self.contains(fourier.synthesize(torus.harmonics).reshape(3, -1), slack).all())

    def points(self, count: int, rng: np.random.Generator, on_rim: bool = False) -> np.ndarray:
        """Random modes (3, count), denser at the rims, where polynomials need the most support."""
        depth = np.sin(np.pi / 2 * rng.random((3, count))) ** 2
        if on_rim:
            depth[:, ::2] = 1
        radii = np.sqrt(self.inner[:, None] ** 2 + (self.outer**2 - self.inner**2)[:, None] * depth)
        return self.uncentred(radii * np.exp(2j * np.pi * rng.random((3, count))))


def variables_of(modes: np.ndarray) -> np.ndarray:
    """The real and the imaginary part of each mode in turn."""
    return np.stack([modes.real, modes.imag], axis=1).reshape(2 * len(modes), -1)


def monomials(recipe: Recipe, variables: np.ndarray) -> np.ndarray:
    """Shape (terms, n)."""
    parents, factors = recipe
    values = np.ones((len(parents), variables.shape[1]))
    for term in range(1, len(parents)):
        values[term] = values[parents[term]] * variables[factors[term]]
    return values


class Basis:
    """Monomials in the real and imaginary parts of the centred modes, each divided by its radius.

    A power of mode k counts `weights[k]` times towards `order`, so a weak mode gets few terms.
    Powers of one mode alone are cheap, and go on to `pure_orders[k]`.

    The real part of the last mode is zeta, which acts only through the RF: weakly, but as a sine.
    With `zeta_orders`, its n-th power counts as much as entry n of these.
    """

    def __init__(
        self,
        region: Region,
        weights: np.ndarray,
        order: int,
        pure_orders: np.ndarray,
        zeta_orders: np.ndarray | None = None,
    ) -> None:
        self.region, radii = region, region.outer
        self.scales = np.divide(1, radii, out=np.zeros(3), where=radii > 0)
        index_of: dict[tuple[int, ...], int] = {(0,) * 6: 0}
        recipe = [(0, 0)]
        orders = [0.0]
        queue, variables = list(index_of), np.flatnonzero(np.repeat(radii, 2)).tolist()
        counts = weights.tolist(), None if zeta_orders is None else zeta_orders.tolist()
        for powers in queue:  # grows as we go, so that each monomial comes after its parent
            for variable in variables:
                raised = (*powers[:variable], powers[variable] + 1, *powers[variable + 1 :])
                if raised in index_of:
                    continue
                mode, own_order = variable // 2, _order_of(raised, *counts)
                is_pure = sum(raised) == sum(raised[2 * mode : 2 * mode + 2]) <= pure_orders[mode]
                if is_pure or own_order <= order + 1e-9:
                    index_of[raised] = len(recipe)
                    recipe.append((index_of[powers], variable))
                    orders.append(min(own_order, order))
                    queue.append(raised)
        self.parents, self.factors = np.array(recipe, dtype=np.int64).T.copy()
        self.recipe: Recipe = self.parents, self.factors
        self.size, self.orders = len(recipe), np.array(orders)
        # Its orders go by Chebyshev's polynomials, and the n-th of those has 2ⁿ times the power.
        self.excess = 2.0 ** np.array([powers[4] * (zeta_orders is not None) for powers in queue])

    def variables(self, modes: np.ndarray) -> np.ndarray:
        return variables_of(self.region.centred(modes) * self.scales[:, None])

    def matrix(self, modes: np.ndarray) -> np.ndarray:
        """The monomials at `modes`, shape (n, size)."""
        return monomials(self.recipe, self.variables(modes)).T


def _order_of(powers: tuple[int, ...], weights: list[float], of_zeta: list[float] | None) -> float:
    x, y, (zeta, energy) = sum(powers[:2]), sum(powers[2:4]), powers[4:]
    betatron = x * weights[0] + y * weights[1]
    if of_zeta is None:
        return betatron + (zeta + energy) * weights[2]
    last = len(of_zeta) - 1
    direct = energy * weights[2] + of_zeta[min(zeta, last)]
    # On the way to a cavity the energy turns into zeta, as strongly as the cavity turns it back.
    by_slip = of_zeta[min(zeta + energy, last)] + energy * max(of_zeta[1] - 1, 0.5)
    return betatron + min(direct, by_slip)


class Interpolation:
    """Where to probe, so that the polynomials of a `basis` are fixed well in its region."""

    def __init__(self, basis: Basis, rng: np.random.Generator) -> None:
        self.basis = basis
        self.candidates = basis.region.points(3 * basis.size + 100, rng)
        # Near one torus |a|² hardly varies, so many combinations of monomials are too small to
        # matter. Leaving them out saves probes. The rest is made orthonormal on the region.
        # Coefficients are expected to fall off just fast enough for this order to suffice.
        highest = basis.orders.max()
        expected = (_NEGLIGIBLE * 2**highest) ** (basis.orders / (highest + 1))
        expected = np.minimum(expected * basis.excess, np.maximum(expected, 1))
        values = basis.matrix(self.candidates) * expected
        triangle = scipy.linalg.qr(values, mode="raw")[1]
        _, sizes, right = scipy.linalg.svd(triangle)
        kept = sizes > _NEGLIGIBLE / 10 * sizes[0]
        orthonormalizing = right[kept].T / sizes[kept]
        self.at_candidates = values @ orthonormalizing
        self.combinations = expected[:, None] * orthonormalizing

    def further_points(self, known: np.ndarray) -> np.ndarray:
        """The points to add to the `known` ones: approximate Fekete points, by pivoted QR."""
        values = self.at_candidates
        if known.size:
            at_known = self.basis.matrix(known) @ self.combinations
            squares, directions = scipy.linalg.eigh(at_known.T @ at_known, driver="evd")
            typical = values.shape[1] / len(values)
            values = values @ directions[:, squares <= _WELL_FIXED**2 * typical]
        if not values.size:
            return self.candidates[:, :0]
        _, ranking = scipy.linalg.qr(values.T, mode="r", pivoting=True)
        return self.candidates[:, ranking[: values.shape[1]]]

    def solver(self, points: np.ndarray) -> np.ndarray:
        """The matrix that takes values at `points` to coefficients of the monomials."""
        values = self.basis.matrix(points) @ self.combinations
        if len(values) >= values.shape[1]:
            orthogonal, triangle = scipy.linalg.qr(values, mode="economic")
            if np.abs(np.diag(triangle)).min() > _NEGLIGIBLE:  # then much the faster way
                return self.combinations @ scipy.linalg.solve_triangular(triangle, orthogonal.T)
        return self.combinations @ scipy.linalg.pinv(values)
