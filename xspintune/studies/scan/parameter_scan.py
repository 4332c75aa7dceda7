"""`scan`, which plans the points, has them solved and makes the table."""

import contextlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import SpinError, warn, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.model_error import model_warning
from ...field.options import Options
from ...files.safe_writing import PathLike
from ...lines.frozen_knobs import stale_knobs, stale_knobs_among
from ...tracking.turn import Turn
from ..long_runs.point_rows import all_rows, table_of_rows, warn_of_unconverged_points
from ..long_runs.workers import Workers
from .branches import follow
from .checkpoint import Checkpoint
from .plan import Plan, checked_variables
from .rows import RESULT_COLUMNS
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
    workers = Workers(executor, checkpoint)
    checked = Options.from_keywords(options)
    Turn(line, checked.at)  # faults that no setting of the scan can cure are errors, not rows
    parameters = {"g_gamma": g_gamma, "energy0": energy0, "p0c": p0c, "delta0": delta0}
    parameters |= {"tune_shift_x": tune_shift_x, "tune_shift_y": tune_shift_y}
    variables = checked_variables(line, variables, RESULT_COLUMNS)
    scanned = [jx, jy, jzeta, *parameters.values(), *variables.values()]
    require_few_enough(count_points(scanned), max_points)
    plan = Plan.checked(line, checked, (jx, jy, jzeta), parameters, variables, adiabatic_damping)
    saved = None if checkpoint is None else Checkpoint(checkpoint, line, plan)

    worker = Worker(line, plan, None)
    if len(plan.groups) == 1:
        with plan.applied(line, 0) as point_options:
            worker.shared = FieldSolver(line, point_options)
            warn_of_ring(worker.shared.ring, plan.actions.max(axis=0), checked.torus)
            if saved is None or len(saved.rows) < len(plan.actions):
                worker.shared.prepare(plan.actions)
    solve = partial(worker.missing_rows, workers)
    rows = all_rows(solve, len(plan.actions), saved, "Spin scan", with_progress)
    follow(rows, plan.shape)
    table = table_of_rows(plan.shape, plan.columns(), rows, RESULT_COLUMNS, FORMAT_VERSION)
    _warn_of_line(worker, table)
    warn_of_unconverged_points(table)
    return table


def _warn_of_line(worker: Worker, table: xt.Table) -> None:
    """Once for the whole scan, at its largest torus and over the range of the variables."""
    line, plan = worker.line, worker.plan
    index = int(np.argmax(np.where(table.converged, 1 + plan.actions.sum(axis=1), 0)))
    actions = plan.actions[index]
    of_models = of_knobs = None
    with contextlib.suppress(SpinError), plan.applied(line, index) as options:
        field_solver = worker.shared or FieldSolver(line, options)
        of_knobs = stale_knobs(line)  # `warn_of_ring` tells of that
        if not worker.shared:
            warn_of_ring(field_solver.ring, plan.actions.max(axis=0), options.torus)
        if table.converged[index] and not plan.tune_shifts[index].any():
            of_models = model_warning(field_solver, actions, table.spin_tune[index])
    warn_of_models(of_models)
    if not of_knobs:
        warn(stale_knobs_among(line, plan.values_of(plan.variables)))
