"""`around_ring`: the averages of a field at every element."""

import numpy as np
import xtrack as xt

from ...errors import warn_if_unconverged
from ...field.spin_field import SpinField, data_of
from ...numerics import fourier, rotations
from ...numerics.arguments import require_fraction
from .angle_average import angle_average
from .element_by_element import components, element_table, row_stops, track_to_stops, turn_of

_BATCH = 4096
_MOST_SAMPLES = 300_000


def around_ring(field: SpinField, *, tol: float = 1e-6) -> xt.Table:
    """n0, ⟨n⟩, P_lim and the opening angle at the entry of every element, without a new solve.

    Samples of the field's torus are tracked once round the ring with their spins along n. So the
    signs of n and n0 are those that are carried there from ``field.at``.

    Parameters
    ----------
    tol : float
        The bound on the error of the averages over the torus. More samples are taken to meet it.

    Returns
    -------
    xt.Table
        The rows of twiss's table. Columns:

        - `name`, and `s` in metres
        - `n0_x`, `n0_y`, `n0_s`: the spin direction on the closed orbit
        - `mean_n_x`, `mean_n_y`, `mean_n_s`: ⟨n⟩, and `p_lim`, its length
        - `opening_angle`: arccos⟨n·n0⟩ in radians; where small, the rms angle between n and n0

        ``table.error`` estimates the largest error of ⟨n⟩, the field's own included.
        ``table.converged`` and ``table.reason`` are as for the field.
    """
    turn, data = turn_of(field), data_of(field)
    require_fraction("tol", tol)
    stops, rows = np.unique(row_stops(turn), return_inverse=True)
    on_orbit = track_to_stops(turn, data.optics.closed_orbit[:, None], field.n0[:, None], stops)
    n0 = np.concatenate(list(on_orbit))

    def weighted_sums(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums, done = np.empty((len(stops), 4, weights.shape[1])), 0
        for spins in track_to_stops(turn, *samples_of(field, angles), stops):
            block = slice(done, done + len(spins))
            sums[block, :3] = spins @ weights
            sums[block, 3] = ((spins - n0[block]) ** 2).sum(axis=1) @ weights / 2
            done = block.stop
        return sums

    counts = first_counts(field, tol)
    average = angle_average(weighted_sums, counts, lambda _: tol, _BATCH, _MOST_SAMPLES)
    reason = field.reason
    if not reason and not average.resolved:
        reason = (
            f"The averages over the torus are only good to {average.error.max():.1e}, above "
            f"tol = {tol:g}. Lower the actions, or raise tol."
        )
    warn_if_unconverged(reason)

    mean_n, versine = average.mean[rows, :3], average.mean[rows, 3]
    columns = {
        **components("n0", n0[rows, :, 0]),
        **components("mean_n", mean_n),
        "p_lim": np.minimum(np.linalg.norm(mean_n, axis=1), 1),
        "opening_angle": 2 * np.arcsin(np.sqrt(np.minimum(versine / 2, 1))),
    }
    error = field.n_error + float(average.error.max())
    return element_table(turn, columns, error=error, converged=not reason, reason=reason)


def samples_of(field: SpinField, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (6, n) and the n-axes (3, n) at the `angles` (3, n)."""
    data = data_of(field)
    coordinates = data.optics.coordinates(data.torus.at(angles))
    return coordinates, rotations.direction(data.solution.spinor(angles))


def first_counts(field: SpinField, smallest: float) -> np.ndarray:
    """A grid whose every other sample averages out all harmonics of n above `smallest`."""
    sizes = np.linalg.norm(data_of(field).solution.n_harmonics(), axis=0)
    numbers = fourier.harmonic_numbers(sizes.shape)
    highest = np.array([(np.abs(m) * (sizes > smallest)).max() for m in numbers])
    return np.where(field.actions > 0, 2 * np.maximum(highest + 1, 2), 1)
