"""Whether a solution can be trusted, and if not, why."""

from math import prod
from typing import NamedTuple

import numpy as np

from ..numerics import fourier
from ..numerics.effort import Limit
from ..numerics.resonance_names import (
    Resonance,
    likeliest_orbital_resonance,
    likeliest_spin_resonance,
    named_if_near,
    spin_resonance,
)
from ..solver.adaptive import BYTES_PER_SAMPLE
from ..solver.problem import Solution
from .options import Options

# The orbit tunes are no better than this, which near a resonance moves n as any error does.
TUNE_ROUNDING = 1e-9
_ON_ORBITAL_RESONANCE = 1e-7
_LOW_ORDER = 8
OUTWEIGHED = 30  # an error this many times smaller than the residual makes no difference


class Errors(NamedTuple):
    residual: float
    torus: float = 0.0
    maps: float = 0.0


def n_error(solution: Solution, errors: Errors) -> float:
    """An estimate of the error of n, and so of P_lim."""
    return min(2.0, solution.sensitivity() * (sum(errors) + TUNE_ROUNDING))


def on_orbital_resonance(tunes: np.ndarray, excited: np.ndarray) -> Resonance | None:
    nearest = likeliest_orbital_resonance(tunes, excited, _LOW_ORDER) if excited.any() else None
    return nearest if nearest and abs(nearest.distance) < _ON_ORBITAL_RESONANCE else None


def failure_reason(
    solution: Solution, errors: Errors, n0: np.ndarray, options: Options, out_of_room: bool = False
) -> str:
    """Why the solution has not converged, with the remedy. Empty if it has."""
    excited, tol = np.array(solution.shape) > 1, options.tol
    if not excited.any():
        return "" if errors.residual <= tol else _above("residual", errors.residual, tol) + "."
    if orbital := on_orbital_resonance(solution.tunes, excited):
        return (
            f"On the orbital resonance {orbital}, where the method does not hold. Move the tunes."
        )
    # Errors far below the residual are not what the user should mend first.
    notable = max(tol, errors.residual / OUTWEIGHED)
    if errors.maps > notable:
        return _above("error of the fitted maps", errors.maps, tol) + ". Use maps='tracked'."
    if errors.torus > notable:
        remedy = "Use maps='tracked'" if errors.maps else "Change the actions"
        near = named_if_near(likeliest_orbital_resonance(solution.tunes, excited))
        return f"{_above('error of the torus', errors.torus, tol)}. {remedy}, or raise tol.{near}"
    if not errors.residual <= tol:
        grid = " x ".join(map(str, solution.shape))
        shortfall = f"{_above('residual', errors.residual, tol)} on {grid} samples."
        return f"{shortfall} {_cause(solution, options, out_of_room)}{_near(solution, excited)}"
    # A small residual proves nothing where n and −n mix at no cost, or in equal parts.
    if abs(solution.mean_n @ n0) < 1e-6:
        resonance = _dominant_resonance(solution)
    elif n_error(solution, errors) > max(1e-3, 10 * np.sqrt(tol)):
        resonance = likeliest_spin_resonance(solution.spin_tune, solution.tunes, excited, 40)
    else:
        return ""
    return (
        f"On the spin-orbit resonance {resonance}, where n and -n cannot be told apart. "
        "Change the energy, the tunes or the actions a little."
    )


def reason_at_limit(reason: str, errors: Errors, tol: float, limit: Limit) -> str:
    """What becomes of `reason` if the solve was stopped by its limit on effort."""
    if max(errors) <= tol:
        return reason
    return f"{_above('largest error', max(errors), tol)}. {limit.message}"


def _dominant_resonance(solution: Solution) -> Resonance:
    """A strong resonance keeps the tune away, and shows as the harmonic that rivals the zeroth."""
    weights = np.linalg.norm(solution.harmonics, axis=0)
    weights[0, 0, 0] = 0
    numbers = np.broadcast_arrays(*fourier.harmonic_numbers(solution.shape))
    # Ψ₀ + Ψ_m·exp(imφ) with Ψ_m along −n0 is the solution beside ν = k − m·Q.
    m = [-of_mode.flat[np.argmax(weights)] for of_mode in numbers]
    return spin_resonance(solution.spin_tune, solution.tunes, m)


def _above(name: str, error: float, tol: float) -> str:
    return f"The {name} is {error:.1e}, above tol = {tol:g}"


def _near(solution: Solution, excited: np.ndarray) -> str:
    spin = likeliest_spin_resonance(solution.spin_tune, solution.tunes, excited, 40)
    orbital = likeliest_orbital_resonance(solution.tunes, excited, 40)
    return named_if_near(spin) + named_if_near(orbital)


def _cause(solution: Solution, options: Options, out_of_room: bool) -> str:
    if options.solver == "sodom1":
        return "The first SODOM converges only for small opening angles: use solver='auto'."
    if options.n_samples is not None:
        return "Raise n_samples, or leave it out to let the grid grow."
    if not out_of_room:
        return "A finer grid does not help. Change the actions a little, or raise tol."
    # The next grid would have been up to 1.5 times as large in each mode.
    if 1.5**3 * prod(solution.shape) * BYTES_PER_SAMPLE > options.max_memory:
        return "A finer grid would take more than max_memory. Raise that or tol."
    return "The field needs more samples than are allowed. Lower the actions, or raise tol."
