"""Setting and reading the spins of an existing beam."""

from typing import Any

import numpy as np
import xtrack as xt

from ...errors import SpinError, warn_if_unconverged
from ...field.particle_actions import surviving
from ...files.tables import Table
from ...tracking.turn import SPINS, stacked, warn_if_spin_is_off
from .particle_n_axes import ParticleNAxes, n_axes_of


def align_spins(
    line: xt.Line,
    particles: xt.Particles,
    *,
    tol: float = 1e-2,
    max_tori: int = 500,
    **options: Any,
) -> xt.Table:
    """Set each particle's spin along its own n, in place. Lost particles are left alone.

    n is interpolated between tori, so the cost grows slowly with the number of particles. In 4D
    each particle's own `delta` counts. If this raises, no spin has changed.

    Parameters
    ----------
    tol : the mean error of n to reach, in radians. An error θ costs about θ²/2 of polarization.
    max_tori : no refinement starts after this many tori. If there are no more particles than
        that, those that interpolation fails at are solved one by one.
    **options : as for `spin_field`. `at` defaults to the element where the particles stand.

    Returns
    -------
    xt.Table
        A row for each particle that is not lost, in order of `particle_id`, with `n_x`, `n_y`,
        `n_s` and the estimate `n_error`. It also holds:

        - `measured_error`: the mean miss at up to six particles whose own tori were solved
        - `error`: the larger of that and the mean of `n_error`
        - `converged`: whether `error` is within `tol`; if not, `reason` says why
        - `n_tori`: how many tori were solved for the result
    """
    axes = n_axes_of(line, particles, tol, max_tori, options)
    # Warnings may be errors, so they all come before the change.
    table = _reported(particles, axes, tol, {})
    warn_if_spin_is_off(line)
    for name, component in zip(SPINS, axes.n, strict=True):
        getattr(particles, name)[axes.indices] = component
    return table


def spin_action(
    line: xt.Line,
    particles: xt.Particles,
    *,
    tol: float = 1e-2,
    max_tori: int = 500,
    **options: Any,
) -> xt.Table:
    """S·n of each particle, which tracking conserves.

    The arguments and the table are those of `align_spins`, with the further column `spin_action`.
    Its error is at most `n_error`. The particles are not changed.
    """
    if not stacked(surviving(line, particles), SPINS).any():
        raise SpinError(
            "The particles' spins are all zero, which is xtrack's default. Set spin_x, spin_y and "
            "spin_z, or call xst.align_spins."
        )
    axes = n_axes_of(line, particles, tol, max_tori, options)
    projections = (stacked(particles, SPINS)[:, axes.indices] * axes.n).sum(axis=0)
    return _reported(particles, axes, tol, {"spin_action": projections})


def _reported(
    particles: xt.Particles, axes: ParticleNAxes, tol: float, further: dict[str, np.ndarray]
) -> xt.Table:
    error, reason = float(np.fmax(axes.errors.mean(), axes.measured_error)), ""
    if not error <= tol:
        reason = f"The mean error of n is {error:.1e}, above tol = {tol:g}. {axes.error_source}"
    warn_if_unconverged(reason)
    columns = {
        "particle_id": np.array(particles.particle_id[axes.indices]),
        **further,
        **dict(zip(("n_x", "n_y", "n_s"), axes.n, strict=True)),
        "n_error": axes.errors,
    }
    summary = {
        "error": error,
        "measured_error": axes.measured_error,
        "converged": not reason,
        "reason": reason,
        "n_tori": axes.n_tori,
    }
    return Table({**columns, **summary}, col_names=list(columns), index="particle_id")
