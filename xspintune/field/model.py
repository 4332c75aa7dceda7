"""The single resonance model, solved like a ring."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .. import fourier, rotations
from ..errors import ConvergenceWarning
from ..solver.adaptive import solve_to_tolerance
from ..solver.problem import Solution
from ..solver.single_resonance import UP, single_resonance_maps
from . import verdict
from .options import Options, real_array


@dataclass(frozen=True, eq=False)
class ModelField:
    """The spin field of a model with one angle. The attributes are as for `SpinField`."""

    spin_tune: float
    p_lim: float
    converged: bool
    residual: float
    _solution: Solution = field(repr=False)

    def n(self, phi: ArrayLike) -> np.ndarray:
        """The n-axis at the betatron phases `phi`, shape (..., 3)."""
        angles = np.multiply.outer(UP, real_array("phi", phi))
        return np.moveaxis(rotations.direction(self._solution.spinor(angles)), 0, -1)


def single_resonance_model(
    nu0: float,
    tune: float,
    strength: float,
    snake_axes: Sequence[float] = (),
    *,
    solver: str = "auto",
    tol: float = 1e-11,
) -> ModelField:
    """The spin field of a ring with one resonance, at ν = `tune`, of the given `strength`.

    `nu0` is the spin tune without it. `snake_axes` places evenly spaced full snakes, with
    horizontal axes at these angles (in radians) from x; the field is given just after the last.
    """
    options = Options(solver=solver, tol=tol)
    given = {"nu0": nu0, "tune": tune, "strength": strength}
    nu0, tune, strength = (float(real_array(name, value)) for name, value in given.items())
    axes = np.ravel(real_array("snake_axes", snake_axes)).tolist()

    # Each arc adds at most one harmonic, so this grid holds the maps exactly.
    phases = fourier.grid_angles((1, 2 * len(axes) + 7, 1))[1]
    harmonics = fourier.analyze(single_resonance_maps(phases, nu0, tune, strength, axes))
    n0 = UP
    if len(axes) % 2:
        on_orbit = single_resonance_maps(np.zeros(()), nu0, tune, 0, axes)
        n0 = rotations.normalized(on_orbit[1:]) * (1 if on_orbit[3] >= 0 else -1)
    solution, residual, _ = solve_to_tolerance(harmonics, tune % 1 * UP, n0, options.settings)
    if reason := verdict.objection(solution, verdict.Errors(residual), n0, options):
        warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=2)
    p_lim = float(np.linalg.norm(solution.mean_n))
    return ModelField(solution.spin_tune, p_lim, not reason, residual, solution)
