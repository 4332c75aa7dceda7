"""The linear motion along a ramp, as frames that change smoothly.

A frame need not be the exact closed orbit and normal form, since the fitted maps hold the rest.
But it has to be smooth and symplectic, and near enough for the particles to stay in the region.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...torus.normal_form import Optics
from ...torus.smooth_optics import SmoothOptics, lagrange_weights
from .schedule import Schedule


class Frame(NamedTuple):
    optics: Optics
    tunes: np.ndarray

    def continuing(self, earlier: "Frame") -> "Frame":
        """With the labels and whole tunes of its modes nearest to the `earlier` ones."""
        optics, tunes = self
        if np.linalg.det(self._seen_from(earlier)[:2, :2]) < 0.5:
            optics = replace(optics, w_matrix=optics.w_matrix[:, [2, 3, 0, 1, 4, 5]])
            tunes = tunes[[1, 0, 2]]
        return Frame(optics, tunes + np.round(earlier.tunes - tunes))

    def with_phases_of(self, other: "Frame") -> "Frame":
        """Twiss counts each phase from a coordinate, which under coupling may hold none of it."""
        change, w_matrix = self._seen_from(other), self.optics.w_matrix.copy()
        for pair in (np.s_[k : k + 2] for k in range(0, len(change), 2)):
            (a, b), (c, d) = change[pair, pair]
            cos, sin = np.cos(angle := np.arctan2(b - c, a + d)), np.sin(angle)
            w_matrix[:, pair] = w_matrix[:, pair] @ [[cos, -sin], [sin, cos]]
        return Frame(replace(self.optics, w_matrix=w_matrix), self.tunes)

    def _seen_from(self, other: "Frame") -> np.ndarray:
        block = np.s_[: 2 * self.optics.n_modes, : 2 * self.optics.n_modes]
        return np.linalg.solve(other.optics.w_matrix[block], self.optics.w_matrix[block])


@dataclass(frozen=True, eq=False)
class Span:
    """The places from `first` to `last`, along which the settings move in one direction.

    Its parameter x runs from 0 to 1, evenly in the root of the energy: much diverges towards zero
    energy, and the root moves that away.
    """

    schedule: Schedule
    first: float
    last: float

    @cached_property
    def _course(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows in the span, and their x."""
        inner = np.arange(np.floor(self.first) + 1, self.last)
        places = np.array([self.first, *inner, self.last])
        return places, self.schedule.shares(places)

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.sqrt(np.abs(self.schedule.settings([self.first, self.last])[0]))

    def place(self, x: float) -> float:
        (places, shares), (a, b) = self._course, self._roots
        share = x * (2 * a + (b - a) * x) / (a + b)
        return self.last if x == 1 else float(np.interp(share, shares, places))

    def x(self, places: np.ndarray) -> np.ndarray:
        shares, (a, b) = np.interp(places, *self._course), self._roots
        return shares * (a + b) / (a + np.sqrt(a**2 + shares * (b**2 - a**2)))

    def row(self, place: float) -> int:
        """The row at which the step of the table starts that holds this place of the span."""
        return int(min(place, np.ceil(self.last) - 1))

    def halves(self) -> tuple["Span", "Span"]:
        """They meet at a row if there is one inside, since the ramp's rate jumps there."""
        middle, inner = self.place(0.5), self._course[0][1:-1]
        if inner.size:
            middle = float(inner[np.argmin(np.abs(inner - middle))])
        return replace(self, last=middle), replace(self, first=middle)


class SmoothFrames:
    """Polynomials through the `frames` at the values `nodes` of the span's x."""

    def __init__(self, span: Span, nodes: np.ndarray, frames: list[Frame]) -> None:
        self.span, self._optics = span, SmoothOptics(nodes, [frame.optics for frame in frames])
        self._tunes = np.array([frame.tunes for frame in frames])

    def arrays(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The closed orbits, W and the tunes, with the places on their first axis."""
        x = self.span.x(places)
        return *self._optics.arrays(x), lagrange_weights(self._optics.nodes, x) @ self._tunes

    def at(self, place: float) -> Frame:
        orbit, w_matrix, tunes = (each[0] for each in self.arrays(np.array([place])))
        return Frame(Optics(orbit, w_matrix, self._optics.method), tunes)
