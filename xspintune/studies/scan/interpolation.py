"""Solving a path of a scan on maps that are tracked at a few of its points, and interpolated.

Nodes are added one by one, each where the polynomial through the others is least bound (Leja's
order), until tracking between the nodes agrees with it. A range in which that does not happen, or
in which a node has no optics or no torus, is split in two. No range reaches across a corner or a
pulse of the line's expressions, since the nodes and the checks could all miss that.

A node holds one torus. But a torus has a pole wherever its tunes cross an orbital resonance, so
near one a node holds the maps of a region around the torus, which stay smooth.
"""

from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import count

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...maps.along_parameter import MapsAlongParameter, Node
from ...numerics import effort
from ...numerics.resonance_names import harmonics_up_to, wrapped
from ..long_runs.point_rows import Rows
from . import bulk_rows
from .path_settings import PathSettings
from .paths import Path
from .plan import Plan
from .region_nodes import RegionNodes
from .torus_nodes import TorusNodes

_MOST_NODES = 40
_FEWEST_VALUES = 8  # in a part of a split range; fewer are as well solved one by one
_FEWEST_FOR_REGIONS = 48  # values, since a node with a region costs more than a point's own solve
_EDGE_PARTS = 32
_POLE_ORDER = 6  # of the harmonics of a torus; higher resonances are too weak to matter
_TUNE_NOISE = 1e-6
_N_CHECKS = 3  # gaps between nodes. A kink in any gap spoils the polynomial in all of them
_ALLOWED, _BESIDE = 0.5, 1.5  # of tol, for a check; and how much more the error may be beside it
_STALL_NODES, _STALL_ERROR = 6, 1e-5  # so many nodes gain a factor of 3 once errors are this small
_LINEAR_TUNE_ERROR = 1e-7  # for a mode without action, whose tune is only reported

Nodes = TorusNodes | RegionNodes
Stretch = tuple[Nodes, MapsAlongParameter, np.ndarray, np.ndarray]  # with errors and members


class PathSolver:
    """Gives the rows of the points of `path` that interpolation serves."""

    def __init__(self, line: xt.Line, plan: Plan, path: Path) -> None:
        self.settings, self.path, self.options = PathSettings(line, plan, path), path, plan.options
        # A place is an index into `values`, with the members from `firsts` to `lasts`.
        self.values, self.firsts = np.unique(path.values, return_index=True)
        self.lasts = np.append(self.firsts[1:], len(path.indices)) - 1
        self._fewest = min(_FEWEST_VALUES, len(self.values))
        self.limit = effort.Limit(len(line.element_names), plan.options.max_effort)
        self.tori = TorusNodes(self.settings)
        self._found: list[Stretch] = []
        self._ahead: Iterator[Stretch] | None = None

    def rows(self, part: range, done: Container[int]) -> Iterator[Rows]:
        """Of the members in `part`, in blocks. Those that are all `done` already are left out.

        The stretches are always found from the path's start, so every worker finds the same.
        """
        self._ahead = self._ahead or self.stretches(done)
        for place in count():
            if place == len(self._found):
                if (stretch := next(self._ahead, None)) is None:
                    return
                self._found.append(stretch)
            kind, maps, errors, members = self._found[place]
            if (own := members[(members >= part.start) & (members < part.stop)]).size:
                yield from self._rows_on(kind, maps, errors, own, done)
            if members[-1] >= part.stop - 1:
                return

    def stretches(self, done: Container[int] = ()) -> Iterator[Stretch]:
        """The ranges in which tracking agrees with the maps, in rising order."""
        runs = self.settings.smooth_runs(self.firsts)
        ranges = [(first, last) for first, last in runs if last - first + 1 >= self._fewest][::-1]
        while ranges:
            first, last = ranges.pop()
            members = np.arange(self.firsts[first], self.lasts[last] + 1)
            if all(index in done for index in self.path.indices[members].tolist()):
                continue
            kind = self._kind_of_nodes(first, last)
            if kind and (found := self._interpolated(kind, first, last)):
                yield kind, *found, members
            elif last - first + 1 >= 2 * _FEWEST_VALUES:
                middle = self._place_to_split(first, last)
                ranges += [(middle + 1, last), (first, middle)]

    def _place_to_split(self, first: int, last: int) -> int:
        """Near an end without a torus, since the rest may be whole. Otherwise in the middle."""
        edge = max((last - first) // _EDGE_PARTS, _FEWEST_VALUES - 1)
        if not self.tori.nodes.get(first, True):
            return first + edge
        return last - edge - 1 if not self.tori.nodes.get(last, True) else (first + last) // 2

    def _kind_of_nodes(self, first: int, last: int) -> Nodes | None:
        """By the tori at both ends and in the middle. None if one of those is missing."""
        places, tori = (first, (first + last) // 2, last), []
        for place in places:
            if (node := self._node(self.tori, place)) is None:
                return None
            tori.append(node)
        excited = self.settings.excited
        # Only these tori are found in bulk; see `shared_fit`.
        is_plain = self.options.torus == "nonlinear" and excited[:2].any() != excited[2]
        if not (is_plain and last - first >= _FEWEST_FOR_REGIONS and _nears_a_pole(tori, excited)):
            return self.tori
        with suppress(SpinError):
            regions = RegionNodes(self.settings, self.firsts[list(places)], tori)
            if all(self._node(regions, place) for place in places):
                return regions
        return None

    def _node(self, kind: Nodes, place: int, maps: MapsAlongParameter | None = None) -> Node | None:
        if place not in kind.nodes:
            try:
                with effort.limited(self.limit):
                    kind.nodes[place] = kind.tracked(self.firsts[place], maps)
            except SpinError:  # the point's own solve will give the reason
                kind.nodes[place] = None
        return kind.nodes[place]

    def _interpolated(
        self, kind: Nodes, first: int, last: int
    ) -> tuple[MapsAlongParameter, np.ndarray] | None:
        """The maps between two places, with the errors of tori and maps, if tracking agrees."""
        misses: list[float] = []
        while True:
            places = sorted(place for place in kind.nodes if first <= place <= last)
            nodes = [node for place in places if (node := kind.nodes[place])]
            if len(nodes) < len(places) or len({node.method for node in nodes}) > 1:
                return None
            maps, worst = MapsAlongParameter(self.values[places], nodes), np.zeros(2)
            for place in self._places_to_check(places):
                worst = np.maximum(worst, self._miss(kind, maps, self.lasts[place]))
                if not worst.max() <= _ALLOWED * self.options.tol:
                    break
            else:
                return maps, _BESIDE * worst
            misses.append(worst.max())
            if place in kind.nodes or len(places) >= _MOST_NODES or _has_stalled(misses):
                return None
            self._node(kind, place, maps)

    def _places_to_check(self, places: list[int]) -> list[int]:
        """The least bound place first, and then those of a few gaps across the range."""
        values = self.values[places[0] : places[-1] + 1]
        with np.errstate(divide="ignore"):
            freedom = np.log(np.abs(values[:, None] - self.values[places])).sum(axis=1)
        gaps = np.split(np.arange(len(values)), np.subtract(places[1:], places[0]))
        peaks = [gap[np.argmax(freedom[gap])] for gap in gaps if len(gap) > 1]
        spread = peaks[:: max(1, (len(peaks) - 1) // (_N_CHECKS - 1))][:_N_CHECKS]
        # If all values are nodes, one is checked all the same, for its rotators.
        chosen = [max(peaks, key=freedom.__getitem__, default=0), *spread]
        return [places[0] + int(peak) for peak in dict.fromkeys(chosen)]

    def _miss(self, kind: Nodes, maps: MapsAlongParameter, member: int) -> np.ndarray:
        """How far the orbit's and the spin's maps are from tracking at a `member` of the path."""
        try:
            with self.settings.ring_at(member) as ring:
                misses = np.array(kind.misses(ring, maps, member))
        except SpinError:
            return np.full(2, np.inf)
        drifts = np.abs(wrapped(maps.tunes(self.path.values[[member]])[:, 0] - ring.tunes))
        drift = drifts[~self.settings.excited].max(initial=0)
        if drift > max(self.options.tol, _LINEAR_TUNE_ERROR):
            misses[0] = max(misses[0], drift)
        return misses if ring.method == maps.method else np.full(2, np.inf)

    def _rows_on(
        self,
        kind: Nodes,
        maps: MapsAlongParameter,
        errors: np.ndarray,
        members: np.ndarray,
        done: Container[int],
    ) -> Iterator[Rows]:
        for block in bulk_rows.blocks(members, self.settings.excited):
            block = block[self.settings.lie_on_path(maps, block, isinstance(kind, TorusNodes))]
            if not all(index in done for index in self.path.indices[block].tolist()):
                with suppress(SpinError):  # a rotator without an axis, which gets its reason alone
                    yield bulk_rows.rows_of(
                        kind.points(maps, errors, block), self.options, self.limit
                    )


def _nears_a_pole(tori: list[Node], excited: np.ndarray) -> bool:
    """Whether some m·Q − Q_j comes nearer to an integer than half of how far it moves."""
    tunes = np.unwrap([node.tunes for node in tori], period=1, axis=0).T
    numbers = harmonics_up_to(_POLE_ORDER, excited)[1:]
    gaps = (numbers @ tunes)[:, None] - tunes
    reach = np.ptp(gaps, axis=-1) / 2
    is_near = np.floor(gaps.min(axis=-1) - reach) != np.floor(gaps.max(axis=-1) + reach)
    return bool((is_near & (reach > _TUNE_NOISE)).any())


def _has_stalled(misses: list[float]) -> bool:
    """Large misses say nothing: they last until the nodes resolve the precession."""
    earlier, recent = misses[:-_STALL_NODES], misses[-_STALL_NODES:]
    return bool(earlier) and min(earlier) < min(_STALL_ERROR, 3 * min(recent))
