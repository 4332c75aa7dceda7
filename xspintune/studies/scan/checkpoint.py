"""The finished rows of a scan on disk, so that it can go on after a kill."""

import hashlib
import json
import time
from dataclasses import astuple
from pathlib import Path

import numpy as np
import xtrack as xt

from ..._files import PathLike, require_known_format, written_whole
from ...errors import SpinError
from ...lattice.tracking import Turn
from .plan import Plan
from .work import Rows

FORMAT = "xspintune.ScanCheckpoint"
FORMAT_VERSION = 1
_PROBE = np.array([[2e-4], [1e-6], [3e-4], [-1e-6], [1e-3], [1e-5]])


class Checkpoint:
    """Holds `rows`, which come from the file if it exists and is of this scan on this line."""

    def __init__(self, path: PathLike, line: xt.Line, plan: Plan) -> None:
        self.path = Path(path)
        points = (plan.shape, plan.names, plan.actions.tolist(), plan.settings.tolist())
        description = json.dumps([points, astuple(plan.options)], default=float)
        self.scan = hashlib.sha256(description.encode()).hexdigest()
        self.behaviour = _behaviour(line, plan, 0) + _behaviour(line, plan, -1)
        self.rows: Rows = self._read() if self.path.exists() else {}
        self.save()  # a path that cannot be written shows now, and not after the first hour

    def add(self, rows: Rows) -> None:
        self.rows.update(rows)
        if time.monotonic() > self.next_save:
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "scan": self.scan}
        with written_whole(self.path) as scratch:
            scratch.write_text(json.dumps({**header, "line": self.behaviour, "rows": self.rows}))
        # However large the file grows, saving takes at most a tenth of the time.
        self.next_save = started + 10 * (time.monotonic() - started)

    def _read(self) -> Rows:
        remedy = "Delete the file to start again, or name another."
        try:
            saved = json.loads(self.path.read_bytes())
            if saved["format"] != FORMAT:
                raise KeyError("format")
            require_known_format(saved["format_version"], FORMAT_VERSION, str(self.path))
            rows = {int(index): row for index, row in saved["rows"].items()}
            scan, behaviour = saved["scan"], saved["line"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise SpinError(f"{self.path} is not a readable checkpoint. {remedy}") from error
        if scan != self.scan:
            raise SpinError(f"{self.path} is of a scan with other points or options. {remedy}")
        if not np.allclose(behaviour, self.behaviour, rtol=1e-12, atol=1e-10, equal_nan=True):
            raise SpinError(f"The line has changed since {self.path} was written. {remedy}")
        return rows


def _behaviour(line: xt.Line, plan: Plan, index: int) -> list[float]:
    """What a turn does to one particle and its spin, which tells this line from another."""
    try:
        with plan.applied(line, index):
            turn = Turn(line)
            end, rotation = turn.orbit_and_spin(_PROBE)
    except SpinError:
        return 23 * [np.nan]
    return [*end.ravel(), *np.outer(rotation, rotation).ravel(), turn.reference["p0c"]]
