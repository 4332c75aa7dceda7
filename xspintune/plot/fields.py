"""Plots of one field."""

from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError
from ..field.spin_field import SpinField
from ..numerics.fourier import MODES
from ..studies import around
from .figures import LABELS, new_axes

_ANGLE_LABELS = (r"$\phi_x$", r"$\phi_y$", r"$\phi_\zeta$")


def n_on_sphere(field: SpinField, ax: Any = None) -> Any:
    """The directions that n takes on the torus, with n0 and ⟨n⟩. `ax` must be 3D."""
    ax = ax or new_axes(projection="3d")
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
    ax = ax or new_axes()
    phases = np.linspace(0, 2 * np.pi, 721)
    ax.plot(phases, field.n(*np.outer(np.eye(3)[index], phases)), label=["$n_x$", "$n_y$", "$n_s$"])
    ax.set(xlabel=f"{_ANGLE_LABELS[index]} [rad]", xlim=(0, 2 * np.pi), ylabel="n-axis")
    ax.set_title(_title(field))
    ax.legend()
    return ax


def around_ring(source: SpinField | xt.Table, ax: Any = None) -> Any:
    """⟨n⟩ and P_lim along the ring, from a field or from the table of `xst.around_ring`."""
    table = around.around_ring(source) if isinstance(source, SpinField) else source
    ax = ax or new_axes()
    for axis in "xys":
        ax.plot(table.s, table[f"mean_n_{axis}"], lw=1, label=rf"$\langle n_{axis}\rangle$")
    ax.plot(table.s, table.p_lim, "k--", label=LABELS["p_lim"])
    ax.set(xlabel="s [m]", xlim=(table.s[0], table.s[-1]), ylabel="average over the torus")
    ax.set_title("" if table.converged else "NOT CONVERGED")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _title(field: SpinField) -> str:
    numbers = rf"$\nu$ = {field.spin_tune:.6f}, {LABELS['p_lim']} = {field.p_lim:.4f}"
    if field.carrier_spin_tune != field.spin_tune:
        numbers += f", carrier {field.carrier_spin_tune:.6f}"
    return numbers if field.converged else f"{numbers}, NOT CONVERGED"
