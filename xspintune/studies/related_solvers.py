"""Solvers for the same line at another tolerance or momentum."""

from copy import copy
from dataclasses import replace

import numpy as np

from ..field.field_solver import FieldSolver

SAME_DELTA = 1e-13  # offsets below this are rounding


def with_tolerance(field_solver: FieldSolver, tol: float) -> FieldSolver:
    """It shares the optics, and has no fitted maps until it is prepared."""
    other = copy(field_solver)
    other.options, other.fitted = replace(field_solver.options, tol=tol), None
    return other


def off_momentum(centre: FieldSolver, offset: float, n0: np.ndarray | None = None) -> FieldSolver:
    """The 4D solver at this much more `delta`, with n0 on the side of `n0` or of the centre's."""
    if abs(offset) < SAME_DELTA:
        return centre
    options = replace(
        centre.options,
        delta0=float((centre.options.delta0 or 0.0) + offset),
        orientation=tuple(centre.closed_orbit.n0 if n0 is None else n0),
    )
    return FieldSolver(centre.ring.line, options)
