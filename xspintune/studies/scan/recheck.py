"""Telling whether saved rows belong to a line, by solving some of them again.

This is for checkpoints of format 1, which hold no fingerprint of their line.
"""

import numpy as np
import xtrack as xt

from ..long_runs.point_rows import Row, Rows
from .plan import Plan
from .rows import TUNES
from .work import Worker

_SPREAD_ROWS = 8  # beside those at the ends of each range
_MARGIN = 2  # on the errors, which are estimates


def first_differing_row(line: xt.Line, plan: Plan, rows: Rows) -> int | None:
    """The index of one of the converged `rows` that the line does not give, if one is found."""
    worker = Worker(line, plan, None)
    for index in _most_telling(plan, rows):
        if not _agree(rows[index], worker.run([[index]])[index], plan.options.tol):
            return index
    return None


def _most_telling(plan: Plan, rows: Rows) -> list[int]:
    """The ends of each range at the largest actions, the row nearest a resonance, and a spread."""
    if not rows:
        return []
    indices = np.array(sorted(rows, key=lambda index: (-plan.actions[index].sum(), index)))
    points = np.hstack([plan.actions, plan.settings])[indices]
    spread = np.linspace(0, len(indices) - 1, _SPREAD_ROWS).round().astype(int)
    chosen = indices[[*points.argmax(axis=0), *points.argmin(axis=0), *spread]].tolist()
    return list(dict.fromkeys([*chosen, min(rows, key=lambda index: rows[index]["p_lim"])]))


def _agree(saved: Row, again: Row, tol: float) -> bool:
    def allowed(error: str) -> float:
        return _MARGIN * (tol + saved[error] + (again[error] if again["converged"] else 0.0))

    tunes = ("spin_tune", "closed_orbit_spin_tune", *TUNES)
    shifts = np.array([again[name] - saved[name] for name in tunes])
    return bool(
        (np.abs(shifts - shifts.round()) <= allowed("spin_tune_error")).all()
        and abs(again["p_lim"] - saved["p_lim"]) <= allowed("n_error")
    )
