"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from .fields import around_ring, n_against_angle, n_on_sphere
from .figures import new_figure as new_figure
from .polarization import depolarization_sources, polarization
from .ramps import ramp
from .scans import p_lim, scan_map, spin_tune
from .schemes import snake_schemes

__all__ = [
    "around_ring",
    "depolarization_sources",
    "n_against_angle",
    "n_on_sphere",
    "p_lim",
    "polarization",
    "ramp",
    "scan_map",
    "snake_schemes",
    "spin_tune",
]
