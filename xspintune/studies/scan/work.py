"""Solving the tasks of a scan, here or on an executor."""

import hashlib
import pickle
import threading
import zlib
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any

import xobjects as xo
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField
from ...maps.fitted import FittedMaps
from .plan import POINTS_A_TASK, Plan
from .rows import Row, failed_row, solved_row

Task = list[list[int]]
Rows = dict[int, Row]


class Worker:
    """Solves tasks on one line. `shared` serves all points, if they have the same setting."""

    def __init__(self, line: xt.Line, plan: Plan, shared: FieldSolver | None) -> None:
        self.line, self.plan, self.shared = line, plan, shared
        self.refits = len(plan.groups()) < len(plan.actions)  # whether points share a fit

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
        for start in range(0, len(group), POINTS_A_TASK):
            *others, last = group[start : start + POINTS_A_TASK]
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
            near = field_solver.solve(
                self.plan.actions[index], near, check_by_tracking, self.refits
            )
            rows[index] = solved_row(near)
        except SpinError as error:
            rows[index] = failed_row(error)
        return near

    def run_on(self, executor: Any, tasks: list[Task]) -> Generator[Rows, None, None]:
        """The rows of each task, as it is finished."""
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


def _run_parcel(parcel: bytes, task: Task) -> Rows:
    digest = hashlib.sha256(parcel).digest()
    if getattr(_local, "digest", None) != digest:
        _local.worker, _local.digest = Worker.unpacked(parcel), digest
    return _local.worker.run(task)
