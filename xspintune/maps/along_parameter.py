"""One torus and its spin maps along a parameter of the line, interpolated between a few nodes.

The interpolants are polynomials, except that a torus has a pole wherever its tunes cross an orbital
resonance. Those poles are known from the tunes, and go into a common denominator.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..numerics import fourier
from ..torus.normal_form import Ring
from ..torus.torus import Torus, error_scales
from .sections import Sections, one_turn_maps

_NUMBERS_IN_CACHE = 1_000_000
_POLE_REACH = 0.5  # of the range; a polynomial follows a pole that lies further outside
_SAME_POLE = 1e-3  # of the range: several harmonics grow at one resonance
_WEAK_DRIVE = 0.02  # of tol. Ignoring a resonance leaves the torus off by a few times its drive
# A large harmonic also drives its square and its cube, and shows the error of the pole's place.
_STRONG_DRIVE, _STRONG_ORDER = 10, 3
_FREE_DEGREES = 3  # of the numerator, beyond those that the poles take


class Node(NamedTuple):
    """What is tracked at one value of the parameter.

    `coordinates` (6, *grid) are the torus's harmonics in x, px, y, py, zeta and pzeta. Those of its
    modes would carry the noise of twiss's search for the closed orbit from node to node.
    `drives` (3, *grid) is how much a turn adds to each of the latter, relative to the amplitude.
    """

    method: str
    tunes: np.ndarray
    coordinates: np.ndarray
    sections: Sections
    drives: np.ndarray = np.zeros((3, 1, 1, 1))

    @classmethod
    def of(cls, ring: Ring, torus: Torus, sections: Sections) -> "Node":
        shape = torus.harmonics.shape[1:]
        coordinates = ring.optics.coordinates(torus.on_grid(shape).reshape(3, -1))
        harmonics = fourier.analyze(coordinates.reshape(6, *shape))
        scales = error_scales(torus.actions, ring.noise)[:, None, None, None]
        advances = 2 * np.pi * torus.tunes
        gaps = fourier.phase_factors(shape, advances) - np.exp(1j * advances)[:, None, None, None]
        drives = np.abs(torus.harmonics * gaps) / scales
        return cls(ring.method, torus.tunes, harmonics, sections, drives)

    def torus(self, ring: Ring, actions: np.ndarray) -> Torus:
        shape = self.coordinates.shape[1:]
        modes = ring.optics.modes(fourier.synthesize(self.coordinates).real.reshape(6, -1))
        return Torus(actions, self.tunes, fourier.analyze(modes.reshape(3, *shape)))


class MapsAlongParameter:
    """The interpolants through the `nodes`, which stand at the rising `places`.

    `poles` has those that matter at `tol`, each as often as its order. `neglected_drive` is
    the error of the torus at the strongest resonance in the range that has no pole.
    """

    def __init__(self, places: np.ndarray, nodes: Sequence[Node], tol: float) -> None:
        self.places, self.method = places, nodes[0].method
        gaps = (places[:, None] - places) / (np.ptp(places) / 4 or 1) + np.eye(len(places))
        self._barycentric = 1 / gaps.prod(axis=1)
        self._tunes = np.unwrap([node.tunes for node in nodes], period=1, axis=0)
        grid = tuple(np.max([node.coordinates.shape[1:] for node in nodes], axis=0))
        self._coordinates = np.array([fourier.resized(node.coordinates, grid) for node in nodes])

        drives = [fourier.resized(node.drives, grid).real for node in nodes]
        self.poles, self.neglected_drive = self._poles(np.max(drives, axis=0), tol)
        self._barycentric *= ((places[:, None] - self.poles) / (np.ptp(places) or 1)).prod(axis=1)

        # Tracking leaves the sign of each quaternion open.
        closed_orbit = np.array([node.sections.closed_orbit for node in nodes])
        flips = np.where((closed_orbit[1:] * closed_orbit[:-1]).sum(axis=2) < 0, -1, 1)
        closed_orbit[1:] *= np.cumprod(flips, axis=0)[..., None]
        self._closed_orbit = closed_orbit
        shape = np.max([node.sections.series.shape for node in nodes], axis=0)
        self._series = np.zeros((len(nodes), *shape))
        for padded, node in zip(self._series, nodes, strict=True):
            padded[tuple(map(slice, node.sections.series.shape))] = node.sections.series

    def _poles(self, drives: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
        """Where a harmonic m of mode j has m·Q − Q_j = integer, the most strongly driven first.
        And the largest drive of those in the range that are left out."""
        span, count = np.ptp(self.places), len(self.places) - _FREE_DEGREES
        if not span:
            return np.zeros(0), 0.0
        inside = np.linspace(self.places[0], self.places[-1], 2001)
        # A spline, since nodes that gather at the poles would make a polynomial swing.
        tunes = CubicSpline(self.places, self._tunes)(inside)
        # Outside the range the tunes go on in straight lines.
        values = np.r_[inside[0] - _POLE_REACH * span, inside, inside[-1] + _POLE_REACH * span]
        ends = tunes[[0, -1]] + (tunes[[0, -1]] - tunes[[100, -101]]) * 20 * _POLE_REACH
        tunes = np.vstack([ends[0], tunes, ends[1]])
        numbers = [m.ravel() for m in fourier.harmonic_numbers(drives.shape[1:])]
        drives[:, 0, 0, 0] = neglected = 0.0
        poles: list[float] = []
        for flat in np.argsort(-drives.ravel())[: np.count_nonzero(drives > _WEAK_DRIVE * tol)]:
            mode, *place = harmonic = np.unravel_index(flat, drives.shape)
            sums = tunes @ [m[k] for m, k in zip(numbers, place, strict=True)] - tunes[:, mode]
            for k in np.flatnonzero(np.diff(np.floor(sums))):
                share = (np.floor(sums[k : k + 2]).max() - sums[k]) / (sums[k + 1] - sums[k])
                pole = values[k] + share * (values[k + 1] - values[k])
                if any(abs(pole - other) < _SAME_POLE * span for other in poles):
                    continue
                order = _STRONG_ORDER if drives[harmonic] > _STRONG_DRIVE * tol else 1
                if len(poles) + order <= count:
                    poles += order * [pole]
                elif self.places[0] <= pole <= self.places[-1]:
                    neglected = max(neglected, float(drives[harmonic]))
        return np.array(poles), neglected

    def freedom(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of how little the nodes bind the interpolants at these `values`."""
        with np.errstate(divide="ignore"):
            to_nodes, to_poles = (np.abs(values[:, None] - to) for to in (self.places, self.poles))
            return np.log(to_nodes).sum(axis=1) - np.log(to_poles + 1e-300).sum(axis=1)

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
