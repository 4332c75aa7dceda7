"""A limit on the effort for one torus.

Near a separatrix or a resonance, one can take longer than all the others of a beam together.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField
from ...maps.fitted import FittedMaps
from ...solver.adaptive import BYTES_PER_SAMPLE
from ...torus.invariant import TorusFinder
from ...torus.normal_form import Ring

# Counts and not timings, so that the same call gives the same result on every machine.
_LEAST_TURNS, _TURNS_FOR_WHOLE_BEAM = 30_000, 400_000
_FITTED_TURN = 1 / 20  # of a tracked one


class OverBudgetError(SpinError):
    """The search for a torus was given up. One may still exist."""


class LimitedFieldSolver(FieldSolver):
    """Limits the search for a torus and the grid on it, unless ``maps="tracked"`` is asked for."""

    turns_left = most_samples = np.inf

    def allow(self, share_of_beam: float) -> None:
        if self.options.maps != "tracked":
            self.turns_left = _LEAST_TURNS + _TURNS_FOR_WHOLE_BEAM * share_of_beam
            self.most_samples = self.turns_left

    def solve_on(self, *args: Any, **kwargs: Any) -> SpinField:
        own = self.options
        if own.solver == "auto" and own.n_samples is None:
            memory = min(own.max_memory, self.most_samples * BYTES_PER_SAMPLE)
            self.options = replace(own, max_memory=memory)
        try:
            return super().solve_on(*args, **kwargs)
        finally:
            self.options = own

    def torus_finder(self, maps: Ring | FittedMaps | None = None) -> TorusFinder:
        finder = super().torus_finder(maps)
        cost = _FITTED_TURN if isinstance(maps, FittedMaps) else 1

        def counted(modes: np.ndarray) -> np.ndarray:
            self.turns_left -= cost * modes.shape[1]
            if self.turns_left < 0:
                raise OverBudgetError(
                    "Some tori are too distorted to be found at a fair cost, as near the edge of "
                    "the RF bucket or of the dynamic aperture. Raise tol, or allow any cost with "
                    "maps='tracked'."
                )
            return finder.orbit_map(modes)

        return replace(finder, orbit_map=counted)
