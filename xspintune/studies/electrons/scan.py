"""`radiative_scan`: the equilibrium polarization against the energy or the line's variables."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import SpinError, warn, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...files.safe_writing import PathLike
from ...lines.frozen_knobs import stale_knobs, stale_knobs_among
from ...lines.settings import line_set_to
from ..long_runs.checkpoint import CheckpointFile, Format
from ..long_runs.fingerprint import fingerprint
from ..long_runs.point_rows import (
    RowCheckpoint,
    all_rows,
    table_of_rows,
    warn_of_unconverged_points,
)
from ..long_runs.workers import Workers
from ..scan.plan import Plan, checked_variables
from ..scan.size import MAX_POINTS, count_points, require_few_enough
from .model_error import orbit_model_warning
from .polarization import MAX_ORDER, checked_accuracy
from .scan_work import RESULT_COLUMNS, Job, Solver
from .turn_model.tracked_model import RadiatingRing, checked_sizes

CHECKPOINT_FORMAT = Format("xspintune.RadiativeScanCheckpoint", 1)
FORMAT_VERSION = 1


def radiative_scan(
    line: xt.Line,
    gemitt_x: float | None = None,
    gemitt_y: float | None = None,
    sigma_delta: float | None = None,
    *,
    g_gamma: ArrayLike | None = None,
    energy0: ArrayLike | None = None,
    p0c: ArrayLike | None = None,
    variables: Mapping[str, ArrayLike] | None = None,
    rtol: float = 1e-2,
    max_order: int = MAX_ORDER,
    energy_loss: bool = True,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    with_progress: bool = True,
    max_points: float = MAX_POINTS,
    **options: Any,
) -> xt.Table:
    """`derbenev_kondratenko` at many points. The scanned arrays broadcast against each other.

    Each point has its own natural beam and synchronous phase. The ring is tracked at about a dozen
    settings for each unit of G·γ, and the error of the interpolation counts in that of each point.

    Parameters
    ----------
    gemitt_x, gemitt_y, sigma_delta, rtol, max_order, energy_loss, **options
        As for `derbenev_kondratenko`. A size that is given holds at all points.
    g_gamma, energy0, p0c : one of these scans the energy (in eV), at fixed normalized strengths and
        a fixed RF voltage.
    variables : values for line variables, by name. The line is restored afterwards.
    executor, checkpoint, with_progress, max_points : as for `scan`.

    Returns
    -------
    xt.Table
        A row for each point, in C order; ``table.grid_shape`` is the broadcast shape. Columns:

        - whatever was scanned
        - the attributes of `RadiativePolarization`, such as `polarization`, `polarization_linear`,
          `buildup_time`, `depolarization_time`, `resonance`, `converged` and `reason`. A point with
          no result at all has NaN for numbers.
        - `closed_orbit_spin_tune`, and the orbit tunes `qx`, `qy`, `qzeta` at small amplitudes
    """
    workers = Workers(executor, checkpoint)
    accuracy = checked_accuracy(line, rtol, max_order, {**options, "energy_loss": energy_loss})
    sizes = checked_sizes(gemitt_x, gemitt_y, sigma_delta)
    energies = {"g_gamma": g_gamma, "energy0": energy0, "p0c": p0c}
    variables = checked_variables(line, variables, RESULT_COLUMNS)
    require_few_enough(count_points([*energies.values(), *variables.values()]), max_points)
    plan = Plan.checked(line, accuracy.options, (0, 0, 0), energies, variables)
    job = Job(plan, sizes, accuracy)
    saved = None if checkpoint is None else _checkpoint(checkpoint, line, job)
    solve = Solver(line, job, workers).missing_rows
    rows = all_rows(solve, len(plan.settings), saved, "Radiative scan", with_progress)
    scanned = dict(zip(plan.names, plan.settings.T.copy(), strict=True))
    table = table_of_rows(plan.shape, scanned, rows, RESULT_COLUMNS, FORMAT_VERSION)
    if not table.n_tori.any() and len(set(table.reason)) == 1:
        raise SpinError(str(table.reason[0]))  # no setting of the scan cures it
    _warn_of_line(line, job, table)
    warn_of_unconverged_points(table, "polarization_error")
    return table


def _checkpoint(path: PathLike, line: xt.Line, job: Job) -> RowCheckpoint:
    plan, sizes, (*limits, options) = job
    how = asdict(options) | {"max_effort": None}  # a scan may go on under another limit
    text = json.dumps(
        [plan.shape, plan.names, plan.settings.tolist(), sizes, limits, how], default=float
    )
    parts = fingerprint(line, plan.setting(0), plan.values_of(plan.variables))
    file = CheckpointFile(path, CHECKPOINT_FORMAT, text, parts)
    return RowCheckpoint(file, len(plan.settings), lambda row: {n: row[n] for n in RESULT_COLUMNS})


def _warn_of_line(line: xt.Line, job: Job, table: xt.Table) -> None:
    """Once for the whole scan, at a middle point that has a result, and over the variables."""
    usable = np.flatnonzero(table.converged if table.converged.any() else table.n_tori)
    plan, of_knobs = job.plan, None
    for index in usable[len(usable) // 2 :][:1]:
        with suppress(SpinError), line_set_to(line, plan.setting(index)):
            radiating = RadiatingRing(line, job.accuracy.options, job.sizes)
            warn_of_ring(radiating.ring, radiating.emittances)
            of_knobs = stale_knobs(line)  # `warn_of_ring` has told of that
            warn_of_models(orbit_model_warning(radiating, job.accuracy))
    if not of_knobs:
        warn(stale_knobs_among(line, plan.values_of(plan.variables)))
