"""The n-axis at each particle's own point, by stroboscopic averaging in the frozen ring.

Averaged over many turns, the matrix of a spin's rotation tends to ⟨n⟩ times the transpose of n.
That needs no torus, so it serves any number of modes, and each particle of a beam.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...field.closed_orbit import spins_of_rotations
from ...numerics import rotations
from . import kernel
from .kernel import Tables

_MOST_TURNS = 2**17
_SYNCHROTRON_PERIODS = 8


class Axes(NamedTuple):
    """Vectors (3, particles). `rough` is n from half the turns, and shows its error."""

    n: np.ndarray
    rough: np.ndarray
    mean_n: np.ndarray
    extents: np.ndarray


def closed_orbit_axis(rotation: np.ndarray, orientation: Sequence[float] | None) -> np.ndarray:
    """n0 by the conventions. Where every direction is periodic, the one that they prefer."""
    has_n0, n0, _ = spins_of_rotations(rotation[:, None], orientation)
    return n0[:, 0] if has_n0[0] else np.array(orientation or (0.0, 1.0, 0.0))


def window(n_turns: int) -> np.ndarray:
    weights = np.sin(np.pi * (np.arange(n_turns) + 0.5) / n_turns) ** 4
    return weights / weights.sum()


def averaged_axes(state: np.ndarray, tables: Tables, n0: np.ndarray, n_turns: int) -> Axes:
    windows = np.c_[window(n_turns), np.append(window(n_turns // 2), np.zeros(n_turns // 2))]
    fresh = state.copy()
    fresh[kernel.ROTATION] = np.eye(4, 1)
    outcome = kernel.advanced(fresh, tables, n_turns, windows)
    with np.errstate(invalid="ignore", over="ignore"):  # lost particles have no numbers
        n, rough = map(rotations.normalized, (n0[:, None, None] * outcome.sums).sum(axis=1))
        mean_n = (outcome.sums[0] * n).sum(axis=1)
    return Axes(n, rough, mean_n, outcome.state[kernel.EXTENTS])


def converged_axes(state: np.ndarray, tables: Tables, n0: np.ndarray, tol: float) -> Axes:
    """Each particle goes on with more turns until its n has settled within `tol`."""
    n_turns = min(turns_to_resolve(tables), _MOST_TURNS)
    axes = latest = averaged_axes(state, tables, n0, n_turns)
    busy = np.arange(state.shape[1])
    while 4 * n_turns <= _MOST_TURNS:
        is_inside = (latest.extents < tables.model.limits[:, None]).all(axis=0)
        busy = busy[is_inside & (np.linalg.norm(latest.n - latest.rough, axis=0) > tol)]
        if not busy.size:
            break
        n_turns *= 4
        latest = averaged_axes(state[:, busy], tables, n0, n_turns)
        for whole, part in zip(axes, latest, strict=True):
            whole[:, busy] = part
    return axes


def turns_to_resolve(tables: Tables, fewest: int = 512) -> int:
    """A power of two that holds several synchrotron periods, if there is such motion."""
    advance = abs(tables.orbit[0, kernel.ADVANCES][2])
    period = 2 * np.pi / advance if tables.model.n_modes == 3 else 0
    return int(2 ** np.ceil(np.log2(max(fewest, _SYNCHROTRON_PERIODS * period))))
