"""The rows of many points at once, from their one-turn spin maps, wherever those come from."""

from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np

from ...field import convergence
from ...field.closed_orbit import spins_of_rotations
from ...field.options import Options
from ...numerics import effort, fourier
from ...numerics.resonance_names import harmonics_up_to
from ...solver import adaptive
from ...solver.batch import Solutions, solve_batch
from ..long_runs.point_rows import Row, Rows
from .rows import strongest_harmonics

POINTS_A_BLOCK = 512
_SAMPLES_A_BLOCK = 400_000
_TYPICAL_SAMPLES_A_MODE = (1, 100, 45, 25)  # by the number of modes
_FIRST_COUNT = 15
_MOST_SAMPLES = 60_000  # for larger maps, the batch's memory matters more than its speed
_N_PILOTS = 8
_ORBITAL_ORDER, _CLEAR_MARGIN, _CLEAR_N_ERROR = 8, 1e-5, 1e-3


class Points(NamedTuple):
    """Points of a scan that excite the same modes. Arrays have the points on their last axis.

    `spin_maps(members, shape)` gives the one-turn maps of some of them, on the closed orbit
    (4, members) and on a grid (4, members, *shape).
    """

    indices: np.ndarray
    excited: np.ndarray
    tunes: np.ndarray
    errors: np.ndarray  # of the tori, and of the maps
    spin_maps: Callable[[np.ndarray, fourier.Shape], tuple[np.ndarray, np.ndarray]]
    source: str


def blocks(members: np.ndarray, excited: np.ndarray) -> list[np.ndarray]:
    """The parts that are solved together, in bounded memory."""
    n_modes = int(np.count_nonzero(excited))
    size = min(POINTS_A_BLOCK, _SAMPLES_A_BLOCK // _TYPICAL_SAMPLES_A_MODE[n_modes] ** n_modes)
    return np.split(members, range(size, len(members), size))


def rows_of(points: Points, options: Options, limit: effort.Limit) -> Rows:
    """By their index in the scan. A point whose maps are too rich, or that has no n0, gets none."""
    if not points.indices.size:
        return {}
    members, on_orbit, harmonics = resolved_maps(points, options)
    has_n0, n0, closed_orbit_tunes = spins_of_rotations(on_orbit, options.orientation)
    members, n0, harmonics = members[has_n0], n0[:, has_n0], harmonics[:, has_n0]
    if not members.size:
        return {}
    tunes, errors = points.tunes[:, members], points.errors[:, members]
    rows: Rows = {}
    most_samples = options.max_memory / adaptive.BYTES_PER_SAMPLE
    for solutions in solve_batch(harmonics, tunes, n0, options.tol, most_samples):
        found = solutions.members
        rows |= _solved_rows(solutions, errors[:, found], n0[:, found], options)
    for place in sorted(set(range(len(members))) - set(rows)):
        with suppress(effort.MaxEffortError), effort.limited(limit):
            outcome = adaptive.solve_to_tolerance(
                harmonics[:, place], tunes[:, place], n0[:, place], options.settings
            )
            solutions, own = Solutions.of(place, outcome.solution, outcome.residual), [place]
            rows |= _solved_rows(
                solutions, errors[:, own], n0[:, own], options, outcome.out_of_room
            )
            if effort.was_cut_short(ever=True) and not rows[place]["converged"]:
                rows[place]["reason"] = limit.message
    indices, closed_orbit_tunes = points.indices[members], closed_orbit_tunes[has_n0]
    for place, row in rows.items():
        row.update(closed_orbit_spin_tune=float(closed_orbit_tunes[place]), maps=points.source)
    return {int(indices[place]): row for place, row in rows.items()}


def resolved_maps(points: Points, options: Options) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points whose maps a common grid resolves, their maps on the orbit, and the harmonics."""
    every, tol = np.arange(len(points.indices)), options.tol / 10
    most_samples = min(_MOST_SAMPLES, options.max_memory / adaptive.BYTES_PER_SAMPLE)
    shape = tuple(np.where(points.excited, _FIRST_COUNT, 1).tolist())
    # A few pilots size the grid, so that it is seldom sampled twice for all.
    for members in (every[:: -(-len(every) // _N_PILOTS)], every):
        while True:
            on_orbit, maps = points.spin_maps(members, shape)
            harmonics = fourier.analyze(maps)
            tails = _tails(harmonics)
            finer = fourier.grown(shape, tails.max(axis=1) > tol, 1.25)
            if finer == shape or prod(finer) > most_samples:
                break
            shape = finer
    resolved = (tails <= tol).all(axis=0)
    return every[resolved], on_orbit[:, resolved], harmonics[:, resolved]


def _tails(harmonics: np.ndarray) -> np.ndarray:
    """For each mode and point, the size of the two outermost layers of harmonics."""
    power = (harmonics.real**2 + harmonics.imag**2).sum(axis=0)
    layers = fourier.outermost_layers(power.shape[1:])
    return np.sqrt([(power * layer).sum(axis=fourier.GRID_AXES) for layer in layers])


def _solved_rows(
    solutions: Solutions,
    errors: np.ndarray,
    n0: np.ndarray,
    options: Options,
    out_of_room: bool = False,
) -> dict[int, Row]:
    """By their place in the batch. `errors` are those of the tori and of the maps."""
    shape, totals = solutions.harmonics.shape[2:], solutions.residuals + errors.sum(axis=0)
    n_errors = np.minimum(solutions.sensitivities * (totals + convergence.TUNE_ROUNDING), 2)
    spin_tunes = np.angle(solutions.eigenvalues) / np.pi % 1 % 1
    columns = {
        "spin_tune": spin_tunes,
        "carrier_spin_tune": spin_tunes,
        "p_lim": np.minimum(np.linalg.norm(solutions.mean_n, axis=0), 1),
        **dict(zip(("qx", "qy", "qzeta"), solutions.tunes, strict=True)),
        "residual": solutions.residuals,
        **dict(zip(("torus_error", "map_error"), errors, strict=True)),
        "spin_tune_error": np.minimum(totals / np.pi, 0.5),
        "n_error": n_errors,
    }
    shared = {"converged": True, "reason": "", "n_samples": prod(shape)}
    numbers = np.array(list(columns.values())).T.tolist()
    rows = [
        {**dict(zip(columns, values, strict=True)), **shared, "spinor": spinor}
        for values, spinor in zip(numbers, strongest_harmonics(solutions.harmonics), strict=True)
    ]
    # Only the few that come near any of the limits of convergence are judged one by one.
    sums = harmonics_up_to(_ORBITAL_ORDER, np.array(shape) > 1)[1:] @ solutions.tunes
    margins = [
        np.abs(sums - sums.round()).min(axis=0, initial=1),
        (solutions.mean_n * n0).sum(axis=0),
    ]
    is_clear = (np.min(margins, axis=0) > _CLEAR_MARGIN) & (n_errors < _CLEAR_N_ERROR)
    for place in np.flatnonzero(~(is_clear & (solutions.residuals <= options.tol))).tolist():
        own = convergence.Errors(solutions.residuals[place], *errors[:, place])
        solution = solutions.single(place)
        reason = convergence.failure_reason(solution, own, n0[:, place], options, out_of_room)
        rows[place].update(converged=not reason, reason=reason)
    for place, row in enumerate(rows if shape[2] > 1 else []):
        row["carrier_spin_tune"] = solutions.single(place).carrier_spin_tune
    return dict(zip(solutions.members.tolist(), rows, strict=True))
