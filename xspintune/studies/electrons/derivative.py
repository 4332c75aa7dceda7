"""`dn_ddelta`: the spin-orbit coupling function of one torus, at every element."""

from dataclasses import replace

import numpy as np
import xtrack as xt

from ...errors import warn_if_unconverged
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField, data_of
from ...numerics.arguments import require_fraction
from ...numerics.threads import single_threaded_blas
from ..around.angle_average import angle_average
from ..around.element_by_element import components, element_table, row_stops, turn_of
from .gradient import Gradient

_FIRST_COUNTS = (4, 4, 6)
_BATCH = 512
_MOST_SAMPLES = 40_000


@single_threaded_blas()
def dn_ddelta(field: SpinField, *, rtol: float = 1e-3) -> xt.Table:
    """∂n/∂δ on the field's torus at the entry of every element, at fixed x, px, y, py and zeta.

    Up to eight neighbouring tori are solved with the field's own options. With the RF on, the
    result holds the synchrotron resonances. In 4D it is the response to a lasting change of δ.

    Parameters
    ----------
    rtol : float
        The bound on the error, relative to the largest rms round the ring, or to 1 if larger.

    Returns
    -------
    xt.Table
        The rows of twiss's table. Columns:

        - `name`, and `s` in metres
        - `dn_ddelta_x`, `dn_ddelta_y`, `dn_ddelta_s`: the mean over the torus
        - `dn_ddelta_rms`: √⟨|∂n/∂δ|²⟩, which is what depolarizes

        ``table.error`` estimates their largest error. ``table.converged`` says whether that meets
        `rtol` and all tori have converged; if not, ``table.reason`` says why.
    """
    turn, options = turn_of(field), data_of(field).options
    require_fraction("rtol", rtol)
    # A grid that the user fixed says nothing of the modes that only the neighbours excite.
    options = replace(options, method=field.method, n_samples=None, solver="auto", corners="cyclic")
    field_solver = FieldSolver(field.line, replace(options, orientation=tuple(field.n0)))
    gradient = Gradient(field_solver, field, rtol / 2)
    stops, rows = np.unique(row_stops(turn), return_inverse=True)

    def weighted_sums(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = []
        for slopes in gradient.along_ring(angles, stops):
            squares = (slopes[..., -1] ** 2).sum(axis=-1, keepdims=True)
            sums.append(np.dstack([slopes[..., -1], squares]).swapaxes(1, 2) @ weights)
        return np.concatenate(sums)

    def allowed(mean: np.ndarray) -> np.ndarray:
        size = max(1.0, np.sqrt(mean[:, 3].max()))
        rms = np.maximum(np.sqrt(mean[:, 3:]), rtol * size)
        return rtol * size / 2 * np.hstack([np.ones((len(mean), 3)), rms])

    counts = np.where(field.actions > 0, _FIRST_COUNTS, 1)
    average = angle_average(weighted_sums, counts, allowed, _BATCH, _MOST_SAMPLES)
    rms = np.sqrt(average.mean[:, 3])
    size = max(1.0, rms.max())
    error = size * (gradient.error + rtol / 2 * (average.error / allowed(average.mean)).max())
    reason = field.reason or (gradient.reason and f"On a neighbouring torus: {gradient.reason}")
    if not reason and not error <= rtol * size:
        reason = (
            f"∂n/∂δ is only good to {error / size:.1e}, above rtol = {rtol:g}. Move away from "
            "resonances, solve the field with a smaller tol on a nonlinear torus, or raise rtol."
        )
    warn_if_unconverged(reason)
    columns = {**components("dn_ddelta", average.mean[rows, :3]), "dn_ddelta_rms": rms[rows]}
    return element_table(turn, columns, error=float(error), converged=not reason, reason=reason)
