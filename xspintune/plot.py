"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from typing import Any

import numpy as np
import xtrack as xt

from .errors import SpinError
from .field.options import ACTIONS
from .field.spin_field import SpinField
from .numerics.fourier import MODES
from .numerics.resonance_names import harmonics_up_to, spin_resonance
from .studies import around
from .studies.scan.rows import RESULT_COLUMNS, TUNES, has_sidebands, is_scan

__all__ = ["around_ring", "n_against_angle", "n_on_sphere", "p_lim", "scan_map", "spin_tune"]

_LABELS = {
    "jx": "$J_x$ [m]",
    "jy": "$J_y$ [m]",
    "jzeta": r"$J_\zeta$ [m]",
    "g_gamma": r"$G\gamma$",
    "energy0": "energy [eV]",
    "p0c": "$p_0c$ [eV]",
    "delta0": r"$\delta$",
    "spin_tune": r"spin tune $\nu$",
    "tune_shift_x": r"$\Delta Q_x$",
    "tune_shift_y": r"$\Delta Q_y$",
    "equivalent": r"equivalent tunes $\pm\nu + 2m\cdot Q$",
    "resonance": r"resonances $\nu = k + m\cdot Q$",
    "carrier_spin_tune": "carrier spin tune",
    "p_lim": r"$P_\mathrm{lim}$",
}
_FEW_POINTS, _MANY_POINTS = 300, 2000  # beyond these, markers merge, and then anything but a line
_MOST_LABELS = 8
_ANGLE_LABELS = (r"$\phi_x$", r"$\phi_y$", r"$\phi_\zeta$")


def n_on_sphere(field: SpinField, ax: Any = None) -> Any:
    """The directions that n takes on the torus, with n0 and ⟨n⟩. `ax` must be 3D."""
    ax = ax or _new_axes(projection="3d")
    if ax.name != "3d":
        raise SpinError("n_on_sphere needs 3D axes: fig.add_subplot(projection='3d').")
    longitude, latitude = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    sphere = np.cos(longitude) * np.sin(latitude), np.sin(longitude) * np.sin(latitude)
    ax.plot_wireframe(*sphere, np.cos(latitude), color="0.85", linewidth=0.5)

    upright = [2, 0, 1]  # (s, x, y) is right-handed and has y on top
    if np.count_nonzero(field.actions) > 1:
        n = field.n(*np.random.default_rng(0).uniform(0, 2 * np.pi, (3, 3000)))
        ax.plot(*n.T[upright], ".", markersize=1.5, label="$n$")
    else:
        phases = np.linspace(0, 2 * np.pi, 721)
        ax.plot(*field.n(phases, phases, phases).T[upright], label="$n$")
    ax.quiver(0, 0, 0, *field.n0[upright], color="k", arrow_length_ratio=0.1, label="$n_0$")
    ax.plot(*field.mean_n[upright], "o", color="C3", label=r"$\langle n\rangle$")
    ax.set(xlabel="s", ylabel="x", zlabel="y", title=_title(field))
    ax.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
    ax.legend(loc="upper left")
    return ax


def n_against_angle(field: SpinField, mode: str | None = None, ax: Any = None) -> Any:
    """n against the angle of `mode` ("x", "y" or "zeta"), with the other angles at zero.

    By default that is y if it is excited, and otherwise the first mode that is.
    """
    if mode not in (None, *MODES):
        raise SpinError(f"mode={mode!r} is not known. Use 'x', 'y' or 'zeta'.")
    default = 1 if field.actions[1] else int(np.argmax(field.actions > 0))
    index = default if mode is None else MODES.index(mode)
    ax = ax or _new_axes()
    phases = np.linspace(0, 2 * np.pi, 721)
    ax.plot(phases, field.n(*np.outer(np.eye(3)[index], phases)), label=["$n_x$", "$n_y$", "$n_s$"])
    ax.set(xlabel=f"{_ANGLE_LABELS[index]} [rad]", xlim=(0, 2 * np.pi), ylabel="n-axis")
    ax.set_title(_title(field))
    ax.legend()
    return ax


def spin_tune(
    table: xt.Table, ax: Any = None, *, resonance_order: int = 2, spectrum: bool = True
) -> Any:
    """The spin tune of a scan against what was scanned.

    Dashed lines are the resonances up to `resonance_order`, and those that cause a jump. With
    `spectrum`, grey dots are the equivalent tunes ±ν + 2m·Q, which are the matrix's other
    eigenvalues. They are left out of scans of over 2000 points, which they would hide.
    """
    ax = ax or _new_axes()
    x = _curves(table, "spin_tune", ax)
    if has_sidebands(table):
        carrier = np.where(table.converged, table.carrier_spin_tune, np.nan)
        size = 5 if len(table) <= _FEW_POINTS else 1
        ax.plot(x, carrier, "k+", markersize=size, label=_LABELS["carrier_spin_tune"])
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    good = np.flatnonzero(table.converged)
    if not good.size:
        return _with_legend(ax)
    tunes = np.array([table[name][good] for name in TUNES])
    excited = [bool(table[name].any()) for name in ACTIONS]
    if spectrum and len(table) <= _MANY_POINTS:
        shifts = 2 * harmonics_up_to(4 // max(sum(excited), 1), excited) @ tunes
        others = np.concatenate([shifts + table.spin_tune[good], shifts - table.spin_tune[good]])
        visible = np.abs(others % 1 - np.mean(ax.get_ylim())) < np.ptp(ax.get_ylim()) / 2
        visible &= np.abs((others - table.spin_tune[good] + 0.5) % 1 - 0.5) > 1e-12
        if visible.any():
            places, label = np.broadcast_to(x[good], others.shape), _LABELS["equivalent"]
            ax.plot(places[visible], others[visible] % 1, ".", c="0.7", ms=2, zorder=1, label=label)
    causes = set(table.jump) if len(table) <= _MANY_POINTS else set()
    _resonance_lines(ax, x[good], tunes, excited, resonance_order, causes)
    return _with_legend(ax)


def p_lim(table: xt.Table, ax: Any = None) -> Any:
    """P_lim of a scan against what was scanned."""
    ax = ax or _new_axes()
    _curves(table, "p_lim", ax)
    low, high = ax.get_ylim()
    ax.set_ylim(0 if low < 0.5 else low, high)
    return _with_legend(ax)


def scan_map(table: xt.Table, column: str = "p_lim", ax: Any = None) -> Any:
    """A column of a two-parameter scan in colour. Points that have not converged are grey."""
    grid, names = _grid(table)
    if len(grid) != 2 or column not in table.cols.names:
        raise SpinError(
            f"scan_map needs a scan over two parameters with the column {column!r}, such as "
            "xst.scan(line, jx=values[:, None], jy=values)."
        )
    ax = ax or _new_axes()
    values = np.where(table.converged, table[column], np.nan).reshape(grid)
    x, y = (table[name].reshape(grid) for name in names)
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=len(table) > _MANY_POINTS)
    ax.figure.colorbar(mesh, ax=ax, label=_LABELS.get(column, column))
    ax.set(xlabel=_label(names[0]), ylabel=_label(names[1]), facecolor="0.8")
    ax.ticklabel_format(useOffset=False)
    return ax


def around_ring(source: SpinField | xt.Table, ax: Any = None) -> Any:
    """⟨n⟩ and P_lim along the ring, from a field or from the table of `xst.around_ring`."""
    table = around.around_ring(source) if isinstance(source, SpinField) else source
    ax = ax or _new_axes()
    for axis in "xys":
        ax.plot(table.s, table[f"mean_n_{axis}"], lw=1, label=rf"$\langle n_{axis}\rangle$")
    ax.plot(table.s, table.p_lim, "k--", label=_LABELS["p_lim"])
    ax.set(xlabel="s [m]", xlim=(table.s[0], table.s[-1]), ylabel="average over the torus")
    ax.set_title("" if table.converged else "NOT CONVERGED")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def new_figure() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise SpinError("Plots need matplotlib. Run `pip install matplotlib`.") from error
    return plt.figure(layout="constrained")


def _new_axes(**options: Any) -> Any:
    return new_figure().add_subplot(**options)


def _label(name: str) -> str:
    return _LABELS.get(name, name)


def _title(field: SpinField) -> str:
    numbers = rf"$\nu$ = {field.spin_tune:.6f}, {_LABELS['p_lim']} = {field.p_lim:.4f}"
    if field.carrier_spin_tune != field.spin_tune:
        numbers += f", carrier {field.carrier_spin_tune:.6f}"
    return numbers if field.converged else f"{numbers}, NOT CONVERGED"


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
        label = ", ".join(f"{_label(name)} = {table[name][rows[0]]:g}" for name in names[:-1])
        broken = (np.insert(array, breaks, np.nan) for array in (x[rows], trusted))
        style = {"marker": "."} if len(rows) <= _FEW_POINTS else {"linewidth": 0.6}
        is_named = label and len(table) <= _MOST_LABELS * grid[-1]
        ax.plot(*broken, markersize=3, label=label if is_named else None, **style)
    if not converged.all():
        ax.plot(x[~converged], values[~converged], "x", color="C3", label="not converged")
    if (failed := np.unique(x[np.isnan(values)])).size:
        band = {"color": "C3", "alpha": 0.2, "transform": ax.get_xaxis_transform()}
        ax.vlines(failed, 0, 1, label="no result", **band)
    ax.set(xlabel=_label(names[-1]), ylabel=_LABELS[column])
    ax.ticklabel_format(useOffset=False)
    return x


def _with_legend(ax: Any) -> Any:
    """Above the axes, where it hides no data. A second plot on them adds no label twice."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": min(len(entries), 3)}
        ax.legend(
            entries.values(), entries, fontsize="small", frameon=False, markerscale=1.5, **place
        )
    return ax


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
            ax.plot(x[by_x], values, "--", color="C1", lw=0.8, zorder=1, label=_LABELS["resonance"])
            text = str(resonance).removeprefix("nu = ").removeprefix("0 + ").replace("*", "")
            plate = {"color": "white", "pad": 1}
            ax.text(x.max(), values[-1], text, color="C1", ha="right", va="center", bbox=plate)
