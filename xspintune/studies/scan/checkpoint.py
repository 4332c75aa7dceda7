"""The finished rows of a scan on disk, so that it can go on after a kill."""

import hashlib
import json
import os
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...files.safe_writing import PathLike, require_known_format, written_whole
from ...tracking.turn import Turn
from .fingerprint import fingerprint
from .plan import Plan
from .recheck import first_differing_row
from .rows import Row, Rows, restored_row

FORMAT = "xspintune.ScanCheckpoint"
FORMAT_VERSION = 2  # format 1 has no fingerprint
_PROBE = np.array([[2e-4], [1e-6], [3e-4], [-1e-6], [1e-3], [1e-5]])
_REMEDY = "Delete the file to start again, or name another."


class Checkpoint:
    """Holds `rows`, which come from the file if it exists and is of this scan on this line."""

    def __init__(self, path: PathLike, line: xt.Line, plan: Plan) -> None:
        if not isinstance(path, str | os.PathLike):
            raise SpinError(f"checkpoint={path!r} is not a path. Give the name of a file.")
        self.path = Path(path)
        points: tuple = (plan.shape, plan.names, plan.actions.tolist(), plan.settings.tolist())
        if plan.shifted:
            points += (plan.shifted, plan.tune_shifts.tolist())
        options = asdict(plan.options)
        del options["max_effort"]  # a scan may go on under another limit
        if not plan.options.energy_loss:  # format 1 does not know this option
            del options["energy_loss"]
        description = json.dumps([points, list(options.values())], default=float)
        self.scan = hashlib.sha256(description.encode()).hexdigest()
        self.fingerprint = fingerprint(line, plan)
        self.behaviour = _behaviour(line, plan, 0) + _behaviour(line, plan, -1)
        self.rows: Rows = self._read(line, plan) if os.path.exists(self.path) else {}
        self._texts = {index: _text(row) for index, row in self.rows.items()}
        self.save()  # a path that cannot be written shows now, and not after the first hour

    def add(self, rows: Rows) -> None:
        self._texts.update((index, _text(row)) for index, row in rows.items())
        if time.monotonic() > self.next_save:
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "scan": self.scan}
        line = {"line": self.behaviour, "fingerprint": self.fingerprint}
        rows = ", ".join(f'"{index}": {text}' for index, text in self._texts.items())
        text = f'{json.dumps({**header, **line})[:-1]}, "rows": {{{rows}}}}}'
        with written_whole(self.path) as scratch:
            scratch.write_text(text)
        # However large the file grows, saving takes at most a tenth of the time.
        self.next_save = started + 10 * (time.monotonic() - started)

    def _read(self, line: xt.Line, plan: Plan) -> Rows:
        try:
            saved = json.loads(self.path.read_bytes())
            if saved["format"] != FORMAT:
                raise KeyError("format")
            require_known_format(saved["format_version"], FORMAT_VERSION, str(self.path))
            if saved["scan"] != self.scan:
                raise SpinError(f"{self.path} is of a scan with other points or options. {_REMEDY}")
            indices = {str(index): index for index in range(len(plan.actions))}
            rows = {indices[key]: restored_row(row) for key, row in saved["rows"].items()}
            is_format_1 = saved["format_version"] == 1
            parts = {} if is_format_1 else self.fingerprint
            changed = [part for part in parts if saved["fingerprint"][part] != parts[part]]
            behaves_alike = np.allclose(
                saved["line"], self.behaviour, rtol=1e-12, atol=1e-10, equal_nan=True
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise SpinError(f"{self.path} is not a readable checkpoint. {_REMEDY}") from error
        if changed:
            raise self._changed_line(f"it differs in {' and in '.join(changed)}")
        if not behaves_alike:
            raise self._changed_line("a particle or its spin ends the turn elsewhere")
        if is_format_1:
            # The other rows have no numbers to be checked by, so they are all solved again.
            rows = {index: row for index, row in rows.items() if row["converged"]}
            if (index := first_differing_row(line, plan, rows)) is not None:
                raise self._changed_line(f"row {index} comes out differently")
            # With synchrotron motion, these rows do not tell their carrier_spin_tune.
            rows = {index: row for index, row in rows.items() if not plan.actions[index, 2]}
        return rows

    def _changed_line(self, how: str) -> SpinError:
        return SpinError(f"The line has changed since {self.path} was written: {how}. {_REMEDY}")


def _text(row: Row) -> str:
    """Each row is encoded once, since that takes far longer than writing it."""
    return json.dumps(row, default=np.ndarray.tolist)


def _behaviour(line: xt.Line, plan: Plan, index: int) -> list[float]:
    """What a turn does to one particle and its spin. It shows a change of the tracking code too."""
    try:
        with plan.applied(line, index):
            turn = Turn(line)
            end, rotation = turn.orbit_and_spin(_PROBE)
    except SpinError:
        return 23 * [np.nan]
    return [*end.ravel(), *np.outer(rotation, rotation).ravel(), turn.reference["p0c"]]
