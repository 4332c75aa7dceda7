"""Resonance strengths of any order, from the jumps of the spin tune in a scan.

Near an isolated resonance the tune keeps the distance d = ±√(δ² + ε²) from it, and P_lim goes as
δ/d, where δ passes smoothly through zero. So P_lim·d and d² can be interpolated across the jump:
the first is zero at the resonance, and the second is ε² there.
"""

import re
from typing import NamedTuple

import numpy as np
import xtrack as xt
from numpy.polynomial import Polynomial

from ...errors import ConvergenceWarning, SpinError, warn
from ...files.tables import Table
from ...numerics.arguments import require_fraction
from ...numerics.fourier import MODES
from ...numerics.resonance_names import Resonance, harmonics_up_to, wrapped
from ..scan.rows import RESULT_COLUMNS, TUNES, is_scan
from .columns import naming_columns

_ROWS_A_SIDE = 3
_REVERSAL = "n reverses"


class _Jump(NamedTuple):
    resonance: Resonance
    row: int
    place: list[float]
    strength: float
    error: float
    is_isolated: bool = True


def jump_strengths(table: xt.Table, *, tol: float = 0.05) -> xt.Table:
    """The strength of each resonance in the column `jump` of a scan: half the jump of the tune.

    In a grid, jumps are taken along the last axis. A resonance much narrower than the scan's step
    leaves no jump, and has no row: scan more finely around it.

    Parameters
    ----------
    table : the result of `scan`.
    tol : the relative error up to which a strength counts as converged.

    Returns
    -------
    xt.Table
        `name`, `k`, `mx`, `my`, `mzeta` and `order`; `row`, the scan's first row after the jump;
        the scanned columns at the resonance; `strength` and `strength_error`; and `converged`,
        with the `reason` if it is False.
    """
    require_fraction("tol", tol)
    scanned = _scanned_columns(table)
    run_length = _run_length(table)
    jumps, unresolved = [], []
    for row in (row for row in range(len(table)) if row % run_length):
        if str(table.jump[row]).startswith("nu = "):
            run = range(row - row % run_length, row - row % run_length + run_length)
            jumps.append(_measured(table, scanned, row, run))
        elif table.jump[row] == "unresolved":
            unresolved.append(row)
    reasons = [_failure_reason(jump, tol) for jump in jumps]
    messages = [(jump.row, reason) for jump, reason in zip(jumps, reasons, strict=True) if reason]
    messages += [(row, "The scan could not follow the tune there.") for row in unresolved]
    if messages:
        warn(
            f"The jumps just before the scan's rows {sorted(row for row, _ in messages)[:10]} give "
            f"no converged strength. Row {messages[0][0]}: {messages[0][1]}",
            ConvergenceWarning,
        )
    places = np.reshape([jump.place for jump in jumps], (-1, len(scanned)))
    return Table(
        {
            **naming_columns([jump.resonance for jump in jumps]),
            "row": np.array([jump.row for jump in jumps], dtype=int),
            **dict(zip(scanned, places.T.copy(), strict=True)),
            "strength": np.array([jump.strength for jump in jumps]),
            "strength_error": np.array([jump.error for jump in jumps]),
            "converged": np.array([not reason for reason in reasons], dtype=bool),
            "reason": np.array(reasons, dtype=object),
        }
    )


def _failure_reason(jump: _Jump, tol: float) -> str:
    if not jump.is_isolated:
        return "The jump reaches to other resonances, so it is not the strength of one alone."
    if not jump.error <= tol * jump.strength:
        return f"Too few points lie near the jump for tol = {tol:g}. Scan more finely there."
    return ""


def _scanned_columns(table: xt.Table) -> list[str]:
    if not is_scan(table):
        raise SpinError("Expected the table of xst.scan, with all its columns.")
    kept = (name for name in table.cols.names if name not in ("name", *RESULT_COLUMNS))
    return [name for name in kept if table[name].dtype.kind in "iuf"]


def _run_length(table: xt.Table) -> int:
    """How many rows lie along the last axis that is scanned."""
    shape = np.ravel(getattr(table, "grid_shape", len(table))).astype(int)
    sizes = shape[shape > 1]
    if len(sizes) > 1 and sizes.prod() != len(table):
        raise SpinError("Rows of this grid were removed. Give the whole table, and select later.")
    return int(sizes[-1]) if len(sizes) > 1 else max(len(table), 1)


def _measured(table: xt.Table, scanned: list[str], row: int, run: range) -> _Jump:
    resonance = _parsed(str(table.jump[row]))
    before = _side(table, range(row - 1, run.start - 1, -1))
    after = _side(table, range(row, run.stop))
    values = np.array([table[name] for name in scanned], dtype=float)
    if not before or not after:
        return _Jump(resonance, row, values[:, row].tolist(), np.nan, np.nan)
    rows = np.array([*before[::-1], *after])
    positions = _positions(values[:, rows], rows, len(before))
    distances = _distances(table, rows, row, resonance)
    # At ν = k, n0 itself swings round, and P_lim has no dip to go by.
    p_lim = table.p_lim[rows] if resonance.order else np.full(len(rows), np.nan)
    position, strength, error = _interpolated(positions, distances, p_lim)
    place = [float(np.interp(position, positions, column)) for column in values[:, rows]]
    room = _room_beside(resonance, np.array([table[name][after[0]] for name in TUNES]))
    error += float(table.spin_tune_error[rows].max())
    return _Jump(resonance, row, place, strength, error, strength < room / 2)


def _room_beside(resonance: Resonance, tunes: np.ndarray) -> float:
    """The distance to the next resonance of the same modes whose order is not higher."""
    numbers = harmonics_up_to(resonance.order, np.array(resonance.m) != 0) - resonance.m
    gaps = numbers[numbers.any(axis=1)] @ tunes
    return float(np.abs(wrapped(gaps)).min(initial=1))


def _parsed(label: str) -> Resonance:
    terms = re.findall(r"([+-]) (?:(\d+)\*)?Q(\w+)", label)
    numbers = {mode: int(sign + (count or "1")) for sign, count, mode in terms}
    return Resonance(tuple(numbers.get(mode, 0) for mode in MODES), int(label.split()[2]), 0.0)


def _side(table: xt.Table, outwards: range) -> list[int]:
    """The usable rows next to a jump, as far as the next one."""
    rows: list[int] = []
    for row in outwards:
        is_jump = table.jump[row] not in ("", '""', _REVERSAL)  # a TFS file keeps the quotes
        if len(rows) == _ROWS_A_SIDE or (is_jump and rows and outwards.step > 0):
            break
        if table.converged[row]:
            rows.append(row)
        if is_jump and outwards.step < 0:
            break
    return rows


def _positions(values: np.ndarray, rows: np.ndarray, n_before: int) -> np.ndarray:
    """The scanned parameter, scaled so that the jump lies between 0 and 1."""
    steady = (v for v in values if (np.diff(v) > 0).all() or (np.diff(v) < 0).all())
    parameter = next(steady, rows)
    return (parameter - parameter[n_before - 1]) / (parameter[n_before] - parameter[n_before - 1])


def _distances(table: xt.Table, rows: np.ndarray, row: int, resonance: Resonance) -> np.ndarray:
    """Of the tune from the resonance: negative before the jump at `row`, and positive after it."""
    signs = np.cumprod(np.where(table.jump == _REVERSAL, -1, 1))
    tunes = signs[row] * (signs * table.spin_tune)[rows]
    lines = np.array(resonance.m) @ [table[name][rows] for name in TUNES]
    direct, mirrored = (np.abs(wrapped(sign * tunes - lines)) for sign in (1, -1))
    # If n does not reverse right at the jump, the tune before it has the other sign.
    first = np.searchsorted(rows, row)
    misfits = [abs(side[first - 1] - direct[first]) for side in (direct, mirrored)]
    earlier = mirrored if misfits[1] < misfits[0] / 4 else direct
    return np.where(rows < row, -earlier, direct)


def _interpolated(
    positions: np.ndarray, distances: np.ndarray, p_lim: np.ndarray
) -> tuple[float, float, float]:
    """Where the resonance lies, its strength, and the error of that."""
    nearest_first = np.argsort(np.abs(positions - 0.5), kind="stable")
    data = np.array([positions, distances, p_lim])[:, nearest_first]
    position, strength, spread = _fitted(*data)
    if len(positions) < 4 or strength == 0:
        return position, strength, float(np.abs(distances).max())
    # Leaving out the farthest rows shows the error.
    changes = (abs(_fitted(*data[:, :-left_out])[1] - strength) for left_out in (1, 2))
    return position, strength, max(changes) + spread


def _fitted(
    positions: np.ndarray, distances: np.ndarray, p_lim: np.ndarray
) -> tuple[float, float, float]:
    """The position, the strength, and how much that depends on the way the position is found."""

    def through(values: np.ndarray) -> np.ndarray:
        return Polynomial.fit(positions, values, len(positions) - 1)(step)

    step = np.linspace(0, 1, 2001)
    strengths = np.sqrt(np.maximum(through(distances**2), 0))
    if np.isnan(p_lim).any():
        return float(step[strengths.argmin()]), float(strengths.min()), 0.0
    detunings = through(p_lim * distances)
    zero, lowest = np.argmin(np.abs(detunings)), np.argmin(through((p_lim * distances) ** 2))
    # If ⟨n⟩ swings past zero and not through it, the jump need not lie at either of the two.
    reach = 2 * abs(int(zero) - int(lowest)) + 1
    nearby = strengths[max(zero - reach, 0) : zero + reach + 1]
    return float(step[zero]), float(strengths[zero]), float(np.abs(nearby - strengths[zero]).max())
