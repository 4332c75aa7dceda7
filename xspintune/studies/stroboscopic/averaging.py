"""`stroboscopic_average`, which tracks until the averages settle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xtrack as xt

from ...errors import SpinError, warn_if_unconverged, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.model_error import solved_model_warning
from ...field.options import Options, checked_actions
from ...numerics.arguments import real_array, require_count, require_fraction
from ...numerics.resonance_names import (
    Resonance,
    likeliest_orbital_resonance,
    likeliest_spin_resonance,
)
from ...torus.torus import Torus
from . import spectra
from .history import History

_FIRST_TURNS = 256
_FEWEST_TURNS = 32
_ROUNDING = 1e-9
_LARGEST_ERRORS = (2, 1, 0.5)  # of n, P_lim and the tune, when nothing is known of them


@dataclass(frozen=True, eq=False)
class StroboscopicAverage:
    """The spin field as plain tracking shows it. The conventions are those of `SpinField`.

    Attributes
    ----------
    n : the n-axis at the particle's start.
    mean_n, p_lim : ⟨n⟩ along the particle's path, and its length.
    spin_tune : from the strongest line of the spinor's spectrum, which is Yokoya's choice.
    n_error, p_lim_error, spin_tune_error : from how the two halves of the run differ from it.
    converged : whether all three are within `tol`. If not, `reason` says why.
    n_turns : how many turns were tracked.
    """

    n: np.ndarray
    mean_n: np.ndarray
    p_lim: float
    spin_tune: float
    n_error: float
    p_lim_error: float
    spin_tune_error: float
    converged: bool
    reason: str
    n_turns: int


def stroboscopic_average(
    line: xt.Line,
    jx: float = 0.0,
    jy: float = 0.0,
    jzeta: float = 0.0,
    *,
    phi_x: float = 0.0,
    phi_y: float = 0.0,
    phi_zeta: float = 0.0,
    tol: float = 1e-3,
    max_turns: int = 8192,
    at: str | None = None,
    method: str | None = None,
    delta0: float | None = None,
    torus: str = Options.torus,
    orientation: Sequence[float] | None = None,
    energy_loss: bool = False,
) -> StroboscopicAverage:
    """n, P_lim and the spin tune by tracking alone, as a cross-check of `spin_field`.

    It uses neither the eigenproblem nor fitted maps. The number of turns doubles until the errors
    are within `tol`; it has to be many times 1/(the distance to the nearest resonance).

    Parameters
    ----------
    jx, jy, jzeta, phi_x, phi_y, phi_zeta : where the particle starts.
    tol : the bound on the errors of n, P_lim and the tune.
    max_turns : the most turns to track.
    torus : whether the start lies on the "nonlinear" torus with these actions, or on the "linear"
        ellipse. From there the particle follows the line as it is, so on a nonlinear ring only the
        first gives the same field as `spin_field`.
    at, method, delta0, orientation, energy_loss : as for `spin_field`.
    """
    require_fraction("tol", tol)
    options = Options(at, method, delta0, torus, orientation=orientation, energy_loss=energy_loss)
    actions = checked_actions(jx, jy, jzeta)
    given = {"phi_x": phi_x, "phi_y": phi_y, "phi_zeta": phi_zeta}
    angles = [real_array(name, value) for name, value in given.items()]
    if actions.ndim > 1 or any(angle.ndim for angle in angles):
        raise SpinError("stroboscopic_average takes one number for each action and each angle.")
    require_count("max_turns", max_turns, _FEWEST_TURNS)
    field_solver = FieldSolver(line, options)
    field_solver.require_modes(actions)
    start, n0 = field_solver.torus(actions), field_solver.closed_orbit.n0
    history = History(field_solver.ring, start.at(np.array(angles)))
    n_turns = min(_FIRST_TURNS, max_turns)
    while True:
        history.extend_to(n_turns)
        result = _analysed(history, start, n0, tol)
        if result.converged or n_turns == max_turns:
            break
        n_turns = min(2 * n_turns, max_turns)
    warn_of_ring(field_solver.ring, actions, torus)
    if result.converged:
        warn_of_models(solved_model_warning(field_solver, actions, result.spin_tune_error))
    warn_if_unconverged(result.reason)
    return result


def _analysed(history: History, start: Torus, n0: np.ndarray, tol: float) -> StroboscopicAverage:
    quaternions, signs_are_certain = history.spinor_maps(start.excited)
    n_turns = quaternions.shape[1]
    n, mean_n, leftover = spectra.averaged_axes(quaternions, n0)
    p_lim = min(1.0, float(np.linalg.norm(mean_n)))
    spinors = spectra.spinors_along(n, quaternions)
    frequency = spectra.strongest_line(spinors)
    spin_tune = 2 * frequency % 1 % 1
    tunes = spectra.orbit_tunes(history.modes, history.ring.tunes, start.excited)

    errors = np.array([leftover / max(p_lim, 1e-300), leftover, 0])
    for half in np.array_split(np.arange(n_turns), 2):
        half_n, half_mean, _ = spectra.averaged_axes(quaternions[:, half], n0)
        shift = 2 * (spectra.strongest_line(spinors[:, half], frequency) - frequency)
        changes = np.linalg.norm(half_n - n), np.linalg.norm(half_mean - mean_n), abs(shift)
        errors = np.maximum(errors, np.array(changes))
    # A beat that is longer than the run shows only a part of its size.
    slowest = _slowest_beat(spin_tune, tunes, start.excited)
    errors = (errors + _ROUNDING + start.error) / min(1, abs(slowest.distance) * n_turns + 1e-300)
    # What is still wrong in n shortens ⟨n⟩, and pulls at the line of the tune.
    errors[1:] = np.maximum(errors[1:], [errors[0] ** 2 / 2, errors[0] / n_turns])
    errors = np.minimum(errors, _LARGEST_ERRORS)
    if not signs_are_certain:
        errors[2] = _LARGEST_ERRORS[2]
    reason = ""
    if errors.max() > tol:
        reason = (
            f"After {n_turns} turns the errors of n, P_lim and the tune are {errors[0]:.1e}, "
            f"{errors[1]:.1e} and {errors[2]:.1e}, with tol = {tol:g}. The likeliest cause is "
            f"{slowest}, {abs(slowest.distance):.1e} away. Raise max_turns or tol."
        )
    n_error, p_lim_error, tune_error = errors.tolist()
    return StroboscopicAverage(
        n, mean_n, p_lim, spin_tune, n_error, p_lim_error, tune_error, not reason, reason, n_turns
    )


def _slowest_beat(spin_tune: float, tunes: np.ndarray, excited: np.ndarray) -> Resonance:
    found = [likeliest_spin_resonance(spin_tune, tunes, excited)]
    if excited.any():
        found.append(likeliest_orbital_resonance(tunes, excited))
    return min(found, key=lambda resonance: abs(resonance.distance))
