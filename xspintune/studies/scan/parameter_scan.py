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

from ...errors import ConvergenceWarning, SpinError, SpinWarning
from ...field.closed_orbit import ring_for, warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.options import ACTIONS, Options
from ...files.safe_writing import PathLike
from ...files.tables import Table
from ...lines.frozen_knobs import stale_knobs
from ...tracking.turn import Turn
from .branches import follow
from .checkpoint import Checkpoint
from .plan import Plan
from .rows import RESULT_COLUMNS
from .size import MAX_POINTS, count_points, require_few_enough
from .work import Rows, Worker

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
    executor : a ``concurrent.futures`` executor or a Dask client. It does not change the table.
    checkpoint : a file that keeps the finished rows. The same call again goes on from there.
    with_progress : whether to show xtrack's progress indicator.
    max_points : a larger scan is refused at once. Each point takes about 3 kB of memory.
    **options : as for `spin_field`.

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
    variables = {} if variables is None else variables
    if not isinstance(variables, Mapping):
        raise SpinError("variables takes a dict, as in variables={'kqf': values}.")
    scanned = [jx, jy, jzeta, *parameters.values(), *variables.values()]
    require_few_enough(count_points(scanned), max_points)
    plan = Plan.checked(line, checked, (jx, jy, jzeta), parameters, variables)
    if executor is not None and not hasattr(executor, "submit"):
        raise SpinError("executor takes a concurrent.futures executor or a Dask client.")
    saved = None if checkpoint is None else Checkpoint(checkpoint, line, plan)
    rows: Rows = {} if saved is None else dict(saved.rows)

    shared = None
    if len(plan.groups()) == 1:
        with plan.applied(line, 0) as point_options:
            shared = FieldSolver(line, point_options)
            warn_of_ring(shared.ring, plan.actions.max(axis=0))
            if len(rows) < len(plan.actions):
                shared.prepare(plan.actions)
    else:
        for index in (-1, len(plan.actions) // 2, 0):  # the first of these that has optics
            with contextlib.suppress(SpinError), plan.applied(line, index) as point_options:
                ring = ring_for(line, point_options)
                warn_of_ring(ring, plan.actions.max(axis=0))
                break
        _warn_of_stale_knobs(line, plan)

    _solve_missing(Worker(line, plan, shared), rows, executor, saved, with_progress)
    table = _table(plan, rows)
    if (flagged := np.flatnonzero(~table.converged)).size:
        warnings.warn(
            f"{flagged.size} of {len(table)} points have not converged; see the columns "
            f"`converged` and `reason`. Row {flagged[0]}: {table.reason[flagged[0]]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return table


def _warn_of_stale_knobs(line: xt.Line, plan: Plan) -> None:
    for index in {*plan.settings.argmin(axis=0), *plan.settings.argmax(axis=0)}:
        with contextlib.suppress(SpinError), plan.applied(line, index):
            if message := stale_knobs(line):
                warnings.warn(message, SpinWarning, stacklevel=3)
                return


def _solve_missing(
    worker: Worker, rows: Rows, executor: Any, saved: Checkpoint | None, with_progress: bool
) -> None:
    tasks = [task for task in worker.plan.tasks() if any(i not in rows for i in chain(*task))]
    if not tasks:
        return
    n_missing = sum(len(group) for group in chain(*tasks))
    ticks = iter(progress(range(n_missing), desc="Spin scan") if with_progress else ())
    next(ticks, None)
    results = (worker.run(t) for t in tasks) if executor is None else worker.run_on(executor, tasks)
    try:
        with contextlib.closing(results):
            for finished in results:
                rows.update(finished)
                if saved is not None:
                    saved.add(finished)
                for _ in finished:
                    next(ticks, None)
    finally:
        if saved is not None:
            saved.save()


def _table(plan: Plan, rows: Rows) -> xt.Table:
    ordered = [dict(rows[index]) for index in range(len(plan.actions))]
    follow(ordered, plan.shape)
    columns = {
        "name": np.array([f"point_{index}" for index in range(len(ordered))]),
        **dict(zip(ACTIONS, plan.actions.T.copy(), strict=True)),
        **dict(zip(plan.names, plan.settings.T.copy(), strict=True)),
        **{name: np.array([row[name] for row in ordered]) for name in RESULT_COLUMNS},
    }
    attributes = {"grid_shape": list(plan.shape), "xspintune_format": FORMAT_VERSION}
    return Table({**columns, **attributes}, col_names=list(columns))
