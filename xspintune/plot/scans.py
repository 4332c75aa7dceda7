"""Plots of a scan's table."""

from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError
from ..field.options import ACTIONS
from ..numerics.resonance_names import harmonics_up_to, spin_resonance, wrapped
from ..studies.scan.rows import RESULT_COLUMNS, TUNES, has_sidebands, is_scan
from .figures import LABELS, axis_label, new_axes, with_legend

_FEW_POINTS, _MANY_POINTS = 300, 2000  # beyond these, markers merge, and then anything but a line
_MOST_LABELS = 8


def spin_tune(
    table: xt.Table, ax: Any = None, *, resonance_order: int = 2, spectrum: bool = True
) -> Any:
    """The spin tune of a scan against what was scanned.

    Dashed lines are the resonances up to `resonance_order`, and those that cause a jump. With
    `spectrum`, grey dots are the equivalent tunes ±ν + 2m·Q, which are the matrix's other
    eigenvalues. They are left out of scans of over 2000 points, which they would hide.
    """
    ax = ax or new_axes()
    x = _curves(table, "spin_tune", ax)
    if has_sidebands(table):
        carrier = np.where(table.converged, table.carrier_spin_tune, np.nan)
        size = 5 if len(table) <= _FEW_POINTS else 1
        ax.plot(x, carrier, "k+", markersize=size, label=LABELS["carrier_spin_tune"])
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    good = np.flatnonzero(table.converged)
    if not good.size:
        return with_legend(ax)
    tunes = np.array([table[name][good] for name in TUNES])
    excited = [bool(table[name].any()) for name in ACTIONS]
    if spectrum and len(table) <= _MANY_POINTS:
        shifts = 2 * harmonics_up_to(4 // max(sum(excited), 1), excited) @ tunes
        others = np.concatenate([shifts + table.spin_tune[good], shifts - table.spin_tune[good]])
        visible = np.abs(others % 1 - np.mean(ax.get_ylim())) < np.ptp(ax.get_ylim()) / 2
        visible &= np.abs(wrapped(others - table.spin_tune[good])) > 1e-12
        if visible.any():
            places, label = np.broadcast_to(x[good], others.shape), LABELS["equivalent"]
            ax.plot(places[visible], others[visible] % 1, ".", c="0.7", ms=2, zorder=1, label=label)
    causes = set(table.jump) if len(table) <= _MANY_POINTS else set()
    _resonance_lines(ax, x[good], tunes, excited, resonance_order, causes)
    return with_legend(ax)


def p_lim(table: xt.Table, ax: Any = None) -> Any:
    """P_lim of a scan against what was scanned."""
    ax = ax or new_axes()
    _curves(table, "p_lim", ax)
    low, high = ax.get_ylim()
    ax.set_ylim(0 if low < 0.5 else low, high)
    return with_legend(ax)


def scan_map(table: xt.Table, column: str = "p_lim", ax: Any = None) -> Any:
    """A column of a two-parameter scan in colour. Points that have not converged are grey."""
    grid, names = _grid(table)
    if len(grid) != 2 or column not in table.cols.names:
        raise SpinError(
            f"scan_map needs a scan over two parameters with the column {column!r}, such as "
            "xst.scan(line, jx=values[:, None], jy=values)."
        )
    ax = ax or new_axes()
    values = np.where(table.converged, table[column], np.nan).reshape(grid)
    x, y = (table[name].reshape(grid) for name in names)
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=len(table) > _MANY_POINTS)
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(column))
    ax.set(xlabel=axis_label(names[0]), ylabel=axis_label(names[1]), facecolor="0.8")
    ax.ticklabel_format(useOffset=False)
    return ax


def _grid(table: xt.Table) -> tuple[tuple[int, ...], list[str]]:
    """The scan's shape without axes of length one, and a column that varies along each axis."""
    if not is_scan(table):
        raise SpinError("This plot needs the table that xst.scan returns.")
    grid = tuple(n for n in table.grid_shape if n > 1)
    if np.prod(grid) != len(table):  # some rows of a scan
        grid = (len(table),)
    inputs = [name for name in table.cols.names if name not in ("name", *RESULT_COLUMNS)]
    inputs.sort(key=lambda name: name in ACTIONS)  # with adiabatic damping, these only follow
    names = []
    for axis in range(len(grid)):
        varying = [n for n in inputs if np.ptp(table[n].reshape(grid), axis=axis).any()]
        names.append(next((name for name in varying if name not in names), "jy"))
    return grid or (1,), names or ["jy"]


def _curves(table: xt.Table, column: str, ax: Any) -> np.ndarray:
    """Draw a curve along the scan's last axis for each of its other points. Returns their x."""
    grid, names = _grid(table)
    x, values, converged = table[names[-1]], table[column], table.converged
    for rows in np.arange(len(table)).reshape(-1, grid[-1]):
        trusted = np.where(converged[rows], values[rows], np.nan)
        wraps = np.abs(np.diff(trusted, prepend=np.nan)) > 0.5
        breaks = np.flatnonzero(((table.jump[rows] != "") | wraps) & (column == "spin_tune"))
        label = ", ".join(f"{axis_label(name)} = {table[name][rows[0]]:g}" for name in names[:-1])
        broken = (np.insert(array, breaks, np.nan) for array in (x[rows], trusted))
        style = {"marker": "."} if len(rows) <= _FEW_POINTS else {"linewidth": 0.6}
        is_named = label and len(table) <= _MOST_LABELS * grid[-1]
        ax.plot(*broken, markersize=3, label=label if is_named else None, **style)
    if not converged.all():
        ax.plot(x[~converged], values[~converged], "x", color="C3", label="not converged")
    if (failed := np.unique(x[np.isnan(values)])).size:
        band = {"color": "C3", "alpha": 0.2, "transform": ax.get_xaxis_transform()}
        ax.vlines(failed, 0, 1, label="no result", **band)
    ax.set(xlabel=axis_label(names[-1]), ylabel=LABELS[column])
    ax.ticklabel_format(useOffset=False)
    return x


def _resonance_lines(
    ax: Any, x: np.ndarray, tunes: np.ndarray, excited: list[bool], order: int, causes: set[str]
) -> None:
    low, high = ax.get_ylim()
    by_x = np.argsort(x)
    by_x = by_x[np.linspace(0, len(x) - 1, min(len(x), _FEW_POINTS)).astype(int)]
    for m in harmonics_up_to(max(order, 12), excited):
        values = (m @ tunes)[by_x] % 1
        resonance = spin_resonance(values[-1], tunes[:, by_x[-1]], m)
        if low < values[-1] < high and (resonance.order <= order or str(resonance) in causes):
            ax.plot(x[by_x], values, "--", color="C1", lw=0.8, zorder=1, label=LABELS["resonance"])
            text = str(resonance).removeprefix("nu = ").removeprefix("0 + ").replace("*", "")
            plate = {"color": "white", "pad": 1}
            ax.text(x.max(), values[-1], text, color="C1", ha="right", va="center", bbox=plate)
