"""Solving the tori of a beam, at the nodes of a sparse grid or through single particles."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.options import Options
from ...field.spin_field import SpinField, data_of
from ...numerics import fourier, rotations
from ...numerics.effort import Effort
from ...numerics.resonance_names import likeliest_orbital_resonance
from ...torus.through_point import torus_through
from .dips import Surroundings
from .hierarchy import Node
from .series import Series

_USELESS = 0.1  # an error of n above which a field is no better than its neighbours' guess
_ON_ORBITAL_RESONANCE = 1e-7
_LEAST_TURNS, _TURNS_FOR_WHOLE_BEAM = 30_000, 400_000
_TYPICAL_TORI = 60
_MARGIN = 100  # the error of n is the residual over the distance to resonances


def solver_options(tol: float, max_tori: int, keywords: dict[str, Any]) -> Options:
    """The options for each torus of a study that is to be within `tol`."""
    checked = Options.from_keywords({**keywords, "tol": tol})
    if not isinstance(max_tori, int | np.integer) or max_tori < 1:
        raise SpinError(f"max_tori={max_tori!r} is no count. Give a whole number, 1 or more.")
    return replace(checked, tol=float(np.clip(tol / _MARGIN, 1e-9, 1e-4)))


def effort_for(share_of_beam: float, options: Options) -> Effort:
    """Near a separatrix or a resonance, one torus could take longer than all others together."""
    turns = _LEAST_TURNS + _TURNS_FOR_WHOLE_BEAM * share_of_beam
    message = (
        "Some tori are too distorted to be found at a fair cost, as near the edge of the RF bucket "
        "or of the dynamic aperture. Raise tol, or allow any cost with maps='tracked'."
    )
    return Effort() if options.maps == "tracked" else Effort(turns, turns, message)


class BeamTori:
    """The tori with amplitudes √(2J) up to `reach`.

    In 4D the third entry of `reach` is the largest momentum offset from that of `field_solver`.
    """

    def __init__(self, field_solver: FieldSolver, reach: np.ndarray) -> None:
        self.centre, self.reach = field_solver, reach
        self.has_offsets = field_solver.ring.method == "4d"
        self.amplitudes = reach * [1, 1, not self.has_offsets]
        self.first_places: list[tuple[float, ...]] = [(0.5,) if size else () for size in reach]
        if self.has_offsets and reach[2]:
            self.first_places[2] = (-0.5, 0.5)
        self._field_solvers = {(0.0, False): self._prepared(field_solver)}

    def offset_at(self, node: Node) -> float:
        return node[2] * self.reach[2] if self.has_offsets else 0.0

    def field_at(self, node: Node, weight: float) -> SpinField:
        """The field at a node that stands for this share of the beam."""
        actions, offset = (self.amplitudes * node) ** 2 / 2, self.offset_at(node)
        field_solver = self._field_solver(offset, precise=False)
        field = field_solver.solve(actions, effort=effort_for(weight, field_solver.options))
        harm = weight * (field.n_error if field.n_error < _USELESS else 1)
        if harm > _MARGIN * self.centre.options.tol / 4:
            with suppress(SpinError):
                field_solver = self._field_solver(offset, precise=True)
                effort = effort_for(weight, field_solver.options)
                again = field_solver.solve(actions, field, effort=effort)
                field = min(field, again, key=lambda each: each.n_error)
        if not field.n_error < _USELESS:
            raise SpinError(field.reason or f"The error of n is {field.n_error:.1e}. Lower tol.")
        return _off_orbital_resonance(field)

    def _field_solver(self, offset: float, precise: bool) -> FieldSolver:
        if (offset, precise) not in self._field_solvers:
            if precise:
                field_solver = sharpened(self._field_solver(offset, precise=False))
            else:
                field_solver = off_momentum(self.centre, offset)
            self._field_solvers[offset, precise] = self._prepared(field_solver)
        return self._field_solvers[offset, precise]

    def _prepared(self, field_solver: FieldSolver) -> FieldSolver:
        # A fit for three modes is dear out to the corner, and tracking serves the few tori beyond.
        outermost = self.amplitudes * (0.76 if self.amplitudes.all() else 1)
        field_solver.prepare(np.linspace(0, 1, _TYPICAL_TORI)[:, None] * outermost**2 / 2)
        return field_solver


def sharpened(field_solver: FieldSolver) -> FieldSolver:
    """A field_solver for the same ring, whose solves are more precise."""
    sharp = copy(field_solver)
    sharp.options, sharp.fitted = (
        replace(field_solver.options, tol=field_solver.options.tol / 30),
        None,
    )
    return sharp


def off_momentum(centre: FieldSolver, offset: float) -> FieldSolver:
    """The 4D field_solver at this much more `delta`, with n0 on the same side."""
    if abs(offset) < 1e-13:
        return centre
    options = replace(
        centre.options,
        delta0=float((centre.options.delta0 or 0.0) + offset),
        orientation=tuple(centre.closed_orbit.n0),
    )
    return FieldSolver(centre.ring.line, options)


def surroundings_of(field: SpinField, negligible: float) -> Surroundings:
    spinor = fourier.synthesize(data_of(field).solution.harmonics)
    n = Series.of(fourier.analyze(rotations.direction(spinor)))
    return Surroundings(field.spin_tune, field.orbit_tunes, field.p_lim, n.pruned(negligible))


def n_through(
    field_solver: FieldSolver, coordinates: np.ndarray, effort: Effort
) -> tuple[np.ndarray, float]:
    """n at one point of phase space and its error, from the torus through that very point."""
    ring, tol = field_solver.ring, field_solver.options.tol
    point = ring.optics.modes(coordinates[:, None])[:, 0]
    if field_solver.options.torus == "linear":
        point[np.abs(point) < 1e-9 * np.abs(point).max() + 1e3 * ring.noise] = 0
        field = _off_orbital_resonance(field_solver.solve(np.abs(point) ** 2 / 2, effort=effort))
        return field.n(*np.angle(point)), field.n_error
    if field_solver.fitted is not None:
        with suppress(SpinError):  # the torus may only leave the fit, so tracking decides
            torus, angles = torus_through(
                point, field_solver.torus_finder(field_solver.fitted, effort)
            )
            field = _off_orbital_resonance(
                field_solver.solve_on(torus, field_solver.fitted, effort=effort)
            )
            if max(field.map_error, field.torus_error) <= tol:
                return field.n(*angles), field.n_error
    torus, angles = torus_through(point, field_solver.torus_finder(effort=effort))
    field = _off_orbital_resonance(field_solver.solve_on(torus, effort=effort))
    return field.n(*angles), field.n_error


def _off_orbital_resonance(field: SpinField) -> SpinField:
    """Any other flaw of a field shows in its `n_error`."""
    if not field.converged and field.actions.any():
        nearest = likeliest_orbital_resonance(field.orbit_tunes, field.actions > 0, 8)
        if abs(nearest.distance) < _ON_ORBITAL_RESONANCE:
            raise SpinError(field.reason)
    return field
