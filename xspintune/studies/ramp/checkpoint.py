"""How far a ramp has come, and that on disk, so that it can go on after a kill."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xtrack as xt

from ...files.safe_writing import PathLike
from ..long_runs.checkpoint import CheckpointFile, Format
from ..long_runs.fingerprint import fingerprint
from .schedule import Schedule
from .tally import Tally

FORMAT = Format("xspintune.RampCheckpoint", 1, "ramp", "another ramp, beam or options")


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
        plan = schedule.plan
        table = plan.names, plan.settings, schedule.clock, schedule.in_seconds
        text = json.dumps([table, description], default=lambda array: array.tolist())
        parts = fingerprint(line, plan.setting(0), schedule.sampled_variables)
        self.file = CheckpointFile(path, FORMAT, text, parts)
        with self.file.reading():
            self.saved = self._read() if self.file.exists else None
        self.save(self.saved)

    def save(self, progress: Progress | None) -> None:
        arrays = {"header": json.dumps(self.file.header)}
        if progress:
            arrays |= {**vars(progress), **vars(progress.tally)}
            arrays = {k: v for k, v in arrays.items() if v is not None and k != "tally"}
        with self.file.writing() as scratch, scratch.open("wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)

    def _read(self) -> Progress | None:
        with np.load(self.file.path) as contents:
            arrays = dict(contents)
        self.file.require_same_run(json.loads(str(arrays.pop("header"))))
        if not arrays:
            return None
        tally = Tally(arrays.pop("sums"), arrays.pop("witnesses"))
        values = {name: each if each.ndim else each.item() for name, each in arrays.items()}
        return Progress(tally=tally, **values)
