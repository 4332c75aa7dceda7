"""One row of a scan, as plain data that workers send and checkpoints keep."""

from math import prod

import numpy as np
import xtrack as xt

from ...field.spin_field import SpinField, data_of
from ...numerics import fourier
from ..long_runs.point_rows import Row

_ERRORS = ("residual", "torus_error", "map_error", "spin_tune_error", "n_error")
TUNES = ("qx", "qy", "qzeta")
RESULT_COLUMNS = (
    *("spin_tune", "p_lim", "converged", "spin_tune_continuous", "jump"),
    *("closed_orbit_spin_tune", *TUNES, *_ERRORS, "n_samples", "maps", "reason"),
    "carrier_spin_tune",
)
_KEPT_HARMONICS, _NEGLIGIBLE_WEIGHT = 32, 1e-3


def is_scan(table: object) -> bool:
    """Tables saved by the first release have no `carrier_spin_tune`."""
    needed = {"jy", *RESULT_COLUMNS} - {"carrier_spin_tune"}
    return isinstance(table, xt.Table) and needed <= set(table.cols.names)


def has_sidebands(table: xt.Table) -> bool:
    """Whether `spin_tune` is a synchrotron sideband of `carrier_spin_tune` in any row."""
    if "carrier_spin_tune" not in table.cols.names:
        return False
    return bool((np.abs(table.carrier_spin_tune - table.spin_tune) > 0).any())


def solved_row(field: SpinField) -> Row:
    copied = ("spin_tune", "p_lim", "converged", "closed_orbit_spin_tune", "maps", "reason")
    return {
        **{name: getattr(field, name) for name in (*copied, *_ERRORS)},
        **dict(zip(TUNES, field.orbit_tunes.tolist(), strict=True)),
        "carrier_spin_tune": field.carrier_spin_tune,
        "n_samples": prod(field.n_samples),
        "spinor": strongest_harmonics(data_of(field).solution.harmonics[:, None])[0],
    }


def failed_row(error: Exception) -> Row:
    # Double quotes and line breaks would end a field of a TFS file.
    reason = " ".join(str(error).replace('"', "'").split())
    known = {"converged": False, "n_samples": 0, "maps": "", "reason": reason}
    return {**dict.fromkeys(RESULT_COLUMNS, np.nan), **known}


def restored_row(saved: Row) -> Row:
    """A row from a checkpoint. A damaged one raises KeyError, TypeError or ValueError."""
    numbers = ("spin_tune", "p_lim", "closed_orbit_spin_tune", *TUNES, *_ERRORS)
    row = {name: float(saved[name]) for name in numbers}
    row["carrier_spin_tune"] = float(saved.get("carrier_spin_tune", row["spin_tune"]))
    others = {name: saved[name] for name in ("converged", "n_samples", "maps", "reason")}
    if np.isnan(row["spin_tune"]) and not saved["converged"]:
        return {**row, **others}
    return {**row, **others, "spinor": np.array(saved["spinor"], dtype=float).reshape(-1, 7)}


def strongest_harmonics(harmonics: np.ndarray) -> list[np.ndarray]:
    """For each of the spinors (2, n, *grid), enough of it to recognize the solution by.

    These are rows (mx, my, mzeta, Re Ψ₁, Im Ψ₁, Re Ψ₂, Im Ψ₂), the strongest first.
    """
    flat = harmonics.reshape(*harmonics.shape[:2], -1)
    weights = (np.abs(flat) ** 2).sum(axis=0)
    order = np.argsort(-weights, axis=1, kind="stable")[:, :_KEPT_HARMONICS]
    numbers = np.stack(np.broadcast_arrays(*fourier.harmonic_numbers(harmonics.shape[2:])), axis=-1)
    kept = np.take_along_axis(flat, order[None], axis=2).transpose(1, 2, 0).copy().view(float)
    table = np.dstack([numbers.reshape(-1, 3)[order], kept.round(3)])
    counts = (np.take_along_axis(weights, order, axis=1) > _NEGLIGIBLE_WEIGHT).sum(axis=1)
    return [rows[: max(count, 1)].copy() for rows, count in zip(table, counts, strict=True)]
