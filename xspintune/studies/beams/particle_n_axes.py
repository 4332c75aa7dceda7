"""The n-axis of every particle of a beam, with its error."""

from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ...errors import SpinError, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.particle_actions import place_of, surviving
from ...numerics.effort import MaxEffortError
from ...tracking.assumptions import require_own_kind
from ...tracking.turn import COORDINATES, stacked
from .beam_solver import NO_FIELD, off_orbital_resonance, rationed, sharpened, solver_options
from .interpolated_field import InterpolatedField
from .typical_field import TypicalField

_N_EXACT = 6  # particles whose own tori are solved, to check the interpolation
_FIRST_TORI = 40  # a grid needs about these before its estimates mean much
_TYPICAL_QUANTILE = 0.85  # of the actions, where a Gaussian beam has about 2ε


class ParticleNAxes(NamedTuple):
    """`n` (3, n) and `errors` belong to the particles at `indices`, which are in order of id."""

    indices: np.ndarray
    n: np.ndarray
    errors: np.ndarray
    measured_error: float
    error_source: str
    n_tori: int


def n_axes_of(
    line: xt.Line, particles: xt.Particles, tol: float, max_tori: int, options: dict[str, Any]
) -> ParticleNAxes:
    alive = surviving(line, particles)
    indices = np.flatnonzero(particles.state > 0)
    indices = indices[np.argsort(particles.particle_id[indices], kind="stable")]
    coordinates = stacked(particles, COORDINATES)[:, indices]
    if not np.isfinite(coordinates).all():
        raise SpinError("Some particles' coordinates are not finite. Set their state to 0.")
    if "delta0" in options:
        raise SpinError("Each particle has its own delta. In place of delta0, use method='4d'.")
    keywords = {**options, "at": options.get("at") or place_of(line, alive)}
    field_solver = FieldSolver(line, solver_options(tol, max_tori, keywords))
    require_own_kind(field_solver.ring.turn, alive)
    offsets = np.zeros(len(indices))
    if field_solver.ring.method == "4d":
        deltas = np.array(particles.delta[indices])
        field_solver = field_solver.off_momentum(float(np.median(deltas)))
        offsets = deltas - (field_solver.options.delta0 or 0.0)

    linear_actions = np.abs(field_solver.ring.optics.modes(coordinates)) ** 2 / 2
    typical = TypicalField(np.quantile(linear_actions, _TYPICAL_QUANTILE, axis=1))
    if len(indices) <= _N_EXACT:
        n, errors, failure = _solved_one_by_one(
            sharpened(field_solver), coordinates, offsets, typical
        )
        if failure:
            raise SpinError(f"A particle has no spin field. {failure}")
        error_source = "The fields on the tori are too uncertain. Move the tunes, or raise tol."
        found = n, errors, 0.0, error_source, len(indices)
    else:
        found = _interpolated(field_solver, coordinates, offsets, tol, max_tori, typical)
    warn_of_ring(field_solver.ring, typical.actions)
    warn_of_models(typical.model_warning())
    return ParticleNAxes(indices, *found)


def _interpolated(
    field_solver: FieldSolver,
    coordinates: np.ndarray,
    offsets: np.ndarray,
    tol: float,
    max_tori: int,
    typical: TypicalField,
) -> tuple[np.ndarray, np.ndarray, float, str, int]:
    interpolated = InterpolatedField(field_solver, coordinates, offsets, tol, typical)
    count = len(offsets)
    interpolated.grid.grow(min(max_tori, count + _FIRST_TORI))
    n, errors = interpolated.n_axes()
    # Where interpolation fails, a beam with no more particles than tori is better off without it.
    mended = (errors > tol / 2) & (errors.mean() > tol) & (count <= max_tori)
    checked = np.random.default_rng(1).permutation(np.flatnonzero(~mended))[:_N_EXACT]
    solved = np.concatenate([checked, np.flatnonzero(mended)])
    exact, found, failure = _solved_one_by_one(
        field_solver, coordinates[:, solved], offsets[solved], typical, share_of_beam=1 / _N_EXACT
    )
    has_n = ~np.isnan(exact[0])
    misses = np.where(has_n, np.linalg.norm(exact - n[:, solved], axis=0), found)
    errors[solved] = np.fmax(errors[solved], misses)
    replaced = mended[solved] & has_n
    n[:, solved[replaced]], errors[solved[replaced]] = exact[:, replaced], found[replaced]
    misses = misses[: len(checked)]
    measured = float(np.nanmean(misses)) if np.isfinite(misses).any() else np.nan
    n_tori = len(interpolated.grid.weights) + int(mended.sum())
    if failure:
        source = f"Part of the beam has no spin field. {failure}"
    elif errors.mean() > np.fmax(2 * interpolated.grid.error, measured):
        source = (
            f"{np.count_nonzero(errors > 10 * tol)} particles lie far outside the rest, or on no "
            "torus. Find them by the column `n_error`, and remove them or raise tol."
        )
    elif count <= max_tori:
        source = "Some particles lie very near resonances. Find them by `n_error`, or raise tol."
    else:
        source = interpolated.grid.error_source()
    return n, errors, measured, source, n_tori


def _solved_one_by_one(
    field_solver: FieldSolver,
    coordinates: np.ndarray,
    offsets: np.ndarray,
    typical: TypicalField,
    share_of_beam: float = np.inf,
) -> tuple[np.ndarray, np.ndarray, str]:
    """n and its errors, and why a particle has none. Both are NaN if the search was given up."""
    n, errors, failure = np.full((3, len(offsets)), np.nan), np.full(len(offsets), np.nan), ""
    for index, offset in enumerate(offsets):
        try:
            own = field_solver.off_momentum(offset)
            with rationed(own, share_of_beam):
                field, angles = own.solve_through(coordinates[:, index])
            n[:, index], errors[index] = off_orbital_resonance(field).n(*angles), field.n_error
            typical.offer(own, field)
        except MaxEffortError:
            continue
        except SpinError as error:
            errors[index], failure = NO_FIELD, str(error)
    return n, errors, failure
