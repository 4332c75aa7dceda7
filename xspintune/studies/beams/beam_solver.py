"""Solving the tori of a beam, at the nodes of a sparse grid or through single particles."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SpinError
from ...field import convergence
from ...field.field_solver import FieldSolver
from ...field.options import Options
from ...field.spin_field import SpinField
from ...numerics import effort
from ...numerics.arguments import require_count
from .typical_field import TypicalField

NO_FIELD = 2.0  # the error of an n that is not known: as far as two unit vectors can be apart
_USELESS = 0.1  # an error of n above which a field is no better than its neighbours' guess
_LEAST_EFFORT, _EFFORT_FOR_WHOLE_BEAM = 0.25, 3  # of max_effort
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


@contextmanager
def rationed(field_solver: FieldSolver, share_of_beam: float) -> Iterator[None]:
    """Near a separatrix or a resonance, one torus could take longer than all others together."""
    share = _LEAST_EFFORT + _EFFORT_FOR_WHOLE_BEAM * share_of_beam
    share = 1 if field_solver.options.maps == "tracked" else min(share, 1)
    with effort.limited(field_solver.limit), effort.stage("a beam's torus", share):
        try:
            yield
        except SpinError as error:
            if not effort.was_cut_short():
                raise
            raise effort.MaxEffortError(
                "Some tori are too distorted to be found at a fair cost, as near the edge of the "
                "RF bucket or of the dynamic aperture. Raise tol or max_effort."
            ) from error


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
        field_solver = self._solver(offset, False)
        with rationed(field_solver, share):
            field = field_solver.solve(actions)
            if not field.n_error < _USELESS:
                effort.require_not_cut_short()
        error_of_beam = share * (field.n_error if field.n_error < _USELESS else 1)
        if error_of_beam > _MARGIN * field_solver.options.tol / 4:  # of the study's tolerance
            with suppress(SpinError), rationed(sharper := self._solver(offset, True), share):
                field = min(field, sharper.solve(actions, field), key=lambda each: each.n_error)
        if not field.n_error < _USELESS:
            raise SpinError(field.reason or f"The error of n is {field.n_error:.1e}. Lower tol.")
        self.typical.offer(field_solver, field)
        return off_orbital_resonance(field)

    def _solver(self, offset: float, sharp: bool) -> FieldSolver:
        if (offset, sharp) not in self._solvers:
            if sharp:
                field_solver = sharpened(self._solver(offset, False))
            else:
                field_solver = self._centre.off_momentum(offset)
            field_solver.prepare(self._fitted_actions)
            self._solvers[offset, sharp] = field_solver
        return self._solvers[offset, sharp]


def sharpened(field_solver: FieldSolver) -> FieldSolver:
    return field_solver.with_tolerance(field_solver.options.tol / _SHARPER)


def off_orbital_resonance(field: SpinField) -> SpinField:
    """Any other flaw of a field shows in its `n_error`."""
    if convergence.on_orbital_resonance(field.orbit_tunes, field.actions > 0):
        raise SpinError(field.reason)
    return field
