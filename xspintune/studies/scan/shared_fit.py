"""Solving many tori of one setting of the line on its fitted maps, also at shifted tunes."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from ...errors import ParticleLostError
from ...field.field_solver import FieldSolver
from ...maps.fitted import FittedMaps
from ...numerics import fourier, rotations
from ...torus.batch import Tori, find_tori
from ...torus.normal_form import shifted_tunes
from ...torus.torus import error_scales
from ..long_runs.point_rows import Rows
from . import bulk_rows

FEWEST_POINTS = 64
_CHECKS_A_BLOCK = 4  # by tracking, beside those of all tori that leave the fitted region


def with_tune_shifts(field_solver: FieldSolver, shifts: np.ndarray) -> FieldSolver:
    """The solver of the ring with a further phase advance, which needs no tracking."""
    if not shifts.any():
        return field_solver
    shifted = copy(field_solver)
    shifted.ring = field_solver.ring.with_tune_shifts(shifts)
    if (fitted := field_solver.fitted) and fitted.orbit_map.coefficients.size:
        real, imaginary = fitted.orbit_map.coefficients
        turned = (real + 1j * imaginary) * np.exp(2j * np.pi * shifts)
        orbit_map = replace(fitted.orbit_map, coefficients=np.array([turned.real, turned.imag]))
        shifted.fitted = fitted._replace(orbit_map=orbit_map)
    return shifted


def rows_on_fit(
    field_solver: FieldSolver, indices: np.ndarray, actions: np.ndarray, shifts: np.ndarray
) -> Iterator[Rows]:
    """The rows that the fit serves, in blocks. `actions` and `shifts` have the shape (n, 3)."""
    fitted = field_solver.fitted
    if fitted is None or not fitted.error <= field_solver.options.tol:
        return
    # Chromaticity twists a torus with synchrotron and betatron motion too far for plain steps.
    is_plain = actions[:, :2].any(axis=1) != (actions[:, 2] > 0)
    served = is_plain & np.array([fitted.region.reaches(row) for row in actions])
    for excited in np.unique(actions[served] > 0, axis=0):
        members = np.flatnonzero(served & ((actions > 0) == excited).all(axis=1))
        for own in bulk_rows.blocks(members, excited):
            try:
                points = _points(field_solver, fitted, indices[own], actions[own], shifts[own])
            except ParticleLostError:
                continue
            yield bulk_rows.rows_of(points, field_solver.options, field_solver.limit)


def _points(
    field_solver: FieldSolver,
    fitted: FittedMaps,
    indices: np.ndarray,
    actions: np.ndarray,
    shifts: np.ndarray,
) -> bulk_rows.Points:
    ring, tol = field_solver.ring, field_solver.options.tol
    tori = Tori.linear(actions.T, shifted_tunes(ring.tunes, shifts.T))
    scales = np.array([error_scales(row, ring.noise) for row in actions]).T

    def orbit_maps(modes: np.ndarray, members: np.ndarray) -> np.ndarray:
        ends = fitted.orbit_map(modes.reshape(3, -1)).reshape(modes.shape)
        return ends * np.exp(2j * np.pi * shifts[members].T)[..., None]

    if field_solver.options.torus == "nonlinear":
        tori.harmonics[:, :, 0, 0, 0] = fitted.region.drift @ (2 * actions.T)
        tori = find_tori(orbit_maps, tori, actions.T, scales, tol)
    found = np.flatnonzero(tori.errors <= tol)
    errors = _errors(field_solver, fitted, tori.only(found), shifts[found].T, scales[:, found])
    good = (errors <= tol).all(axis=0)
    tori, on_orbit = tori.only(found[good]), fitted.spin_map.on_closed_orbit

    def spin_maps(chosen: np.ndarray, shape: fourier.Shape) -> tuple[np.ndarray, np.ndarray]:
        modes = fourier.values_on(tori.harmonics[:, chosen], shape).reshape(3, -1)
        maps = fitted.spin_map(modes).reshape(4, -1, *shape)
        return np.repeat(on_orbit, len(chosen), axis=1), maps

    return bulk_rows.Points(
        indices[found[good]], actions[0] > 0, tori.tunes, errors[:, good], spin_maps, "fitted"
    )


def _errors(
    field_solver: FieldSolver,
    fitted: FittedMaps,
    tori: Tori,
    shifts: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """Those of the tori and of the maps (2, tori): the fit's own, or what tracking finds."""
    count, ring = len(tori.errors), field_solver.ring
    errors = np.array([tori.errors + fitted.orbit_map.error, np.full(count, fitted.spin_map.error)])
    if not count:
        return errors
    strays = tori.leave(fitted.region.contains)
    checked = np.union1d(
        np.flatnonzero(strays), np.linspace(0, count - 1, _CHECKS_A_BLOCK).astype(int)
    )
    for angles in fourier.off_grid_angles(2).T[..., None]:
        own = tori.only(checked)
        starts = own.at(np.repeat(angles, len(checked), axis=1))
        ends, tracked = ring.turn.orbit_and_spin(ring.optics.coordinates(starts))
        ends = ring.optics.modes(ends) * np.exp(2j * np.pi * shifts[:, checked])
        off_torus = np.abs(ends - own.at(angles + 2 * np.pi * own.tunes)) / scales[:, checked]
        misses = [
            off_torus.max(axis=0) * (field_solver.options.torus == "nonlinear"),
            rotations.distance(fitted.spin_map(starts), tracked),
        ]
        errors[:, checked] = np.maximum(errors[:, checked], misses)
    # The few that were checked inside the region speak for all the others there.
    errors[1, ~strays] = errors[1, ~strays].max(initial=0)
    errors[0, ~strays] = np.maximum(
        errors[0, ~strays], errors[0, checked[~strays[checked]]].max(initial=0)
    )
    return errors
