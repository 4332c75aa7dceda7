"""From particles to their actions and angles, and so to their n-axis and spin tune."""

from dataclasses import replace
from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import ConvergenceWarning, SpinError, warn
from ..files.tables import Table
from ..tracking.assumptions import require_own_kind
from ..tracking.turn import COORDINATES, require_trackable, stacked
from .closed_orbit import warn_of_ring
from .field_solver import SAME_DELTA, FieldSolver
from .options import ACTIONS, Options

_NUMBERS = (*ACTIONS, "phi_x", "phi_y", "phi_zeta", "n_x", "n_y", "n_s", "spin_tune", "p_lim")


def locate_particles(line: xt.Line, particles: xt.Particles, **options: Any) -> xt.Table:
    """The torus through each particle, and the spin field there. It undoes `build_particles`.

    The options are those of `spin_field`. `at` defaults to the element where the particles
    stand. In 4D each particle's own `delta` is used. Each takes a few solves.

    Returns
    -------
    xt.Table
        A row for each particle that is not lost, by `particle_id`: `jx`, `jy`, `jzeta` in metres;
        `phi_x`, `phi_y`, `phi_zeta`; n there as `n_x`, `n_y`, `n_s`; `spin_tune`, `p_lim`,
        `converged` and `reason`. A particle on no torus has NaN; if that is all, it is an error.
    """
    alive = surviving(line, particles)
    checked = Options.from_keywords({"at": place_of(line, alive), **options})
    shared = FieldSolver(line, checked)
    require_own_kind(shared.ring.turn, alive)
    numbers = np.full((len(alive.x), len(_NUMBERS)), np.nan)
    reasons, failures = [], []
    for row, coordinates, delta in zip(
        numbers, stacked(alive, COORDINATES).T, alive.delta, strict=True
    ):
        try:
            offset = coordinates[5] - shared.ring.optics.closed_orbit[5]
            if shared.ring.method == "4d" and abs(offset) > SAME_DELTA:
                shared = FieldSolver(line, replace(checked, delta0=float(delta)))
            field, angles = shared.solve_through(coordinates)
            row[:] = *field.actions, *angles, *field.n(*angles), field.spin_tune, field.p_lim
            reasons.append(field.reason)
        except SpinError as error:
            failures.append(error)
            reasons.append(str(error))
    if len(failures) == len(numbers):
        raise failures[0]

    warn_of_ring(shared.ring, np.nanmax(numbers[:, :3], axis=0))
    if flagged := [reason for reason in reasons if reason]:
        count = f"{len(flagged)} of {len(reasons)}"
        warn(f"{count} particles have no converged field. {flagged[0]}", ConvergenceWarning)
    columns = {
        "particle_id": np.array(alive.particle_id),
        **dict(zip(_NUMBERS, numbers.T, strict=True)),
    }
    verdicts = {"converged": np.array(reasons) == "", "reason": np.array(reasons)}
    return Table({**columns, **verdicts}, index="particle_id")


def surviving(line: xt.Line, particles: xt.Particles) -> xt.Particles:
    """A copy of the particles that are not lost, by their id."""
    require_trackable(line)
    if not isinstance(particles, xt.Particles) or not (particles.state > 0).any():
        raise SpinError("Give an xt.Particles with at least one particle that is not lost.")
    alive = particles.filter(particles.state > 0)
    alive.sort(by="particle_id")
    return alive


def place_of(line: xt.Line, particles: xt.Particles) -> str | None:
    """The element at whose entry the particles stand; None at the start of the line."""
    places = np.unique(particles.at_element % len(line.element_names))
    if len(places) > 1:
        raise SpinError("The particles stand at different elements. Track them to the same one.")
    return str(_xtrack.unique_names(line)[places[0]]) if places[0] else None
