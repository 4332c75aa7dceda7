"""Solving the tasks of a scan, here or on an executor."""

from collections.abc import Container, Generator, Iterator
from contextlib import closing, suppress
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField
from ...maps.fitted import FittedMaps
from ..long_runs.parcel import Parcel
from ..long_runs.point_rows import Rows
from ..long_runs.workers import Workers
from . import shared_fit
from .interpolation import PathSolver
from .paths import Path, paths_of, rotators_by_variable
from .plan import Plan, Task, runs_of
from .rows import failed_row, solved_row

_POINTS_A_BULK_TASK = 4096


class BulkTask(NamedTuple):
    """Points that share a fit, or else the members from `first` on of the path with this number."""

    indices: list[int]
    path: int | None = None
    first: int = 0


class Worker:
    """Solves tasks on one line. `shared` serves all points, if they have the same setting."""

    def __init__(self, line: xt.Line, plan: Plan, shared: FieldSolver | None) -> None:
        self.line, self.plan, self.shared = line, plan, shared
        self.refits = len(plan.groups) < len(plan.actions)  # whether points share a fit
        self._path_solver: PathSolver | None = None

    @cached_property
    def _paths(self) -> list[Path]:
        return paths_of(self.plan, set(rotators_by_variable(self.line, self.plan.variables)))

    def bulk_tasks(self) -> list[BulkTask]:
        """The paths and the large groups, where solving many points at once pays."""
        plan, options = self.plan, self.plan.options
        if options.maps == "tracked" or options.solver != "auto" or options.n_samples:
            return []
        if self._paths:
            return [
                BulkTask(run, number, place * _POINTS_A_BULK_TASK)
                for number, path in enumerate(self._paths)
                for place, run in enumerate(runs_of(path.indices.tolist(), _POINTS_A_BULK_TASK))
            ]
        groups = [group for group in plan.groups if len(group) >= shared_fit.FEWEST_POINTS]
        if self.shared and groups:
            groups = runs_of(groups[0], _POINTS_A_BULK_TASK)
        return [BulkTask(group) for group in groups]

    def run_in_bulk(self, task: BulkTask, done: Container[int] = ()) -> Iterator[Rows]:
        """The rows in blocks. Points that cannot be solved in this way are left to `run`."""
        plan, indices = self.plan, np.array(task.indices)
        if task.path is not None:
            path = self._paths[task.path]
            if self._path_solver is None or self._path_solver.path is not path:
                self._path_solver = PathSolver(self.line, plan, path)
            yield from self._path_solver.rows(range(task.first, task.first + len(indices)), done)
            return
        with suppress(SpinError), plan.applied(self.line, indices[0]) as options:
            field_solver = self.shared or FieldSolver(self.line, options)
            if not self.shared:
                field_solver.prepare(plan.actions[indices])
            points = (indices, plan.actions[indices], plan.tune_shifts[indices])
            yield from shared_fit.rows_on_fit(field_solver, *points)

    def run(self, task: Task) -> Rows:
        rows: Rows = {}
        field_solver, near = self.shared, None
        for group in task:
            try:
                with self.plan.applied(self.line, group[0]) as options:
                    if field_solver is None or field_solver is not self.shared:
                        field_solver = FieldSolver(self.line, options, like=field_solver)
                        field_solver.prepare(self.plan.actions[group])
                    near = self._solve_group(field_solver, group, near, rows)
            except SpinError as error:
                rows.update({index: failed_row(error) for index in group})
        return rows

    def _solve_group(
        self, field_solver: FieldSolver, group: list[int], near: SpinField | None, rows: Rows
    ) -> SpinField | None:
        """Fitted maps are checked by tracking at the last of every few points.

        If they fail there, the points before are solved again, each with a check of its own.
        """
        for *others, last in runs_of(group):
            for index in others:
                near = self._solve_point(field_solver, index, near, rows, check_by_tracking=False)
            near = self._solve_point(field_solver, last, near, rows)
            if not (rows[last]["maps"] == "fitted" and rows[last]["converged"]):
                for index in reversed([i for i in others if rows[i]["maps"] == "fitted"]):
                    self._solve_point(field_solver, index, near, rows)
        return near

    def _solve_point(
        self,
        field_solver: FieldSolver,
        index: int,
        near: SpinField | None,
        rows: Rows,
        check_by_tracking: bool = True,
    ) -> SpinField | None:
        try:
            shifted = shared_fit.with_tune_shifts(field_solver, self.plan.tune_shifts[index])
            near = shifted.solve(self.plan.actions[index], near, check_by_tracking, self.refits)
            rows[index] = solved_row(near)
        except SpinError as error:
            rows[index] = failed_row(error)
        return near

    def missing_rows(self, workers: Workers, done: Container[int]) -> Generator[Rows, None, None]:
        """First in bulk wherever that works, and then the rest point by point."""
        bulk = self.bulk_tasks()
        if tasks := [task for task in bulk if any(i not in done for i in task.indices)]:
            yield from self.results(tasks, workers, done)
        single = self.plan.tasks(left_out=done if bulk else ())
        if single := [task for task in single if any(i not in done for i in chain(*task))]:
            yield from self.results(single, workers, done)

    def results(
        self, tasks: list[Any], workers: Workers | None, done: Container[int]
    ) -> Iterator[Rows]:
        """The rows of tasks of either kind, as they are finished."""
        if workers is None or workers.executor is None:
            for task in tasks:
                is_bulk = isinstance(task, BulkTask)
                yield from self.run_in_bulk(task, done) if is_bulk else [self.run(task)]
            return
        fitted = self.shared and self.shared.fitted
        parcel = Parcel(_worker, self.line, self.plan, self.shared is not None, fitted)
        with closing(workers.as_finished(partial(_run_parcel, parcel), tasks)) as finished:
            yield from (rows for _, rows in finished)


def _worker(line: xt.Line, plan: Plan, is_shared: bool, fitted: FittedMaps | None) -> Worker:
    shared = None
    if is_shared:
        with plan.applied(line, 0) as options:
            shared = FieldSolver(line, options)
        shared.fitted = fitted
    return Worker(line, plan, shared)


def _run_parcel(parcel: Parcel[Worker], task: Any) -> Rows:
    blocks = parcel.opened().results([task], None, ())
    return {index: row for rows in blocks for index, row in rows.items()}
