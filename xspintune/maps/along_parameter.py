"""Maps as polynomials in a parameter of the line, through a few nodes at which they are tracked."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from ..numerics import fourier, rotations
from .basis import Recipe
from .sections import Sections, one_turn_maps

_NUMBERS_IN_CACHE = 1_000_000


class Node(NamedTuple):
    """What is tracked at one value of the parameter. `orbit` is a torus's harmonics (6, *grid), or
    the coefficients (3, terms, 1, 1) of an orbit map."""

    method: str
    tunes: np.ndarray
    orbit: np.ndarray
    sections: Sections


class MapsAlongParameter:
    """The polynomials through the `nodes`, which stand at the rising `places`."""

    def __init__(self, places: np.ndarray, nodes: Sequence[Node]) -> None:
        self.places, self.method = places, nodes[0].method
        gaps = (places[:, None] - places) / (np.ptp(places) / 4 or 1) + np.eye(len(places))
        self._barycentric = 1 / gaps.prod(axis=1)
        self._tunes = np.unwrap([node.tunes for node in nodes], period=1, axis=0)
        grid = tuple(np.max([node.orbit.shape[1:] for node in nodes], axis=0))
        self._orbit = np.array([fourier.resized(node.orbit, grid) for node in nodes])

        closed_orbit = np.array([node.sections.closed_orbit for node in nodes])
        signs = rotations.continuing_signs(np.moveaxis(closed_orbit, -1, 0))
        self._closed_orbit = closed_orbit * signs[..., None]
        shape = np.max([node.sections.series.shape for node in nodes], axis=0)
        self._series, self.terms = np.zeros((len(nodes), *shape)), tuple(shape[1:-1].tolist())
        for padded, node in zip(self._series, nodes, strict=True):
            padded[tuple(map(slice, node.sections.series.shape))] = node.sections.series

    def of_sections(self, sections: slice) -> "MapsAlongParameter":
        """The same tori, with the spin maps of only a part of the turn."""
        part = copy(self)
        vars(part).update(
            _closed_orbit=self._closed_orbit[:, sections], _series=self._series[:, sections]
        )
        return part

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

    def orbits(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights(values), self._orbit, axes=1)

    def spin_maps(
        self,
        values: np.ndarray,
        variables: np.ndarray,
        recipe: Recipe,
        rotators: dict[int, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The one-turn maps at these `values`, as from `one_turn_maps`.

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
            own = variables[part] if variables.ndim == 3 else variables
            parts.append(one_turn_maps(closed_orbit, series, own, recipe))
        on_orbit, maps = zip(*parts, strict=True)
        return np.concatenate(on_orbit, axis=1), np.concatenate(maps, axis=1)
