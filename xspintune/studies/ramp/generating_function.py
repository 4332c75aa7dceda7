"""The nonlinear part of a turn as the gradient of a polynomial, at the mean of start and end.

Such a map is symplectic however poor the fit. The errors of a plain polynomial would add up, and
change the actions over millions of turns.
"""

import numpy as np
import scipy.linalg

from ...maps.basis import Recipe, monomials

_MOST_ITERATIONS = 40


class GeneratingFunction:
    """All polynomials whose gradients have only terms of the `recipe`.

    The variables are in units of the modes' `radii`, and errors count relative to their `scales`.
    """

    def __init__(self, recipe: Recipe, radii: np.ndarray, scales: np.ndarray) -> None:
        self.recipe, size = recipe, 2 * len(radii)
        self.units = np.repeat(radii / scales, 2)
        steps, powers = np.eye(size, dtype=int), [np.zeros(size, dtype=int)]
        for parent, factor in zip(recipe[0][1:], recipe[1][1:], strict=True):
            powers.append(powers[parent] + steps[factor])
        index_of = {tuple(each.tolist()): index for index, each in enumerate(powers)}
        raised = np.unique((np.array(powers)[:, None] + steps).reshape(-1, size), axis=0)
        lowered = np.array(
            [[index_of.get(tuple(each), -1) for each in (raised - step).tolist()] for step in steps]
        )
        kept = ((lowered >= 0) | (raised.T == 0)).all(axis=0)
        # Each variable changes by the derivative with respect to its partner.
        partners = np.arange(size) ^ 1
        signs = np.tile([1, -1], len(radii)) * np.repeat(radii.max() / radii, 2) ** 2
        self._terms = np.maximum(lowered[partners][:, kept], 0)
        self._factors = signs[:, None] * raised[kept].T[partners]

    def fitted(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The coefficients (variables, terms) of the gradient that takes `starts` to `ends`."""
        values = monomials(self.recipe, (starts + ends) / 2)
        matrix = np.hstack(values[self._terms] * (self._factors * self.units[:, None])[..., None])
        norms = np.linalg.norm(matrix, axis=1)
        matrix /= norms[:, None]
        changes = ((ends - starts) * self.units[:, None]).ravel()
        solution = scipy.linalg.lstsq(matrix.T, changes, lapack_driver="gelsy")[0] / norms
        gradient = np.zeros((len(starts), len(values)))
        for own, terms, factors in zip(gradient, self._terms, self._factors, strict=True):
            np.add.at(own, terms, factors * solution)
        return gradient

    def errors(self, gradient: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The root mean square for each mode."""
        misses = gradient @ monomials(self.recipe, (starts + ends) / 2) - (ends - starts)
        squares = ((misses * self.units[:, None]) ** 2).mean(axis=1)
        return np.sqrt(squares[::2] + squares[1::2])

    def iterations(self, gradient: np.ndarray, starts: np.ndarray, tol: float) -> int:
        """How many it takes to find the ends within `tol`."""
        ends = starts
        for count in range(_MOST_ITERATIONS):
            earlier = ends
            ends = starts + gradient @ monomials(self.recipe, (starts + ends) / 2)
            change = np.abs((ends - earlier) * self.units[:, None]).max()
            if change < tol:
                return max(count, 1)
            if not change < 10:
                break
        return _MOST_ITERATIONS
