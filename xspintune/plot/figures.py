"""What all plots share: figures, labels and legends."""

from typing import Any

from ..errors import SpinError

LABELS = {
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


def new_figure() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise SpinError("Plots need matplotlib. Run `pip install matplotlib`.") from error
    return plt.figure(layout="constrained")


def new_axes(**options: Any) -> Any:
    return new_figure().add_subplot(**options)


def axis_label(name: str) -> str:
    return LABELS.get(name) or as_text(name)


def as_text(name: str) -> str:
    """matplotlib takes $...$ for a formula, and hides a label that starts with an underscore."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def with_legend(ax: Any) -> Any:
    """Above the axes, where it hides no data. A second plot on them adds no label twice."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": min(len(entries), 3)}
        ax.legend(
            entries.values(), entries, fontsize="small", frameon=False, markerscale=1.5, **place
        )
    return ax
