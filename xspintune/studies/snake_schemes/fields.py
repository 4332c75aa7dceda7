"""The full fields of schemes, and what counts of those that do not converge."""

from typing import NamedTuple

import numpy as np

from ...field.options import Options
from ...numerics import effort, fourier
from ...numerics.resonance_names import wrapped
from ..long_runs.point_rows import Row, Rows
from ..scan import bulk_rows
from ..scan.rows import failed_row
from .arcs import Arcs, one_turn
from .space import Schemes

# By default, for a point that the batch leaves over: tenths of a second. A poor scheme has many.
_WORK_A_POINT = 3e5
_TELLS_THE_TUNE = 0.1  # an error of n up to which the tune still belongs to that field
_UNKNOWN_SHIFT = 0.5  # no tune is further from another
_NO_ROW = "There is no n0, or the spin maps have too many harmonics. Lower the actions."


class Point(NamedTuple):
    """A scheme at one energy. `p_lim` and `shift` are as bad as they may be, unless converged."""

    p_lim: float
    shift: float
    error: float
    reason: str

    @classmethod
    def of(cls, row: Row) -> "Point":
        shift = wrapped(row["carrier_spin_tune"] - row["closed_orbit_spin_tune"])
        if row["converged"]:
            return cls(row["p_lim"], shift, row["n_error"], "")
        if not row["n_error"] < _TELLS_THE_TUNE:
            return cls(0.0, _UNKNOWN_SHIFT, 1.0, row["reason"])
        return cls(max(row["p_lim"] - row["n_error"], 0), shift, 2 * row["n_error"], row["reason"])

    @classmethod
    def failed(cls, reason: str) -> "Point":
        return cls.of(failed_row(ValueError(reason)))

    def loss(self, of_tune: bool) -> float:
        return self.shift if of_tune else 1 - self.p_lim


def solved(
    arcs: Arcs, schemes: Schemes, energies: np.ndarray, options: Options, n_elements: int
) -> list[Point]:
    """Each of the `schemes` at its own of the `energies`, which count in `arcs`."""
    excited = np.array(arcs.harmonics.shape[3:]) > 1
    limit = effort.Limit(n_elements, options.max_effort or np.ceil(_WORK_A_POINT / n_elements))
    every = np.arange(len(energies))
    rows: Rows = {}
    for block in bulk_rows.blocks(every, excited):
        points = _points(arcs.only(energies[block]), schemes.only(block), block, excited)
        rows |= bulk_rows.rows_of(points, options, limit)
    return [Point.of(rows[k]) if k in rows else Point.failed(_NO_ROW) for k in every.tolist()]


def _points(
    arcs: Arcs, schemes: Schemes, indices: np.ndarray, excited: np.ndarray
) -> bulk_rows.Points:
    vertical, snakes = fourier.harmonic_numbers(arcs.harmonics.shape[3:])[1], schemes.snakes
    harmonics = arcs.harmonics * np.exp(1j * schemes.offsets[..., None, None, None] * vertical)

    def spin_maps(chosen: np.ndarray, shape: fourier.Shape) -> tuple[np.ndarray, np.ndarray]:
        own, on_grid = snakes[:, :, chosen], fourier.values_on(harmonics[:, :, chosen], shape).real
        on_orbit = one_turn(arcs.on_orbit[:, :, chosen], own)
        return on_orbit, one_turn(on_grid, own[..., None, None, None])

    return bulk_rows.Points(indices, excited, arcs.tunes, arcs.errors, spin_maps, "interpolated")
