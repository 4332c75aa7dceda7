"""The finished rows of a scan on disk, so that it can go on after a kill."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...files.safe_writing import PathLike
from ...tracking.turn import Turn
from ..long_runs.checkpoint import CheckpointFile, Format
from ..long_runs.fingerprint import COURSES, fingerprint
from ..long_runs.point_rows import RowCheckpoint, Rows
from .plan import Plan
from .recheck import first_differing_row
from .rows import restored_row

FORMAT = Format("xspintune.ScanCheckpoint", 2)  # format 1 has no fingerprint
_PROBE = np.array([[2e-4], [1e-6], [3e-4], [-1e-6], [1e-3], [1e-5]])


class Checkpoint(RowCheckpoint):
    """It also knows the line by how it tracks, and reads format 1."""

    def __init__(self, path: PathLike, line: xt.Line, plan: Plan) -> None:
        parts = fingerprint(line, plan.setting(0), plan.values_of(plan.variables))
        behaviour = _behaviour(line, plan, 0) + _behaviour(line, plan, -1)
        file = CheckpointFile(path, FORMAT, _description(plan), parts, line=behaviour)
        self._line, self._plan = line, plan
        super().__init__(file, len(plan.actions), restored_row)

    def _rows_of(self, saved: dict[str, Any]) -> Rows:
        header, is_format_1 = self.file.header, saved["format_version"] == 1
        if is_format_1:
            saved["fingerprint"] = header["fingerprint"]
        if is_unsure := COURSES in header["fingerprint"].keys() - saved["fingerprint"].keys():
            saved["fingerprint"][COURSES] = header["fingerprint"][COURSES]
        rows = super()._rows_of(saved)
        if not np.allclose(saved["line"], header["line"], rtol=1e-12, atol=1e-10, equal_nan=True):
            raise self.file.changed_line("a particle or its spin ends the turn elsewhere")
        if is_unsure:  # the writer may have interpolated across a pulse of a knob
            rows = {index: row for index, row in rows.items() if row["maps"] != "interpolated"}
        if is_format_1 or is_unsure:
            # The other rows have no numbers to be checked by, so they are all solved again.
            rows = {index: row for index, row in rows.items() if row["converged"]}
            if (index := first_differing_row(self._line, self._plan, rows)) is not None:
                raise self.file.changed_line(f"row {index} comes out differently")
        if is_format_1:
            # With synchrotron motion, these rows do not tell their carrier_spin_tune.
            rows = {index: row for index, row in rows.items() if not self._plan.actions[index, 2]}
        return rows


def _description(plan: Plan) -> str:
    points: tuple = (plan.shape, plan.names, plan.actions.tolist(), plan.settings.tolist())
    if plan.shifted:
        points += (plan.shifted, plan.tune_shifts.tolist())
    options = asdict(plan.options)
    del options["max_effort"]  # a scan may go on under another limit
    if not plan.options.energy_loss:  # format 1 does not know this option
        del options["energy_loss"]
    return json.dumps([points, list(options.values())], default=float)


def _behaviour(line: xt.Line, plan: Plan, index: int) -> list[float]:
    """What a turn does to one particle and its spin. It shows a change of the tracking code too."""
    try:
        with plan.applied(line, index):
            turn = Turn(line)
            end, rotation = turn.orbit_and_spin(_PROBE)
    except SpinError:
        return 23 * [np.nan]
    return [*end.ravel(), *np.outer(rotation, rotation).ravel(), turn.reference["p0c"]]
