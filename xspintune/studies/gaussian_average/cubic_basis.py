"""The nodes and the basis of a sparse grid.

Along an axis the nodes are 0, then 1/2, then 1/4 and 3/4, and so on; a signed axis has their
negatives too. Each has a cubic that is one there, and zero at all coarser nodes. A node of the
grid has one such place on each of the three axes, and the product of their cubics.
"""

from functools import cache
from itertools import product

import numpy as np

Node = tuple[float, ...]
ROOT: Node = (0.0, 0.0, 0.0)
_DEGREE = 3


@cache
def ancestors(place: float) -> tuple[float, ...]:
    """The coarser places on the way from 0 to this one."""
    chain, current, step = [], 0.0, 0.5
    while current != place:
        chain.append(current)
        current, step = current + (step if place > current else -step), step / 2
    return tuple(chain)


def level(place: float) -> int:
    return len(ancestors(place))


def half_width(place: float) -> float:
    """The cubic of a place is zero further away than this."""
    return 0.5 ** level(place)


def axes_of(node: Node) -> list[int]:
    """The axes along which a node has parents."""
    return [axis for axis, place in enumerate(node) if place]


def with_place(node: Node, axis: int, place: float) -> Node:
    return (*node[:axis], place, *node[axis + 1 :])


def parent(node: Node, axis: int) -> Node:
    return with_place(node, axis, ancestors(node[axis])[-1])


def parents(node: Node) -> list[Node]:
    return [parent(node, axis) for axis in axes_of(node)]


def children(node: Node, first_places: list[tuple[float, ...]]) -> list[Node]:
    """`first_places` holds the children of 0 on each axis: none, 1/2, or ±1/2."""
    found = []
    for axis, place in enumerate(node):
        step = half_width(place) / 2
        places = (place - step, place + step) if place else first_places[axis]
        found += [with_place(node, axis, child) for child in places]
    return found


def coarser_nodes(node: Node) -> list[Node]:
    """All other nodes whose basis is not zero at this one, each after its own."""
    return list(product(*((*ancestors(place), place) for place in node)))[:-1]


def covers(place: float, points: np.ndarray) -> np.ndarray:
    """Which of the `points`, in [-1, 1], lie where the place's cubic holds."""
    width = half_width(place) if place else np.inf
    offsets = points - place
    return (np.abs(offsets) < width) | ((np.abs(points) == 1) & (np.abs(offsets) == width))


def cubic(place: float, points: np.ndarray) -> np.ndarray:
    """The values at `points` that it covers."""
    values = np.ones(np.shape(points))
    for zero in sorted(ancestors(place), key=lambda other: abs(other - place))[:_DEGREE]:
        values = values * (points - zero) / (place - zero)
    return values


def basis(node: Node, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the `points` (3, n) that a node covers, and its basis there."""
    indices = np.arange(points.shape[1])
    for axis in axes_of(node):
        indices = indices[covers(node[axis], points[axis, indices])]
    values = np.ones(len(indices))
    for axis in axes_of(node):
        values *= cubic(node[axis], points[axis, indices])
    return indices, values


def basis_at(coarser: Node, node: Node) -> float:
    """The basis of one of the `coarser_nodes` at `node`."""
    x, y, z = map(_cubic_at, coarser, node)
    return x * y * z


@cache
def _cubic_at(place: float, point: float) -> float:
    return float(cubic(place, np.array(point)))
