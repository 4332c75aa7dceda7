"""The plot of a ramp's table."""

from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError
from ..studies.ramp.table import is_ramp, losses_of
from .figures import LABELS, axis_label, new_axes, with_legend

_MOST_LABELS = 5
_LABEL_WIDTH = 0.03  # of the axis


def ramp(table: xt.Table, ax: Any = None, *, against: str | None = None) -> Any:
    """⟨S·n⟩ with its error, the polarization and P_lim along a ramp, and its largest losses.

    `against` names a column. By default that is `g_gamma`, or `turn` if the energy does not move
    one way.
    """
    if not is_ramp(table):
        raise SpinError("This plot takes the table that xst.ramp returns.")
    if against is None:
        steps = np.diff(table["g_gamma"])
        against = "g_gamma" if (steps > 0).all() or (steps < 0).all() else "turn"
    if against not in table.cols.names:
        raise SpinError(f"The table has no column {against!r}. Give one such as 'p0c' or 'time'.")
    ax = ax or new_axes()
    x, along, error = table[against], table["s_dot_n"], table["error"]
    ax.plot(x, table["p_lim"], c="0.7", lw=0.8, label=LABELS["p_lim"])
    ax.plot(x, table["polarization"], c="C1", lw=0.8, label="polarization")
    ax.plot(x, along, c="C0", label=r"$\langle S\cdot n\rangle$")
    ax.fill_between(x, *np.clip([along - error, along + error], -1, 1), fc="C0", alpha=0.25)
    losses = losses_of(table)
    labelled: list[float] = []
    for name, g_gamma, resonance in zip(losses.name, losses.g_gamma, losses.resonance, strict=True):
        place = g_gamma if against == "g_gamma" else table[against, name]
        is_clear = all(abs(place - other) > _LABEL_WIDTH * np.ptp(x) for other in labelled)
        if resonance and is_clear and len(labelled) < _MOST_LABELS:
            labelled.append(place)
            ax.axvline(place, c="k", ls="--", lw=0.5)
            style = {"rotation": 90, "ha": "right", "va": "bottom", "fontsize": "x-small"}
            ax.text(place, 0.02, resonance, transform=ax.get_xaxis_transform(), **style)
    ax.set_xlabel("time [s]" if against == "time" else axis_label(against))
    return with_legend(ax)
