"""Sorting the points of a scan into paths, along each of which one parameter changes."""

from typing import NamedTuple

import numpy as np
import xtrack as xt

from ... import _xtrack
from ...elements import SpinRotator
from ...lines.names import variable_name
from ...lines.settings import ENERGIES
from .plan import Plan

FEWEST_POINTS = 24  # a path takes about ten nodes and checks, so shorter ones gain little
_ROTATOR_FIELDS = {"axis_x", "axis_y", "axis_s", "angle"}
_TILTS = ("rot_s_rad", "rot_s_rad_no_frame", "rot_x_rad", "rot_y_rad")
# Typical numbers of tracked probes for a whole path and for one fit, by the number of modes.
_PROBES_A_PATH = (100, 250, 1000, 8000)
_PROBES_A_FIT = (10, 120, 280, 400)


class Path(NamedTuple):
    """Points in the order of their parameter's `values`. Equal values differ only in rotators."""

    indices: np.ndarray
    values: np.ndarray


def rotators_by_variable(line: xt.Line, names: list[str]) -> dict[str, set[str]]:
    """Those of the scanned `names` that move only ideal rotators, each with those rotators."""
    found = {}
    for name in names:
        fields = _xtrack.fields_driven_by(line, variable_name(line, name))
        elements = {element or "" for element, _ in fields}
        if {field for _, field in fields} <= _ROTATOR_FIELDS and all(
            is_plain_rotator(_xtrack.element_dict(line).get(element)) for element in elements
        ):
            found[name] = elements
    return found


def is_plain_rotator(element: object) -> bool:
    others = (getattr(element, name, 0) for name in ("angle_per_g_gamma", *_TILTS))
    return type(element) is SpinRotator and not any(others)


def paths_of(plan: Plan, of_rotators: set[str]) -> list[Path]:
    """The paths that take less tracking than their points would, one setting at a time."""
    # Much diverges towards zero energy and transition. The root of the energy moves that away.
    columns = [
        np.sqrt(np.abs(column)) if name in ENERGIES else column
        for name, column in zip(plan.names, plan.settings.T, strict=True)
        if name not in of_rotators
    ]
    lead = max(columns, key=lambda column: len(np.unique(column)), default=0 * plan.actions[:, 0])
    n_values = len(np.unique(lead))
    # A column that follows from the leading one changes along a path. The others tell paths apart.
    others = [*columns, *plan.undamped_actions.T]
    others = [c for c in others if len(np.unique(np.c_[lead, c], axis=0)) > n_values]
    keys = np.column_stack([*others, plan.actions > 0, plan.tune_shifts])
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((lead, labels))
    runs = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    paths = [Path(run, lead[run]) for run in runs if len(run) >= FEWEST_POINTS]

    n_settings, n_modes = len(plan.groups), np.count_nonzero(plan.actions.max(axis=0))
    tracks_less = len(runs) * _PROBES_A_PATH[n_modes] < n_settings * _PROBES_A_FIT[n_modes]
    return paths if n_settings > 1 and (tracks_less or n_settings == len(plan.actions)) else []
