"""One row of a scan, as plain data that workers send and checkpoints keep."""

from math import prod
from typing import Any

import numpy as np
import xtrack as xt

from ...field.spin_field import SpinField, data_of
from ...numerics import fourier

Row = dict[str, Any]
_ERRORS = ("residual", "torus_error", "map_error", "spin_tune_error", "n_error")
TUNES = ("qx", "qy", "qzeta")
RESULT_COLUMNS = (
    *("spin_tune", "p_lim", "converged", "spin_tune_continuous", "jump"),
    *("closed_orbit_spin_tune", *TUNES, *_ERRORS, "n_samples", "maps", "reason"),
    "carrier_spin_tune",
)
_KEPT_HARMONICS = 32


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
        "spinor": _strongest_harmonics(data_of(field).solution.harmonics),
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


def _strongest_harmonics(harmonics: np.ndarray) -> np.ndarray:
    """Rows (mx, my, mzeta, Re Ψ₁, Im Ψ₁, Re Ψ₂, Im Ψ₂): enough to recognize the solution by."""
    flat = harmonics.reshape(2, -1)
    strongest = np.argsort(-np.linalg.norm(flat, axis=0), kind="stable")[:_KEPT_HARMONICS]
    numbers = np.reshape(
        np.broadcast_arrays(*fourier.harmonic_numbers(harmonics.shape[1:])), (3, -1)
    )
    parts = np.ascontiguousarray(flat[:, strongest].T).view(float)
    return np.hstack([numbers[:, strongest].T, parts.round(6)])
