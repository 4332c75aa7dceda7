"""Solving the tori of a beam, at the nodes of a sparse grid or through single particles."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.options import Options
from ...field.spin_field import SpinField
from ...maps.fitted import FittedMaps
from ...numerics.effort import Effort
from ...numerics.resonance_names import likeliest_orbital_resonance
from ...torus.normal_form import Ring
from ...torus.through_point import torus_through
from ..checks import require_count
from ..related_solvers import off_momentum, with_tolerance
from ..typical_field import TypicalField

NO_FIELD = 2.0  # the error of an n that is not known: as far as two unit vectors can be apart
_USELESS = 0.1  # an error of n above which a field is no better than its neighbours' guess
_ON_ORBITAL_RESONANCE, _HIGHEST_ORBITAL_ORDER = 1e-7, 8
_LEAST_TURNS, _TURNS_FOR_WHOLE_BEAM = 30_000, 400_000
_TYPICAL_TORI = 60  # against whose cost that of fitting maps is weighed
# A fit for three modes is dear out to the corner, and tracking serves the few tori beyond.
_FITTED_REACH_IN_THREE_MODES = 0.76
_MARGIN = 100  # the error of n is the residual over the distance to resonances
_SHARPER = 30  # how much smaller the tolerance is for a torus that matters much


def solver_options(tol: float, max_tori: int, keywords: dict[str, Any]) -> Options:
    """The options for each torus of a study that is to be within `tol`."""
    checked = Options.from_keywords({**keywords, "tol": tol})
    require_count("max_tori", max_tori)
    return replace(checked, tol=float(np.clip(tol / _MARGIN, 1e-9, 1e-4)))


def effort_for(share_of_beam: float, options: Options) -> Effort:
    """Near a separatrix or a resonance, one torus could take longer than all others together."""
    turns = _LEAST_TURNS + _TURNS_FOR_WHOLE_BEAM * share_of_beam
    message = (
        "Some tori are too distorted to be found at a fair cost, as near the edge of the RF bucket "
        "or of the dynamic aperture. Raise tol, or allow any cost with maps='tracked'."
    )
    return Effort() if options.maps == "tracked" else Effort(turns, turns, message)


class BeamSolver:
    """Solves tori with amplitudes √(2J) up to `reach`, each as well as its share warrants."""

    def __init__(self, field_solver: FieldSolver, reach: np.ndarray, typical: TypicalField) -> None:
        self.typical = typical
        outermost = reach * (_FITTED_REACH_IN_THREE_MODES if reach.all() else 1)
        self._fitted_actions = np.linspace(0, 1, _TYPICAL_TORI)[:, None] * outermost**2 / 2
        field_solver.prepare(self._fitted_actions)
        self._centre, self._solvers = field_solver, {(0.0, False): field_solver}

    def solve(self, actions: np.ndarray, share: float, offset: float = 0.0) -> SpinField:
        """The field on a torus that stands for this share of the beam, at this momentum offset."""
        options = self._centre.options
        field = self._solver(offset, False).solve(actions, effort=effort_for(share, options))
        error_of_beam = share * (field.n_error if field.n_error < _USELESS else 1)
        if error_of_beam > _MARGIN * options.tol / 4:  # a quarter of the study's tolerance
            with suppress(SpinError):
                effort = effort_for(share, options)
                again = self._solver(offset, True).solve(actions, field, effort=effort)
                field = min(field, again, key=lambda each: each.n_error)
        if not field.n_error < _USELESS:
            raise SpinError(field.reason or f"The error of n is {field.n_error:.1e}. Lower tol.")
        self.typical.offer(self._solver(offset, False), field)
        return _off_orbital_resonance(field)

    def _solver(self, offset: float, sharp: bool) -> FieldSolver:
        if (offset, sharp) not in self._solvers:
            if sharp:
                field_solver = sharpened(self._solver(offset, False))
            else:
                field_solver = off_momentum(self._centre, offset)
            field_solver.prepare(self._fitted_actions)
            self._solvers[offset, sharp] = field_solver
        return self._solvers[offset, sharp]


def sharpened(field_solver: FieldSolver) -> FieldSolver:
    return with_tolerance(field_solver, field_solver.options.tol / _SHARPER)


def rounding_of(modes: np.ndarray, ring: Ring) -> np.ndarray:
    """The amplitudes below which each of these `modes` is not excited."""
    return 1e-9 * np.abs(modes).max() + 1e3 * ring.noise


def field_through(
    field_solver: FieldSolver, coordinates: np.ndarray, effort: Effort
) -> tuple[SpinField, np.ndarray]:
    """The field on the torus through one point of phase space, and the point's angles."""
    ring, fitted = field_solver.ring, field_solver.fitted
    point = ring.optics.modes(coordinates[:, None])[:, 0]
    if field_solver.options.torus == "linear":
        point[np.abs(point) < rounding_of(point, ring)] = 0
        field = field_solver.solve(np.abs(point) ** 2 / 2, effort=effort)
        return _off_orbital_resonance(field), np.angle(point)

    def solved_with(maps: FittedMaps | None) -> tuple[SpinField, np.ndarray]:
        torus, angles = torus_through(point, field_solver.torus_finder(maps, effort))
        return _off_orbital_resonance(field_solver.solve_on(torus, maps, effort=effort)), angles

    if fitted is not None:
        with suppress(SpinError):  # the torus may only leave the fit, so tracking decides
            field, angles = solved_with(fitted)
            if max(field.map_error, field.torus_error) <= field_solver.options.tol:
                return field, angles
    return solved_with(None)


def _off_orbital_resonance(field: SpinField) -> SpinField:
    """Any other flaw of a field shows in its `n_error`."""
    if not field.converged and field.actions.any():
        nearest = likeliest_orbital_resonance(
            field.orbit_tunes, field.actions > 0, _HIGHEST_ORBITAL_ORDER
        )
        if abs(nearest.distance) < _ON_ORBITAL_RESONANCE:
            raise SpinError(field.reason)
    return field
