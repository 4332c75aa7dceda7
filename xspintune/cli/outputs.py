"""Printing and writing what the commands find."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xtrack as xt

from .. import plot
from ..files.safe_writing import written_whole

NOT_CONVERGED = 1  # the exit status


def show(table: xt.Table, names: Iterable[str]) -> None:
    """xtrack's own display drops the columns that do not fit, and rounds tunes to six digits."""
    formats = {"spin_tune": ".9f", "p_lim": ".7f", "residual": ".0e", "size": ".1e"}
    formats["carrier_spin_tune"] = formats["spin_tune"]

    def cell(name: str, value: Any) -> str:
        return format(value, formats.get(name, ".8g")) if isinstance(value, float) else str(value)

    columns = [[name, *(cell(name, value) for value in table[name])] for name in names]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def write_table(table: xt.Table, path: Path | None) -> None:
    if path is not None:
        getattr(table, f"to_{path.suffix[1:].lower()}")(path)


def figure_for(path: Path | None) -> Any:
    """Made before the work, so that a missing matplotlib shows at once."""
    return None if path is None else plot.new_figure()


def write_figure(figure: Any, path: Path) -> None:
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=130)
