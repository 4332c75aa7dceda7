"""Solving a path of a scan on maps that are tracked at a few of its points, and interpolated.

Nodes are added one by one, each where the polynomial through the others is least bound (Leja's
order), until tracking between the nodes agrees with it. A range in which that does not happen, or
in which a node has no optics or no torus, is split in two.
"""

from collections import defaultdict
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError
from ...field.closed_orbit import ring_for
from ...field.options import Options
from ...lines.settings import line_set_to
from ...maps.along_parameter import MapsAlongParameter, Node
from ...maps.sections import section_ends, tracked_sections
from ...numerics import fourier, rotations
from ...torus.invariant import TorusFinder
from ...torus.normal_form import Ring
from ...torus.torus import Torus, actions_of, error_scales
from ...tracking.turn import Turn
from . import bulk_rows
from .paths import Path, rotators_by_variable
from .plan import Plan
from .rows import Rows

_MOST_NODES = 40
_FEWEST_VALUES = 8  # in a part of a split range; fewer are as well solved one by one
_N_CHECKS = 3  # gaps between nodes. A kink in any gap spoils the polynomial in all of them
_ALLOWED = 0.5  # of tol, for a check; the largest error may lie beside it, so it counts 1.5 times
_STALL_NODES, _STALL_ERROR = 6, 1e-5  # so many nodes gain a factor of 3 once errors are this small
_SAME_SETTING = 1e-13  # relative; a spin tune moves by G·γ times that of the energy
_LINEAR_TUNE_ERROR = 1e-7  # for a mode without action, whose tune is only reported
_FIRST_TERMS = 7
_NEAR_POLE, _CROWDED = 0.05, 0.005  # of the range


class _Miss(NamedTuple):
    """How far the polynomials are from tracking, as in the errors of a field."""

    torus: float
    maps: float


class PathSolver:
    """Gives the rows of the points of `path` that interpolation serves."""

    def __init__(self, line: xt.Line, plan: Plan, path: Path) -> None:
        self.line, self.plan, self.path, self.tol = line, plan, path, plan.options.tol
        self.values, self.firsts = np.unique(path.values, return_index=True)
        self.lasts = np.append(self.firsts[1:], len(path.indices)) - 1
        self.excited = plan.actions[path.indices[0]] > 0
        self.terms = tuple(np.where(self.excited, _FIRST_TERMS, 1).tolist())
        self.nodes: dict[int, Node | None] = {}  # by the place of their value; None has failed
        self._last: tuple[int, Ring] | None = None

        self.rotator_variables = rotators_by_variable(line, plan.variables)
        names = set().union(*self.rotator_variables.values())
        rotators = {id(_xtrack.element_dict(line)[name]) for name in names}
        elements = [_xtrack.resolved(line, name) for name in line.element_names]
        start = Turn(line, plan.options.at).start
        places = [index for index, element in enumerate(elements) if id(element) in rotators]
        distances = (np.array(places, dtype=int) - start) % len(elements)
        self.ends = section_ends(len(elements), distances)
        sections = np.searchsorted(self.ends, distances).tolist()
        self.rotators = {k: elements[index] for k, index in zip(sections, places, strict=True)}

    def rows(self, done: Container[int]) -> Iterator[Rows]:
        """In blocks. Those that are all `done` already are left out."""
        ranges = [(0, len(self.values) - 1)]
        while ranges:
            first, last = ranges.pop()
            members = np.arange(self.firsts[first], self.lasts[last] + 1)
            if all(index in done for index in self.path.indices[members].tolist()):
                continue
            if found := self._interpolated(first, last):
                maps, miss, served = found
                members = members[np.isin(self.path.values[members], self.values[served])]
                yield from self._rows_on(maps, miss, members, done)
            elif last - first + 1 >= 2 * _FEWEST_VALUES:
                middle = (first + last) // 2
                ranges += [(middle + 1, last), (first, middle)]

    def _interpolated(
        self, first: int, last: int
    ) -> tuple[MapsAlongParameter, _Miss, np.ndarray] | None:
        """The maps between two places, and the places that they serve, if tracking agrees."""
        if not all(map(self._add_node, (first, last, (first + last) // 2))):
            return None
        misses: dict[int, list[float]] = defaultdict(list)  # each further pole is a new start
        while True:
            nodes = {
                k: node for k, node in sorted(self.nodes.items()) if node and first <= k <= last
            }
            if len({node.method for node in nodes.values()}) > 1:
                return None
            maps = MapsAlongParameter(self.values[list(nodes)], list(nodes.values()), self.tol)
            if (served := self._served(maps, first, last)) is None:
                return None
            worst = _Miss(maps.neglected_drive, 0.0)
            for place in self._places_to_check(maps, served):
                worst = _Miss(*np.maximum(worst, self._miss(maps, self.lasts[place])))
                if not max(worst) <= _ALLOWED * self.tol:
                    break
            else:
                return maps, worst, served
            (alike := misses[len(maps.poles)]).append(max(worst))
            if place in self.nodes or len(nodes) >= _MOST_NODES or _has_stalled(alike):
                return None
            if self._is_crowded(maps, place):
                self.nodes[place] = None
            else:
                self._add_node(place, maps.node_at(self.values[place]))

    def _is_crowded(self, maps: MapsAlongParameter, place: int) -> bool:
        """Whether there are as many nodes right beside `place` as poles. A torus so near a
        resonance is noisy, and one more node would spread that noise over the whole range."""
        reach = _CROWDED * np.ptp(maps.places)
        poles, nodes = (np.abs(to - self.values[place]) < reach for to in (maps.poles, maps.places))
        return bool(0 < poles.sum() <= nodes.sum())

    def _served(self, maps: MapsAlongParameter, first: int, last: int) -> np.ndarray | None:
        """The places in the range, less the surroundings of each pole at which a node has failed.
        None if one has failed elsewhere."""
        places = np.arange(first, last + 1)
        for failed in (k for k, node in self.nodes.items() if first <= k <= last and not node):
            distances = np.abs(maps.poles - self.values[failed])
            if not distances.min(initial=np.inf) < _NEAR_POLE * np.ptp(maps.places):
                return None
            from_pole = np.abs(self.values[places] - maps.poles[distances.argmin()])
            places = places[from_pole > 2 * distances.min()]
        return places

    def _places_to_check(self, maps: MapsAlongParameter, places: np.ndarray) -> list[int]:
        """The least bound place first. Then those of a few more gaps, and of all beside a pole."""
        freedom = maps.freedom(self.values[places])
        gap_of = np.searchsorted(maps.places, self.values[places])
        gaps = np.split(np.arange(len(places)), np.flatnonzero(np.diff(gap_of)) + 1)
        peaks = [gap[np.argmax(freedom[gap])] for gap in gaps if freedom[gap].max() > -np.inf]
        if not peaks:  # all are nodes, which leaves the rotators to check
            return [places[0]]
        at_poles = np.searchsorted(maps.places, maps.poles)[:, None] + [-1, 0, 1]
        spread = peaks[:: max(1, (len(peaks) - 1) // (_N_CHECKS - 1))][:_N_CHECKS]
        chosen = [max(peaks, key=freedom.__getitem__), *spread]
        chosen += [peak for peak in peaks if gap_of[peak] in at_poles]
        return places[list(dict.fromkeys(chosen))].tolist()

    @contextmanager
    def _ring_at(self, member: int) -> Iterator[tuple[Ring, Options, np.ndarray]]:
        index = self.path.indices[member]
        with self.plan.applied(self.line, index) as options:
            if self._last is None or self._last[0] != self.path.values[member]:
                # Only in 4D can the optics stay the same while the energy changes.
                like = self._last[1] if self._last and self._last[1].method == "4d" else None
                ring = ring_for(self.line, options, like)
                self._last = self.path.values[member], ring
            ring = self._last[1].with_tune_shifts(self.plan.tune_shifts[index])
            yield ring, options, self.plan.actions[index]

    def _add_node(self, place: int, guess: Node | None = None) -> bool:
        if place not in self.nodes:
            try:
                self.nodes[place] = self._tracked_node(self.firsts[place], guess)
            except SpinError:  # the point's own solve will give the reason
                self.nodes[place] = None
        return self.nodes[place] is not None

    def _tracked_node(self, member: int, guess: Node | None) -> Node | None:
        with self._ring_at(member) as (ring, options, actions):
            if actions[2] and ring.method == "4d":
                return None
            torus = Torus.linear(actions, ring.tunes)
            if options.torus == "nonlinear":
                # Interpolation magnifies the errors of the nodes a few times.
                finder = TorusFinder(ring.orbit_map, ring.tunes, ring.noise, self.tol / 4)
                torus = finder.find(actions, guess.torus(ring, actions) if guess else None)
            if torus.error > _ALLOWED * self.tol:
                return None
            sections = tracked_sections(ring, torus, self.ends, self.terms, self.tol / 10)
        if sections is None:
            return None
        self.terms = sections.series.shape[1:4]
        return Node.of(ring, torus, sections)

    def _miss(self, maps: MapsAlongParameter, member: int) -> _Miss:
        """Tracks samples of the interpolated torus, at the setting of a `member` of the path."""
        angles, values = fourier.off_grid_angles(3)[:, 1:], self.path.values[[member]]
        node = maps.node_at(values[0])
        try:
            with self._ring_at(member) as (ring, options, actions):
                torus, is_linear = node.torus(ring, actions), options.torus == "linear"
                starts = (Torus.linear(actions, ring.tunes) if is_linear else torus).at(angles)
                ends, tracked = ring.turn.orbit_and_spin(ring.optics.coordinates(starts))
            fitted = maps.spin_maps(values, angles, self._rotations(np.array([member])))[1][:, 0]
        except SpinError:
            return _Miss(np.inf, np.inf)
        tune_misses = np.abs((torus.tunes - ring.tunes + 0.5) % 1 - 0.5)
        off_torus = 0.0
        if is_linear:
            off_torus = 2 * np.pi * tune_misses[self.excited].max(initial=0)
        elif self.excited.any():
            ahead = torus.at(angles + 2 * np.pi * torus.tunes[:, None])
            amplitudes = np.sqrt(2 * np.abs([actions_of(torus.harmonics), actions]))
            misses = np.c_[np.abs(ring.optics.modes(ends) - ahead), np.ptp(amplitudes, axis=0)]
            off_torus = (misses / error_scales(actions, ring.noise)[:, None]).max()
        if (drift := tune_misses[~self.excited].max(initial=0)) > max(self.tol, _LINEAR_TUNE_ERROR):
            off_torus = max(off_torus, drift)
        if ring.method != node.method:
            off_torus = np.inf
        return _Miss(float(off_torus), float(rotations.distance(fitted, tracked).max()))

    def _rotations(self, members: np.ndarray) -> dict[int, np.ndarray]:
        """The quaternions (members, 4) of the rotators that the scan moves, by their section."""
        if not self.rotators:
            return {}
        # A rotator's expressions may read the other scanned variables too.
        names = self.plan.variables
        columns = [self.plan.names.index(name) for name in names]
        settings = self.plan.settings[np.ix_(self.path.indices[members], columns)]
        distinct, which = np.unique(settings, axis=0, return_inverse=True)
        fields = []
        for setting in distinct.tolist():
            with line_set_to(self.line, dict(zip(names, setting, strict=True))):
                fields.append([(*each.axis, each.angle) for each in self.rotators.values()])
        *axes, angles = np.array(fields)[which.ravel()].T
        quaternions = rotations.from_vector(np.array(axes) * angles).transpose(1, 2, 0)
        return dict(zip(self.rotators, quaternions, strict=True))

    def _rows_on(
        self, maps: MapsAlongParameter, miss: _Miss, members: np.ndarray, done: Container[int]
    ) -> Iterator[Rows]:
        size = bulk_rows.block_size(self.excited)
        for block in np.split(members, range(size, len(members), size)):
            block = block[self._lie_on_path(maps, block)]
            if not all(index in done for index in self.path.indices[block].tolist()):
                try:
                    yield bulk_rows.rows_of(self._points(maps, miss, block), self.plan.options)
                except SpinError:  # a rotator without an axis, which gets its reason alone
                    continue

    def _lie_on_path(self, maps: MapsAlongParameter, members: np.ndarray) -> np.ndarray:
        """Whether the points' actions and other settings are those that the nodes interpolate."""
        plan, indices = self.plan, self.path.indices[members]
        of_nodes = self.path.indices[np.searchsorted(self.path.values, maps.places)]
        weights = maps.weights(self.path.values[members])
        smooth = [name not in self.rotator_variables for name in plan.names]

        def follows(columns: np.ndarray, of_columns: np.ndarray, rtol: float) -> np.ndarray:
            misses = np.abs(weights @ of_columns - columns)
            return (misses <= rtol * np.abs(of_columns).max(axis=0)).all(axis=1)

        settings = (plan.settings[rows][:, smooth] for rows in (indices, of_nodes))
        amplitudes = (np.sqrt(plan.actions[rows]) for rows in (indices, of_nodes))
        return follows(*settings, _SAME_SETTING) & follows(*amplitudes, self.tol)  # type: ignore[call-arg]

    def _points(
        self, maps: MapsAlongParameter, miss: _Miss, members: np.ndarray
    ) -> bulk_rows.Points:
        values, rotators = self.path.values[members], self._rotations(members)

        def spin_maps(chosen: np.ndarray, shape: fourier.Shape) -> tuple[np.ndarray, np.ndarray]:
            own = {section: quaternions[chosen] for section, quaternions in rotators.items()}
            angles = fourier.grid_angles(shape).reshape(3, -1)
            on_orbit, on_grid = maps.spin_maps(values[chosen], angles, own)
            return on_orbit, on_grid.reshape(4, -1, *shape)

        errors = np.outer(miss, np.full(len(members), 1.5))
        indices, tunes = self.path.indices[members], maps.tunes(values)
        return bulk_rows.Points(indices, self.excited, tunes, *errors, spin_maps, "interpolated")  # type: ignore[call-arg]


def _has_stalled(misses: list[float]) -> bool:
    """Large misses say nothing: they last until the nodes resolve the precession."""
    earlier, recent = misses[:-_STALL_NODES], misses[-_STALL_NODES:]
    return bool(earlier) and min(earlier) < min(_STALL_ERROR, 3 * min(recent))
