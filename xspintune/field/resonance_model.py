"""The single resonance model, solved like a ring."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SpinError, warn_if_unconverged
from ..numerics import fourier, rotations
from ..numerics.arguments import real_array, real_arrays
from ..solver.adaptive import solve_to_tolerance
from ..solver.problem import Solution
from ..solver.single_resonance import UP, Modulation, single_resonance_maps
from . import convergence
from .options import Options

_DEEPEST_MODULATION = 100


@dataclass(frozen=True, eq=False)
class ModelField:
    """The spin field of a model. The attributes are as for `SpinField`."""

    spin_tune: float
    p_lim: float
    converged: bool
    residual: float
    _solution: Solution = field(repr=False)

    @property
    def carrier_spin_tune(self) -> float:
        return self._solution.carrier_spin_tune

    def n(self, phi: ArrayLike, phi_zeta: ArrayLike = 0) -> np.ndarray:
        """The n-axis at the betatron and synchrotron phases, shape (..., 3)."""
        phi, phi_zeta = real_arrays(phi=phi, phi_zeta=phi_zeta)
        angles = np.array([0 * phi, phi, phi_zeta])
        return np.moveaxis(rotations.direction(self._solution.spinor(angles)), 0, -1)


def single_resonance_model(
    nu0: float,
    tune: float,
    strength: float,
    snake_axes: Sequence[float] = (),
    *,
    modulation: float = 0.0,
    synchrotron_tune: float = 0.0,
    solver: str = "auto",
    tol: float = 1e-11,
) -> ModelField:
    """The spin field of a ring with one resonance, at ν = `tune`, of the given `strength`.

    `nu0` is the spin tune without it. `snake_axes` places evenly spaced full snakes, with
    horizontal axes at these angles (in radians) from x; the field is given just after the last.

    With a `modulation`, the spin tune swings as `nu0` + `modulation`·cos(φ_zeta), and φ_zeta
    advances by 2π·`synchrotron_tune` a turn. In a ring, the depth is G·γ times the amplitude of δ.
    """
    options = Options(solver=solver, tol=tol)
    given = {"nu0": nu0, "tune": tune, "strength": strength}
    given |= {"modulation": modulation, "synchrotron_tune": synchrotron_tune}
    nu0, tune, strength, modulation, synchrotron_tune = map(_number, given, given.values())
    if modulation and not synchrotron_tune % 1:
        raise SpinError("A modulation needs a synchrotron_tune. Give one that is not an integer.")
    if abs(modulation) > _DEEPEST_MODULATION:
        raise SpinError(f"The modulation is too deep to resolve. Keep it to {_DEEPEST_MODULATION}.")
    axes = np.ravel(real_array("snake_axes", snake_axes)).tolist()

    harmonics = _map_harmonics((nu0, tune, strength, axes), modulation, synchrotron_tune)
    n0 = UP
    if len(axes) % 2:
        on_orbit = single_resonance_maps(np.zeros(()), nu0, tune, 0, axes)
        n0 = rotations.normalized(on_orbit[1:]) * (1 if on_orbit[3] >= 0 else -1)
    tunes = np.array([0, tune % 1, synchrotron_tune])
    solution, residual, _, out_of_room = solve_to_tolerance(harmonics, tunes, n0, options.settings)
    errors = convergence.Errors(residual)
    reason = convergence.failure_reason(solution, errors, n0, options, out_of_room)
    warn_if_unconverged(reason)
    p_lim = float(np.linalg.norm(solution.mean_n))
    return ModelField(solution.spin_tune, p_lim, not reason, residual, solution)


def _number(name: str, given: float) -> float:
    value = real_array(name, given)
    if value.ndim:
        raise SpinError(f"{name} takes one number. For many, call the model once for each.")
    return float(value)


def _map_harmonics(
    model: tuple[float, float, float, list[float]], depth: float, synchrotron_tune: float
) -> np.ndarray:
    # Each arc adds at most one betatron harmonic, so this grid holds the maps exactly.
    count = 2 * len(model[3]) + 7
    if not depth:
        return fourier.analyze(single_resonance_maps(fourier.grid_angles((1, count, 1))[1], *model))
    # The synchrotron harmonics fall like J_m(swing), to the rounding by m = 1.4·swing + 20.
    swing = np.pi * abs(depth)
    shape = (1, count, fourier.next_size(2.8 * swing + 41))
    _, phases, synchrotron_phases = fourier.grid_angles(shape)
    modulation = Modulation(depth, synchrotron_tune, synchrotron_phases[:, :1])
    return fourier.analyze(single_resonance_maps(phases, *model, modulation))
