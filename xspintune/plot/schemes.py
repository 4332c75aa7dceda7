"""The plot of snake schemes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError
from ..studies.snake_schemes.scheme_table import row_number
from .figures import LABELS, axis_label, new_axes, with_legend

_COLUMNS = {"p_lim": LABELS["p_lim"], "tune_shift": r"$\nu - \nu_0$"}
_FEW_POINTS = 50  # beyond these, markers merge


def snake_schemes(
    table: xt.Table, ax: Any = None, *, rows: Iterable[int | str] = (0,), column: str = "p_lim"
) -> Any:
    """`column` against the energy, for some `rows` of `optimize_snakes` and for the present scheme.

    `column` is ``"p_lim"``, or ``"tune_shift"`` for the spin tune less that of the closed orbit.
    The legend has the snakes' axes.
    """
    numbers = [row_number(table, row) for row in ([rows] if isinstance(rows, int | str) else rows)]
    if column not in _COLUMNS:
        raise SpinError(f"column={column!r} is not known. Use 'p_lim' or 'tune_shift'.")
    ax = ax or new_axes()
    ((quantity, energies),) = table.energies.items()
    order = np.argsort(energies)
    x = np.array(energies)[order]
    schemes = {"present": [table.present[snake] for snake in table.snakes]}
    schemes |= {table["name"][k]: [_column(table, s)[k] for s in table.snakes] for k in numbers}
    for name, axes in schemes.items():
        values, converged = (
            np.array(table.curves[name][key])[order] for key in (column, "converged")
        )
        ax.plot(
            x,
            np.where(converged, values, np.nan),
            marker="." if len(x) <= _FEW_POINTS else None,
            linewidth=1,
            color="0.6" if name == "present" else None,
            label=f"{name}: " + ", ".join(f"{angle:.4g}°" for angle in np.degrees(axes).round(1)),
        )
        if not converged.all():  # at the foot of the plot, since their values are only bounds
            at_foot = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            failed = x[~converged]
            ax.plot(failed, 0 * failed, "x", color="C3", label="not converged", **at_foot)
    ax.set(xlabel=axis_label(quantity), ylabel=_COLUMNS[column])
    ax.ticklabel_format(useOffset=False)
    return with_legend(ax)


def _column(table: xt.Table, snake: str) -> np.ndarray:
    for name in (snake, snake.lower()):  # the second is as a TFS file has it
        if name in table.cols.names:  # any other text the table would evaluate
            return table[name]
    raise SpinError(f"The table has no column for the snake {snake!r}. Give the whole table.")
