"""Solving the points of a radiative scan, here or on an executor."""

from collections.abc import Callable, Container, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...lines.drive import Drive
from ...lines.settings import ENERGIES, line_set_to, momenta_at
from ...lines.smooth_parts import smooth_parts
from ...numerics import effort
from ...numerics.threads import single_threaded_blas
from ..long_runs.parcel import Parcel
from ..long_runs.point_rows import Row, Rows
from ..long_runs.workers import Workers
from ..scan.plan import Plan, runs_of
from . import model_interpolation as interpolation
from .beam_field.integrator import Accuracy
from .equilibrium import Equilibrium, RadiativePolarization, closed_orbit_spin_of
from .model_interpolation import ModelsAlongParameter, Node
from .rising_levels import solved
from .turn_model.linear_theory import constants_of
from .turn_model.tracked_model import LEVELS, RadiatingRing

TUNES = ("closed_orbit_spin_tune", "qx", "qy", "qzeta")
RESULT_COLUMNS = (*(field.name for field in fields(RadiativePolarization)), *TUNES)
_POINTS_A_TASK = 4  # each takes about a second, and a task carries the models
_ON_A_CORNER = 1e-13  # of the parameter
_MOST_POOR = 0.1  # the share of a range's points at which the interpolation may miss


class Job(NamedTuple):
    """What all points share. The `sizes` are from `checked_sizes`."""

    plan: Plan
    sizes: dict[str, float | None]
    accuracy: Accuracy


class Solver:
    """Points that differ only in the parameter with the most values share their tracked models.

    The ranges depend on the plan alone, so an executor does not change a row.
    """

    def __init__(self, line: xt.Line, job: Job, workers: Workers) -> None:
        self.line, self.job, self.workers = line, job, workers

    def missing_rows(self, done: Container[int]) -> Generator[Rows, None, None]:
        settings, names = self.job.plan.settings, self.job.plan.names
        self._done, self._single = done, list[tuple[int, int]]()
        if names:
            column = int(np.argmax([len(set(values)) for values in settings.T]))
            self._name, self._values = names[column], settings[:, column]
            paths: dict[bytes, list[int]] = {}
            for index in np.argsort(self._values, kind="stable").tolist():
                paths.setdefault(np.delete(settings[index], column).tobytes(), []).append(index)
            for path in paths.values():
                for run in self._smooth_runs(path):
                    yield from self._along(run, LEVELS[0])
        else:
            self._single.append((0, LEVELS[0]))
        single = [each for each in self._single if each[0] not in done]
        with closing(self._results(_single_row, single)) as rows:
            yield from ({single[number][0]: row} for number, row in rows)

    def _smooth_runs(self, indices: list[int]) -> list[list[int]]:
        """It cuts a path where the line's expressions have a corner or a pulse."""
        plan, values = self.job.plan, self._values[indices]
        if self._name in ENERGIES or values[0] == values[-1]:
            return [indices]
        ends = plan.values_of(plan.variables, [indices[0], indices[-1]])
        parts = smooth_parts(Drive(self.line, ends), values[[0, -1]], ends, np.inf)
        # A point on a corner may belong to either side of it, so it is solved alone.
        corners, margin = parts.bounds[1:-1], _ON_A_CORNER * np.abs(values).max()
        cuts = np.searchsorted(values, np.sort(np.r_[corners - margin, corners + margin]))
        return [run.tolist() for run in np.split(np.array(indices), cuts) if run.size]

    def _along(self, indices: list[int], level: int) -> Iterator[Rows]:
        """Interpolate, or else halve the range. `indices` rise in the parameter."""
        if not (waiting := [index for index in indices if index not in self._done]):
            return
        span, widest = self._g_gamma_span(indices), interpolation.WIDEST_G_GAMMA
        is_energy = self._name in ENERGIES
        count = interpolation.node_count(min(span, widest), self.job.accuracy.rtol, is_energy)
        if len(set(self._values[indices])) <= count:
            self._single += [(index, level) for index in indices]
            return
        if span > widest or (models := self._models(indices, count, level)) is None:
            for half in indices[: len(indices) // 2], indices[len(indices) // 2 :]:
                yield from self._along(half, level)
            return
        runs, unfinished = runs_of(waiting, _POINTS_A_TASK), set()
        tasks = [(models, self._name, run) for run in runs]
        with closing(self._results(_interpolated_rows, tasks, not is_energy)) as results:
            for number, rows in results:
                for index, (row, wants_finer) in zip(runs[number], rows, strict=True):
                    if wants_finer and level < LEVELS[-1]:
                        unfinished.add(index)
                    else:
                        yield {index: row}
        yield from self._along([index for index in indices if index in unfinished], level + 1)

    def _g_gamma_span(self, indices: list[int]) -> float:
        plan = self.job.plan
        if (p0c := momenta_at(self.line, plan.values_of(plan.names, indices))) is None:
            return 0.0
        particle: Any = self.line.particle_ref
        return float(np.ptp(p0c) / particle.mass0 * abs(particle.anomalous_magnetic_moment[0]))

    def _models(self, indices: list[int], count: int, level: int) -> ModelsAlongParameter | None:
        """None if a node fails, or if the nodes do not fix the linear theory and the beam."""
        values, accuracy = self._values[indices], self.job.accuracy
        places = interpolation.node_places(values[0], values[-1], count).tolist()
        setting = self.job.plan.setting(indices[0])
        tasks = [(setting | {self._name: place}, level, self._start) for place in places]
        by_number = {}
        with closing(self._results(_node, tasks)) as results:
            for number, node in results:
                if node is None:
                    return None
                by_number[number] = node
        if not interpolation.are_alike(nodes := [by_number[number] for number in range(count)]):
            return None
        models = ModelsAlongParameter(values[0], values[-1], nodes)
        misses = [models.misses(each, accuracy) for each in np.linspace(values[0], values[-1], 50)]
        return None if np.mean(misses) > _MOST_POOR else models

    def _results(
        self, function: Callable[..., Any], tasks: Sequence[tuple], needs_line: bool = True
    ) -> Generator[tuple[int, Any], None, None]:
        """The number of each task with `function(line, job, *task)`, as they are finished."""
        if self.workers.executor is None or not tasks:
            yield from enumerate(function(self.line, self.job, *task) for task in tasks)
        else:
            run = partial(_on_worker, function, self._parcel if needs_line else None, self.job)
            yield from self.workers.as_finished(run, tasks)

    @cached_property
    def _start(self) -> str:
        """Models can be interpolated only if their turns all start at the same place."""
        with closing(self._results(_quiet_start, [()])) as results:
            return next(results)[1]

    @cached_property
    def _parcel(self) -> Parcel[xt.Line]:
        return Parcel(_as_it_is, self.line)


def _as_it_is(line: xt.Line) -> xt.Line:
    return line


def _on_worker(
    function: Callable[..., Any], parcel: Parcel[xt.Line] | None, job: Job, task: tuple
) -> Any:
    return function(parcel and parcel.opened(), job, *task)


def _quiet_start(line: xt.Line, job: Job) -> str:
    count = len(job.plan.settings)
    for index in (count // 2, 0, count - 1):
        with suppress(SpinError), line_set_to(line, job.plan.setting(index)):
            return RadiatingRing(line, job.accuracy.options, job.sizes).at
    return "_end_point"


@single_threaded_blas()
def _node(line: xt.Line, job: Job, setting: dict[str, float], level: int, at: str) -> Node | None:
    try:
        with line_set_to(line, setting):
            radiating = RadiatingRing(line, job.accuracy.options, job.sizes, at)
            constants, has_size = constants_of(radiating), radiating.emittances.any()
            with effort.limited(radiating.limit):
                return constants, radiating.models(constants, level) if has_size else ()
    except SpinError:
        return None


def _single_row(line: xt.Line, job: Job, index: int, level: int) -> Row:
    try:
        with line_set_to(line, job.plan.setting(index)):
            return _own_row(RadiatingRing(line, job.accuracy.options, job.sizes), job, level)
    except SpinError as error:
        return _failed_row(error)


@single_threaded_blas()
def _interpolated_rows(
    line: xt.Line, job: Job, models: ModelsAlongParameter, name: str, indices: list[int]
) -> list[tuple[Row, bool]]:
    """Each row, and whether it wants a higher level. An energy needs no `line`.

    A variable can move the optics across a resonance between two nodes, so its points are checked.
    """

    def row(setting: dict[str, float]) -> tuple[Row, bool]:
        if name not in ENERGIES:
            with line_set_to(line, setting):
                radiating = RadiatingRing(line, job.accuracy.options, job.sizes)
                if models.misses(setting[name], job.accuracy, constants_of(radiating)):
                    return _own_row(radiating, job, LEVELS[0]), False
        found = models.solved(setting[name], job.accuracy)
        return _row(found, job), found.wants_finer

    rows = []
    for index in indices:
        try:
            rows.append(row(job.plan.setting(index)))
        except SpinError as error:
            rows.append((_failed_row(error), False))
    return rows


def _own_row(radiating: RadiatingRing, job: Job, level: int) -> Row:
    return _row(solved(radiating, job.accuracy, level), job)


def _row(found: Equilibrium, job: Job) -> Row:
    spin, tunes = closed_orbit_spin_of(found.constants, job.accuracy.options), found.constants.tunes
    return asdict(found.result) | dict(zip(TUNES, (spin.spin_tune, *tunes.tolist()), strict=True))


def _failed_row(error: SpinError) -> Row:
    flags = {"n_tori": 0, "converged": False, "reason": str(error), "resonance": ""}
    return dict.fromkeys(RESULT_COLUMNS, np.nan) | flags
