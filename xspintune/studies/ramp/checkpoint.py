"""How far a ramp has come, and that on disk, so that it can go on after a kill."""

import hashlib
import json
import os
import time
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...files.safe_writing import PathLike, require_known_format, written_whole
from ..scan.fingerprint import fingerprint
from .schedule import Schedule
from .tally import Tally

FORMAT = "xspintune.RampCheckpoint"
FORMAT_VERSION = 1
_REMEDY = "Delete the file to start again, or name another."


@dataclass
class Progress:
    """`n_done` particles have arrived. Those of the `flight` have passed `n_stops`.

    `cut` and `radii` fix the beam and the region, from which the same maps follow again.
    `scatters` has the sampling error before each doubling of the particles, the latest first.
    """

    cut: float
    radii: np.ndarray
    n_growths: int
    tally: Tally
    n_done: int = 0
    n_stops: int = 0
    flight: np.ndarray | None = None
    scatters: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Checkpoint:
    """`saved` comes from the file, if it exists and is of this ramp on this line.

    `description` has all else that fixes the particles' paths.
    """

    def __init__(self, path: PathLike, line: xt.Line, schedule: Schedule, description: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise SpinError(f"checkpoint={path!r} is not a path. Give the name of a file.")
        self.path, plan = Path(path), schedule.plan
        table = plan.names, plan.settings, schedule.clock, schedule.in_seconds
        text = json.dumps([table, description], default=lambda array: array.tolist())
        self._header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "ramp": hashlib.sha256(text.encode()).hexdigest(),
            "fingerprint": fingerprint(line, plan),
        }
        self.saved = self._read() if os.path.exists(self.path) else None
        self.save(self.saved)  # a path that cannot be written shows now, and not after an hour

    def save_if_due(self, progress: Progress) -> None:
        if time.monotonic() > self._next_save:
            self.save(progress)

    def save(self, progress: Progress | None) -> None:
        started, arrays = time.monotonic(), {"header": json.dumps(self._header)}
        if progress:
            arrays |= {**vars(progress), **vars(progress.tally)}
            arrays = {k: v for k, v in arrays.items() if v is not None and k != "tally"}
        with written_whole(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        # However large the file is, saving takes at most a tenth of the time.
        self._next_save = started + 10 * (time.monotonic() - started)

    def _read(self) -> Progress | None:
        try:
            with np.load(self.path) as file:
                arrays = dict(file)
            header = json.loads(str(arrays.pop("header")))
            if header["format"] != FORMAT:
                raise KeyError("format")
            require_known_format(header["format_version"], FORMAT_VERSION, str(self.path))
            parts: Any = self._header["fingerprint"]
            if header["ramp"] != self._header["ramp"]:
                raise SpinError(f"{self.path} is of another ramp, beam or options. {_REMEDY}")
            if changed := [part for part in parts if header["fingerprint"][part] != parts[part]]:
                raise SpinError(
                    f"The line has changed since {self.path} was written: it differs in "
                    f"{' and in '.join(changed)}. {_REMEDY}"
                )
            if not arrays:
                return None
            tally = Tally(arrays.pop("sums"), arrays.pop("witnesses"))
            values = {name: each if each.ndim else each.item() for name, each in arrays.items()}
            return Progress(tally=tally, **values)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise SpinError(f"{self.path} is not a readable checkpoint. {_REMEDY}") from error
