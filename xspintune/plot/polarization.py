"""Plots of the radiative polarization."""

from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError
from ..numerics.resonance_names import wrapped
from ..studies.electrons.scan_work import RESULT_COLUMNS
from .figures import axis_label, new_axes, with_legend

_FEW_POINTS = 60  # beyond these, markers merge
_MOST_LABELS = 8
_PARENTS = {  # the resonances of first order by their m in x and y, with their colours
    r"$k + mQ_s$": ([(0, 0)], "0.45"),
    r"$k \pm Q_x + mQ_s$": ([(1, 0), (-1, 0)], "C2"),
    r"$k \pm Q_y + mQ_s$": ([(0, 1), (0, -1)], "C4"),
}
_MODES = {"rate_x": "$x$", "rate_y": "$y$", "rate_zeta": r"$\zeta$"}


def polarization(table: xt.Table, ax: Any = None, *, sidebands: int = 3) -> Any:
    """The polarization of a `radiative_scan` and its error, beside the linear theory.

    It is counted in the direction in which spin flips alone would polarize, since the sign of n0
    can change along a scan. Marks at the top show where the scan crosses ν = k, k ± Qx and k ± Qy,
    and shorter ones their synchrotron sidebands up to the order `sidebands`. Open circles have not
    converged.
    """
    _require(table, "polarization_linear", "radiative_scan")
    grid = tuple(n for n in getattr(table, "grid_shape", ()) if n > 1)
    grid = grid if grid and np.prod(grid) == len(table) else (len(table),)
    inputs = [name for name in table.cols.names if name not in ("name", *RESULT_COLUMNS)]
    if not inputs:
        raise SpinError("Nothing was scanned. Give radiative_scan an energy range or variables.")
    along = max(inputs, key=lambda name: np.ptp(table[name].reshape(grid), axis=-1).any())
    others = [name for name in inputs if name != along and np.ptp(table[name])]
    ax, x = ax or new_axes(), table[along]
    signs = np.where(table.polarization_no_depolarization < 0, -1, 1)
    of_beam, linear = signs * table.polarization, signs * table.polarization_linear
    curves = np.arange(len(table)).reshape(-1, grid[-1])
    for rows in curves:
        rows = rows[np.argsort(x[rows])]
        values, errors = of_beam[rows], table.polarization_error[rows]
        label = ", ".join(f"{axis_label(name)} = {table[name][rows[0]]:g}" for name in others)
        label = "over the beam" if len(curves) == 1 else label * (len(curves) <= _MOST_LABELS)
        marker = "." if len(rows) <= _FEW_POINTS else None
        (curve,) = ax.plot(x[rows], values, marker=marker, lw=1.2, label=label)
        ax.fill_between(
            x[rows], values - errors, values + errors, color=curve.get_color(), alpha=0.25, lw=0
        )
        colour = "C1" if len(curves) == 1 else curve.get_color()
        ax.plot(x[rows], linear[rows], "--", c=colour, lw=1, label="linear theory")
    if (flagged := ~table.converged).any():
        circles = {"mfc": "none", "ms": 3.5, "mew": 0.7, "label": "not converged"}
        ax.plot(x[flagged], of_beam[flagged], "oC3", **circles)
    if len(curves) == 1:
        _mark_resonances(ax, table.rows[np.argsort(x)], along, sidebands)
    both = np.nan_to_num([of_beam, linear])
    low, high = both.min(initial=0), both.max(initial=0)
    if high > low:
        ax.set_ylim(low - 0.03 * (high - low), high + 0.13 * (high - low))
    ax.set(xlabel=axis_label(along), ylabel="equilibrium polarization")
    ax.ticklabel_format(useOffset=False)
    return with_legend(ax)


def depolarization_sources(table: xt.Table, ax: Any = None) -> Any:
    """The rates of `depolarization_sources`, summed along the ring. A step is a bend to act on."""
    _require(table, "rate_zeta", "depolarization_sources")
    ax = ax or new_axes()
    s = np.append(0, table.s)
    ax.step(s, np.append(0, np.cumsum(table.rate)), "k", where="post", lw=2, label="all modes")
    for column, mode in _MODES.items():
        ax.step(s, np.append(0, np.cumsum(table[column])), where="post", label=f"{mode} alone")
    ax.set(xlabel="$s$ [m]", ylabel="depolarization rate up to $s$ [1/s]")
    return with_legend(ax)


def _require(table: xt.Table, column: str, source: str) -> None:
    if not isinstance(table, xt.Table) or column not in table.cols.names:
        raise SpinError(f"This plot needs the table that xst.{source} returns.")


def _mark_resonances(ax: Any, table: xt.Table, along: str, sidebands: int) -> None:
    x, orders = table[along], range(-sidebands, sidebands + 1) if np.any(table.qzeta) else [0]
    spin_tune = np.copysign(table.closed_orbit_spin_tune, table.polarization_no_depolarization)
    for label, (numbers, colour) in _PARENTS.items():
        for order in orders:
            for mx, my in numbers:
                gaps = wrapped(spin_tune - mx * table.qx - my * table.qy - order * table.qzeta)
                found = np.isfinite(gaps)
                gaps, known = gaps[found], x[found]
                at = np.flatnonzero((gaps[:-1] * gaps[1:] < 0) & (np.abs(np.diff(gaps)) < 0.5))
                if at.size:
                    places = known[at] - gaps[at] * np.diff(known)[at] / np.diff(gaps)[at]
                    style = {"color": colour, "transform": ax.get_xaxis_transform(), "label": label}
                    ax.vlines(
                        places,
                        1 - 0.08 / (1 + abs(order)) ** 0.7,
                        1,
                        lw=0.9 if order else 2,
                        **style,
                    )
