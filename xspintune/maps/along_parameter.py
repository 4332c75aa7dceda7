"""One torus and its spin maps as polynomials in a parameter of the line, through a few nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import fourier
from ..torus.normal_form import Ring
from ..torus.torus import Torus
from .sections import Sections, one_turn_maps

_NUMBERS_IN_CACHE = 1_000_000


class Node(NamedTuple):
    """What is tracked at one value of the parameter.

    `coordinates` (6, *grid) are the torus's harmonics in x, px, y, py, zeta and pzeta. Those of its
    modes would carry the noise of twiss's search for the closed orbit from node to node.
    """

    method: str
    tunes: np.ndarray
    coordinates: np.ndarray
    sections: Sections

    @classmethod
    def of(cls, ring: Ring, torus: Torus, sections: Sections) -> "Node":
        shape = torus.harmonics.shape[1:]
        coordinates = ring.optics.coordinates(torus.on_grid(shape).reshape(3, -1))
        harmonics = fourier.analyze(coordinates.reshape(6, *shape))
        return cls(ring.method, torus.tunes, harmonics, sections)

    def torus(self, ring: Ring, actions: np.ndarray) -> Torus:
        shape = self.coordinates.shape[1:]
        modes = ring.optics.modes(fourier.synthesize(self.coordinates).real.reshape(6, -1))
        return Torus(actions, self.tunes, fourier.analyze(modes.reshape(3, *shape)))


class MapsAlongParameter:
    """The polynomials through the `nodes`, which stand at the rising `places`."""

    def __init__(self, places: np.ndarray, nodes: Sequence[Node]) -> None:
        self.places, self.method = places, nodes[0].method
        gaps = (places[:, None] - places) / (np.ptp(places) / 4 or 1) + np.eye(len(places))
        self._barycentric = 1 / gaps.prod(axis=1)
        self._tunes = np.unwrap([node.tunes for node in nodes], period=1, axis=0)
        grid = tuple(np.max([node.coordinates.shape[1:] for node in nodes], axis=0))
        self._coordinates = np.array([fourier.resized(node.coordinates, grid) for node in nodes])

        # Tracking leaves the sign of each quaternion open.
        closed_orbit = np.array([node.sections.closed_orbit for node in nodes])
        flips = np.where((closed_orbit[1:] * closed_orbit[:-1]).sum(axis=2) < 0, -1, 1)
        closed_orbit[1:] *= np.cumprod(flips, axis=0)[..., None]
        self._closed_orbit = closed_orbit
        shape = np.max([node.sections.series.shape for node in nodes], axis=0)
        self._series = np.zeros((len(nodes), *shape))
        for padded, node in zip(self._series, nodes, strict=True):
            padded[tuple(map(slice, node.sections.series.shape))] = node.sections.series

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The share (values, nodes) of each node at these `values` of the parameter."""
        distances = values[:, None] - self.places
        on_node = distances == 0
        terms = self._barycentric / np.where(on_node, 1, distances)
        terms = np.where(on_node.any(axis=1, keepdims=True), on_node, terms)
        return terms / terms.sum(axis=1, keepdims=True)

    def tunes(self, values: np.ndarray) -> np.ndarray:
        tunes = (self.weights(values) @ self._tunes).T
        tunes[:2] %= 1
        return tunes

    def node_at(self, value: float) -> Node:
        weights = self.weights(np.array([value]))[0]
        coordinates, closed_orbit, series = (
            np.tensordot(weights, array, axes=1)
            for array in (self._coordinates, self._closed_orbit, self._series)
        )
        tunes = self.tunes(np.array([value]))[:, 0]
        return Node(self.method, tunes, coordinates, Sections(closed_orbit, series))

    def spin_maps(
        self, values: np.ndarray, angles: np.ndarray, rotators: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The one-turn maps on the closed orbit (4, values) and at the `angles` (4, values, n).

        `rotators` has the quaternions (values, 4) of the sections that are known without tracking.
        """
        weights, size = self.weights(values), max(1, _NUMBERS_IN_CACHE // self._series[0].size)
        parts = []
        for first in range(0, len(values), size):
            part = slice(first, first + size)
            closed_orbit = np.tensordot(weights[part], self._closed_orbit, axes=1)
            for section, quaternions in rotators.items():
                closed_orbit[:, section] = quaternions[part]
            series = np.tensordot(weights[part], self._series, axes=1)
            parts.append(one_turn_maps(closed_orbit, series, angles))
        on_orbit, maps = zip(*parts, strict=True)
        return np.concatenate(on_orbit, axis=1), np.concatenate(maps, axis=1)
