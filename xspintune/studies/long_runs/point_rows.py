"""A row of plain data for each point of a scan: gathered, kept on disk, and made a table."""

import json
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import ConvergenceWarning, warn
from ...files.tables import Table
from .checkpoint import CheckpointFile
from .progress import progress_of

Row = dict[str, Any]
Rows = dict[int, Row]  # by their index in the scan


class RowCheckpoint:
    """Holds `rows`, which come from the `file` if it exists and is of this scan on this line.

    `restored` makes a row of what was saved, and raises KeyError, TypeError or ValueError if that
    is damaged.
    """

    def __init__(self, file: CheckpointFile, n_points: int, restored: Callable[[Row], Row]) -> None:
        self.file, self._n_points, self._restored = file, n_points, restored
        with file.reading():
            self.rows = self._rows_of(json.loads(file.path.read_bytes())) if file.exists else {}
        self._texts = _texts(self.rows)
        self.save()

    def add(self, rows: Rows) -> None:
        self._texts |= _texts(rows)
        if self.file.is_due:
            self.save()

    def save(self) -> None:
        with self.file.writing() as scratch:
            rows = ", ".join(f'"{index}": {text}' for index, text in self._texts.items())
            scratch.write_text(f'{json.dumps(self.file.header)[:-1]}, "rows": {{{rows}}}}}')

    def _rows_of(self, saved: dict[str, Any]) -> Rows:
        self.file.require_same_run(saved)
        indices = {str(index): index for index in range(self._n_points)}
        return {indices[key]: self._restored(row) for key, row in saved["rows"].items()}


def _texts(rows: Rows) -> dict[int, str]:
    """Each row is encoded once, since that takes far longer than writing it."""
    return {index: json.dumps(row, default=np.ndarray.tolist) for index, row in rows.items()}


def all_rows(
    solve: Callable[[Rows], Generator[Rows, None, None]],
    n_points: int,
    saved: RowCheckpoint | None,
    title: str,
    with_progress: bool,
) -> list[Row]:
    """`solve(done)` yields the other rows in blocks, and each block then joins `done`."""
    rows = {} if saved is None else dict(saved.rows)
    if n_missing := n_points - len(rows):
        try:
            with (
                progress_of(title, n_missing, with_progress) as advance,
                closing(solve(rows)) as new,
            ):
                for block in new:
                    n_before = len(rows)
                    rows.update(block)
                    if saved is not None:
                        saved.add(block)
                    advance(len(rows) - n_before)
        finally:
            if saved is not None:
                saved.save()
    return [rows[index] for index in range(n_points)]


def table_of_rows(
    shape: tuple[int, ...],
    scanned: Mapping[str, np.ndarray],
    rows: list[Row],
    names: Iterable[str],
    format_version: int,
) -> xt.Table:
    """The `scanned` columns, and then those of the `rows` with these `names`."""
    columns = {
        "name": np.array([f"point_{index}" for index in range(len(rows))]),
        **scanned,
        **{name: np.array([row[name] for row in rows]) for name in names},
    }
    attributes = {"grid_shape": list(shape), "xspintune_format": format_version}
    return Table({**columns, **attributes}, col_names=list(columns))


def warn_of_unconverged_points(table: xt.Table, column: str = "converged") -> None:
    """The warning points to this `column`."""
    if (flagged := np.flatnonzero(~table.converged)).size:
        warn(
            f"{flagged.size} of {len(table)} points have not converged; see the columns "
            f"`{column}` and `reason`. Row {flagged[0]}: {table.reason[flagged[0]]}",
            ConvergenceWarning,
        )
