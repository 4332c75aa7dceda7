"""Polynomials over a Gaussian beam, through as many points as they have terms.

The six variables are the normal coordinates in units of the beam's size. A term is a betatron
monomial times a synchrotron monomial, and its point joins a betatron point and a synchrotron point.
So an error in one group does not leak into the other, and fewer terms need no new point.
"""

import functools
from itertools import combinations_with_replacement
from math import comb
from typing import cast

import numpy as np
import scipy.linalg

from ....maps.basis import Basis, monomials, variables_of
from ....maps.kernel import polynomials

_RADII = {4: 4.0, 2: 5.0}  # in sigmas, of each betatron mode and of the synchrotron mode
_HIGHEST = {4: 6, 2: 14}
_N_CANDIDATES = 2500
_SPREAD = 10  # points are chosen for an error that may grow as exp(r²/this)


class Polynomials:
    """`degrees[d]` is the highest synchrotron degree that goes with the betatron degree d."""

    def __init__(self, degrees: tuple[int, ...]) -> None:
        betatron, synchrotron = _monomials(4), _monomials(2)
        pairs = [
            (i, j)
            for i in range(comb(len(degrees) + 3, 4))
            for j in range(comb(degrees[len(betatron[i])] + 2, 2))
        ]
        terms = [(*betatron[i], *(4 + k for k in synchrotron[j])) for i, j in pairs]
        index_of = {term: index for index, term in enumerate(terms)}
        self.degrees, self.size = degrees, len(terms)
        self.parents = np.array([index_of[term[:-1]] for term in terms])
        self.factors = np.array([term[-1] if term else 0 for term in terms])
        first, second = np.transpose(pairs)
        self.points = np.vstack([_leja_points(4)[:, first], _leja_points(2)[:, second]])
        self._factorized = scipy.linalg.lu_factor(self.terms(self.points).T)

    def terms(self, variables: np.ndarray) -> np.ndarray:
        """All terms (terms, n) at the `variables` (6, n)."""
        return monomials((self.parents, self.factors), variables)

    def through(self, values: np.ndarray) -> np.ndarray:
        """The coefficients (terms, outputs) from the `values` (points, outputs)."""
        return scipy.linalg.lu_solve(self._factorized, values)

    def on_points(self, means: np.ndarray) -> np.ndarray:
        """The weights of the points' values that give the same sums as these `means` of terms."""
        return scipy.linalg.lu_solve(self._factorized, means, trans=1)

    def at(self, coefficients: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The outputs (outputs, n)."""
        count = coefficients.shape[1]
        triples = np.zeros((len(coefficients), count + -count % 3))
        triples[:, :count] = coefficients
        triples = triples.reshape(len(triples), -1, 3).swapaxes(0, 1)
        return polynomials(cast(Basis, self), triples, variables, compose=False)[:count]

    def variables(self, variables: np.ndarray) -> np.ndarray:
        """With this, `size`, `parents` and `factors`, the kernel takes us for a `Basis`."""
        return variables


polynomials_of = functools.cache(Polynomials)


@functools.cache
def _monomials(n_variables: int) -> list[tuple[int, ...]]:
    degrees = range(_HIGHEST[n_variables] + 1)
    return [m for d in degrees for m in combinations_with_replacement(range(n_variables), d)]


@functools.cache
def _leja_points(n_variables: int) -> np.ndarray:
    """From the centre on, each point lies where those before it bind the next monomial least."""
    draws = np.random.default_rng(0).random((2, n_variables // 2, _N_CANDIDATES))
    modes = _RADII[n_variables] * draws[0] ** 0.7 * np.exp(2j * np.pi * draws[1])
    candidates = variables_of(modes)
    candidates[:, 0] = 0
    values = np.array([candidates[list(m)].prod(axis=0) for m in _monomials(n_variables)])
    values *= np.exp(-(candidates**2).sum(axis=0) / _SPREAD)
    places = scipy.linalg.lu(values.T, p_indices=True)[0]
    return candidates[:, np.argsort(places)[: len(values)]]
