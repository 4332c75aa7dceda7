"""One particle, tracked turn after turn with two spins."""

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from ...errors import ParticleLostError
from ...numerics import rotations
from ...torus.normal_form import Ring
from ...tracking.turn import COORDINATES, SPINS, stacked

_NEIGHBOURS = 8
_CLOSE = 0.7  # the product of two quaternions that are about 90° apart


class History:
    """`modes` (3, n) and the rotations since the start, `quaternions` (4, n), before each turn."""

    def __init__(self, ring: Ring, start: np.ndarray) -> None:
        self.ring = ring
        self._particles = ring.turn.probes(ring.optics.coordinates(start[:, None]), True)
        self.modes = np.zeros((3, 0), dtype=complex)
        self.quaternions = np.zeros((4, 0))

    def extend_to(self, n_turns: int) -> None:
        particles, turn = self._particles, self.ring.turn
        records = np.empty((9, 2, n_turns - self.modes.shape[1]))
        idle_turn = particles.at_turn.copy()
        with turn.tracking():
            for index in range(records.shape[2]):
                records[..., index] = stacked(particles, (*COORDINATES, *SPINS))
                turn.advance(particles)
                particles.at_turn = idle_turn
        if not np.isfinite(records).all():
            raise ParticleLostError("The particle's motion is not bounded. Lower the actions.")
        self.modes = np.hstack([self.modes, self.ring.optics.modes(records[:6, 0])])
        turned = rotations.from_images(records[6:, 0], records[6:, 1])
        self.quaternions = np.hstack([self.quaternions, turned])

    def spinor_maps(self, excited: np.ndarray) -> tuple[np.ndarray, bool]:
        """The rotations with the signs of SU(2), and whether those are certain.

        Tracking leaves each sign open. That of a single turn is continuous over the torus.
        """
        turns = rotations.compose(
            self.quaternions[:, 1:], rotations.inverse(self.quaternions[:, :-1])
        )
        phasors = np.exp(1j * np.angle(self.modes[excited, :-1]))
        signs, certain = _continuous_signs(turns, np.vstack([phasors.real, phasors.imag]).T)
        return self.quaternions * np.cumprod([1, *signs]), certain


def _continuous_signs(quaternions: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, bool]:
    """Signs handed on from each of the scattered `points` to its most similar neighbours."""
    count = quaternions.shape[1]
    if not points.size:
        return np.sign(quaternions[:, 0] @ quaternions), True
    one = np.repeat(np.arange(count), _NEIGHBOURS)
    other = KDTree(points).query(points, _NEIGHBOURS + 1)[1][:, 1:].ravel()
    products = (quaternions[:, one] * quaternions[:, other]).sum(axis=0)
    graph = coo_array((2 - np.abs(products), (one, other)), shape=(count, count)).tocsr()
    tree = csgraph.minimum_spanning_tree(graph)
    order, parents = csgraph.breadth_first_order(tree, 0, directed=False)
    signs = np.ones(count)
    for index in order[1:]:
        before = parents[index]
        signs[index] = np.copysign(
            1, signs[before] * quaternions[:, before] @ quaternions[:, index]
        )
    contradicted = (products * signs[one] * signs[other] < -_CLOSE).any()
    return signs, bool(len(order) == count and tree.max() < 2 - _CLOSE and not contradicted)
