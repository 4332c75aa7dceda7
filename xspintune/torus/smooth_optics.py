"""Optics that change smoothly with a setting of the line, and stay symplectic."""

import numpy as np
import scipy.linalg

from ..tracking.any_start import SYMPLECTIC
from .normal_form import Optics


def lagrange_weights(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The share (values, nodes) of each node in the polynomial through them."""
    others = ~np.eye(len(nodes), dtype=bool)
    above = np.where(others, (values[:, None] - nodes)[:, None], 1).prod(axis=2)
    return above / np.where(others, nodes[:, None] - nodes, 1).prod(axis=1)


class SmoothOptics:
    """Polynomials through the `optics` at the `nodes`, of the closed orbit and of log W."""

    def __init__(self, nodes: np.ndarray, optics: list[Optics]) -> None:
        self.nodes, self._base = nodes, optics[len(optics) // 2]
        self.method, size = self._base.method, 2 * self._base.n_modes
        self._block, form = np.s_[:size, :size], SYMPLECTIC[:size, :size]
        logarithms = []
        for each in optics:
            change = np.linalg.solve(self._base.w_matrix[self._block], each.w_matrix[self._block])
            symmetric = form @ scipy.linalg.logm(change).real
            logarithms.append(form.T @ (symmetric + symmetric.T) / 2)
        self._logarithms = np.array(logarithms)
        self._orbits = np.array([each.closed_orbit for each in optics])

    def arrays(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The closed orbits and W, with the `values` on their first axis."""
        weights = lagrange_weights(self.nodes, values)
        changes = scipy.linalg.expm(np.tensordot(weights, self._logarithms, 1))
        w_matrices = np.tile(self._base.w_matrix, (len(values), 1, 1))
        w_matrices[(..., *self._block)] = self._base.w_matrix[self._block] @ changes
        return weights @ self._orbits, w_matrices

    def at(self, value: float) -> Optics:
        orbits, w_matrices = self.arrays(np.array([value]))
        return Optics(orbits[0], w_matrices[0], self.method)
