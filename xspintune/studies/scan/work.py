"""Solving the tasks of a scan, here or on an executor."""

import hashlib
import pickle
import threading
import zlib
from collections.abc import Container, Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField
from ...maps.fitted import FittedMaps
from . import shared_fit
from .interpolation import PathSolver
from .paths import Path, paths_of, rotators_by_variable
from .plan import Plan, Task, runs_of
from .rows import Rows, failed_row, solved_row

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

    def results(self, tasks: list[Any], executor: Any, done: Container[int]) -> Iterator[Rows]:
        """The rows of tasks of either kind, as they are finished."""
        if executor is not None:
            yield from self._run_on(executor, tasks)
            return
        for task in tasks:
            is_bulk = isinstance(task, BulkTask)
            yield from self.run_in_bulk(task, done) if is_bulk else [self.run(task)]

    def _run_on(self, executor: Any, tasks: list[Any]) -> Iterator[Rows]:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        parcel = self._parcel()
        futures = []
        try:
            futures = [executor.submit(_run_parcel, parcel, task) for task in tasks]
            for future in as_completed(futures):
                yield future.result()
        except BrokenExecutor as error:
            raise SpinError(
                f"A worker of the executor died ({error}). Run the scan again on a new one; with "
                "checkpoint= it goes on where it stopped."
            ) from error
        finally:
            for future in futures:
                future.cancel()

    def _parcel(self) -> bytes:
        try:
            line = _xtrack.pickled(self.line)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise SpinError(
                f"The line cannot be sent to workers: {error}. Define its own classes and "
                "functions in an importable module, or scan without an executor."
            ) from error
        contents = (line, self.plan, self.shared is not None, self.shared and self.shared.fitted)
        return zlib.compress(pickle.dumps(contents), level=1)

    @classmethod
    def unpacked(cls, parcel: bytes) -> "Worker":
        fitted: FittedMaps | None
        pickled_line, plan, is_shared, fitted = pickle.loads(zlib.decompress(parcel))
        line, shared = pickle.loads(pickled_line), None
        # Workers share the cores already, and OpenMP hangs in a forked process.
        line.build_tracker(_context=xo.ContextCpu(), compile=False)
        if is_shared:
            with plan.applied(line, 0) as options:
                shared = FieldSolver(line, options)
            shared.fitted = fitted
        return cls(line, plan, shared)


# Each thread of a worker has a line of its own, and keeps it from one task to the next.
_local = threading.local()


def _run_parcel(parcel: bytes, task: Any) -> Rows:
    digest = hashlib.sha256(parcel).digest()
    if getattr(_local, "digest", None) != digest:
        _local.worker, _local.digest = Worker.unpacked(parcel), digest
    blocks = _local.worker.results([task], None, ())
    return {index: row for rows in blocks for index, row in rows.items()}
