"""`scan`, which plans the points, has them solved and makes the table."""

import contextlib
import warnings
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from xtrack.progress_indicator import progress

from ...errors import ConvergenceWarning, SpinError, SpinTransportWarning, SpinWarning
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.model_error import model_warning
from ...field.options import Options
from ...files.safe_writing import PathLike
from ...files.tables import Table
from ...lines.frozen_knobs import stale_knobs
from ...tracking.turn import Turn
from .branches import follow
from .checkpoint import Checkpoint
from .plan import Plan
from .rows import RESULT_COLUMNS, Rows
from .size import MAX_POINTS, count_points, require_few_enough
from .work import Worker

FORMAT_VERSION = 1


def scan(
    line: xt.Line,
    jx: ArrayLike = 0.0,
    jy: ArrayLike = 0.0,
    jzeta: ArrayLike = 0.0,
    *,
    g_gamma: ArrayLike | None = None,
    energy0: ArrayLike | None = None,
    p0c: ArrayLike | None = None,
    delta0: ArrayLike | None = None,
    variables: Mapping[str, ArrayLike] | None = None,
    tune_shift_x: ArrayLike | None = None,
    tune_shift_y: ArrayLike | None = None,
    adiabatic_damping: bool = False,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    with_progress: bool = True,
    max_points: float = MAX_POINTS,
    **options: Any,
) -> xt.Table:
    """The spin tune and P_lim at many points. All arrays broadcast against each other.

    Parameters
    ----------
    jx, jy, jzeta : actions in metres.
    g_gamma, energy0, p0c : one of these scans the energy (in eV) at fixed normalized strengths.
    delta0 : momentum offsets, in 4D.
    variables : values for line variables, by name. The line is restored afterwards.
    tune_shift_x, tune_shift_y : are added to the betatron tunes, by a phase advance at `at` that
        leaves spins alone.
    adiabatic_damping : if set, the actions hold at the line's own energy and shrink as 1/βγ. The
        table has the actions at each point.
    executor : a ``concurrent.futures`` executor or a Dask client. It does not change the table.
    checkpoint : a file that keeps the finished rows. The same call again goes on from there.
    with_progress : whether to show xtrack's progress indicator.
    max_points : a larger scan is refused at once. Each point takes about 3 kB of memory.
    **options : as for `spin_field`. Unless ``maps="tracked"``, a long scan tracks only at a few of
        its settings and interpolates between them, with checks that count in `map_error`.

    Returns
    -------
    xt.Table
        A row for each point, in C order; ``table.grid_shape`` is the broadcast shape. Columns:

        - the actions, and whatever else was scanned
        - `spin_tune` (Yokoya's choice), `p_lim`, `converged`, `closed_orbit_spin_tune`
        - `carrier_spin_tune`: with `jzeta`, the tune of which `spin_tune` may be a sideband
        - `spin_tune_continuous`: the first row's eigenvalue, followed from point to point
        - `jump`: the resonance across which `spin_tune` jumped since the point before, such as
          ``"nu = 0 + Qy"``; ``"unresolved"`` if the step is too wide to follow
        - `qx`, `qy`, `qzeta`: the orbit tunes
        - `residual`, `torus_error`, `map_error`, `spin_tune_error`, `n_error`, `maps`: as in
          `SpinField`; and `n_samples`, the size of the whole grid
        - `reason`: why `converged` is False. A point with no result at all has NaN for numbers.
    """
    checked = Options.from_keywords(options)
    Turn(line, checked.at)  # faults that no setting of the scan can cure are errors, not rows
    parameters = {"g_gamma": g_gamma, "energy0": energy0, "p0c": p0c, "delta0": delta0}
    parameters |= {"tune_shift_x": tune_shift_x, "tune_shift_y": tune_shift_y}
    variables = {} if variables is None else variables
    if not isinstance(variables, Mapping):
        raise SpinError("variables takes a dict, as in variables={'kqf': values}.")
    scanned = [jx, jy, jzeta, *parameters.values(), *variables.values()]
    require_few_enough(count_points(scanned), max_points)
    plan = Plan.checked(line, checked, (jx, jy, jzeta), parameters, variables, adiabatic_damping)
    if executor is not None and not hasattr(executor, "submit"):
        raise SpinError("executor takes a concurrent.futures executor or a Dask client.")
    saved = None if checkpoint is None else Checkpoint(checkpoint, line, plan)
    rows: Rows = {} if saved is None else dict(saved.rows)

    worker = Worker(line, plan, None)
    if len(plan.groups) == 1:
        with plan.applied(line, 0) as point_options:
            worker.shared = FieldSolver(line, point_options)
            warn_of_ring(worker.shared.ring, plan.actions.max(axis=0))
            if len(rows) < len(plan.actions):
                worker.shared.prepare(plan.actions)
    _solve_missing(worker, rows, executor, saved, with_progress)
    table = _table(plan, rows)
    _warn_of_line(worker, table)
    if (flagged := np.flatnonzero(~table.converged)).size:
        warnings.warn(
            f"{flagged.size} of {len(table)} points have not converged; see the columns "
            f"`converged` and `reason`. Row {flagged[0]}: {table.reason[flagged[0]]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return table


def _warn_of_line(worker: Worker, table: xt.Table) -> None:
    """Once for the whole scan, at its largest torus and at the ends of each variable's range."""
    line, plan = worker.line, worker.plan
    index = int(np.argmax(np.where(table.converged, 1 + plan.actions.sum(axis=1), 0)))
    actions = plan.actions[index]
    messages: list[tuple[str | None, type[Warning]]] = []
    with contextlib.suppress(SpinError), plan.applied(line, index) as options:
        field_solver = worker.shared or FieldSolver(line, options)
        if not worker.shared:
            warn_of_ring(field_solver.ring, plan.actions.max(axis=0))
        if table.converged[index] and not plan.tune_shifts[index].any():
            message = model_warning(field_solver, actions, table.spin_tune[index])
            messages.append((message, SpinTransportWarning))
    for end in {*plan.settings.argmin(axis=0), *plan.settings.argmax(axis=0)} - {index}:
        with contextlib.suppress(SpinError), plan.applied(line, end):
            messages.append((stale_knobs(line), SpinWarning))
    for category, text in {category: text for text, category in messages if text}.items():
        warnings.warn(text, category, stacklevel=3)


def _solve_missing(
    worker: Worker, rows: Rows, executor: Any, saved: Checkpoint | None, with_progress: bool
) -> None:
    """First in bulk wherever that works, and then the rest point by point."""
    n_missing = len(worker.plan.actions) - len(rows)
    if not n_missing:
        return
    ticks = iter(progress(range(n_missing), desc="Spin scan") if with_progress else ())
    next(ticks, None)

    def run(tasks: list[Any]) -> None:
        with contextlib.closing(worker.results(tasks, executor, rows)) as results:  # type: ignore[type-var]
            for finished in results:
                n_before = len(rows)
                rows.update(finished)
                if saved is not None:
                    saved.add(finished)
                for _ in range(len(rows) - n_before):
                    next(ticks, None)

    try:
        bulk = worker.bulk_tasks()
        if tasks := [t for t in bulk if any(i not in rows for i in t.indices)]:
            run(tasks)
        single = worker.plan.tasks(left_out=rows if bulk else ())
        if single := [task for task in single if any(i not in rows for i in chain(*task))]:
            run(single)
    finally:
        if saved is not None:
            saved.save()


def _table(plan: Plan, rows: Rows) -> xt.Table:
    ordered = [rows[index] for index in range(len(plan.actions))]
    follow(ordered, plan.shape)
    columns = {
        "name": np.array([f"point_{index}" for index in range(len(ordered))]),
        **plan.columns(),
        **{name: np.array([row[name] for row in ordered]) for name in RESULT_COLUMNS},
    }
    attributes = {"grid_shape": list(plan.shape), "xspintune_format": FORMAT_VERSION}
    return Table({**columns, **attributes}, col_names=list(columns))
