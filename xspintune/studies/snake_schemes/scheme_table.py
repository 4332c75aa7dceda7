"""The figures of schemes, and the table of them."""

from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...files.tables import Table
from .fields import Point
from .named_snakes import shifter_name
from .objectives import OBJECTIVES

FORMAT_VERSION = 1
FIGURES = ("mean_p_lim", "min_p_lim", "tune_spread")
_OTHER_COLUMNS = ("mean_p_lim_error", "closed_orbit_tune_error", "n_unconverged", "converged")


class Result(NamedTuple):
    """A scheme's `angles` by the names of their columns, and its `points` at all energies."""

    angles: dict[str, float]
    points: list[Point]
    tune_error: float

    def cost(self, objective: str) -> float:
        cost, of_tune, _ = OBJECTIVES[objective]
        return float(cost(np.array([point.loss(of_tune) for point in self.points])))

    def row(self) -> dict[str, Any]:
        reasons = [point.reason for point in self.points if point.reason]
        p_lim = [point.p_lim for point in self.points]
        figures = (float(np.mean(p_lim)), float(min(p_lim)), self.cost("tune_spread"))
        error = float(np.mean([point.error for point in self.points]))
        others = (error, self.tune_error, len(reasons), not reasons)
        results = dict(zip((*FIGURES, *_OTHER_COLUMNS), (*figures, *others), strict=True))
        return {**self.angles, **results, "reason": next(iter(reasons), "")}

    def curves(self) -> dict[str, list[Any]]:
        """As lists, which every format can save."""
        p_lim, shifts, _, reasons = zip(*self.points, strict=True)
        numbers = {"p_lim": list(map(float, p_lim)), "tune_shift": list(map(float, shifts))}
        return {**numbers, "converged": [not reason for reason in reasons]}


def require_free_names(snakes: list[str]) -> None:
    taken = {"name", "reason", *FIGURES, *_OTHER_COLUMNS, *map(shifter_name, snakes)}
    taken |= {"snakes", "objective", "tune_tolerance", "energies", "present", "curves"}
    taken |= {"n_estimated", "n_fields"}
    for name in taken.intersection(snakes):
        raise SpinError(f"The snake {name!r} has a name that the table needs itself. Rename it.")


def scheme_table(results: list[Result], present: Result, **attributes: Any) -> xt.Table:
    names, rows = [f"scheme_{k}" for k in range(len(results))], [each.row() for each in results]
    columns = {"name": np.array(names)}
    columns |= {column: np.array([row[column] for row in rows]) for column in rows[0]}
    curves = {name: each.curves() for name, each in zip(names, results, strict=True)}
    attributes |= {"present": present.row(), "curves": {**curves, "present": present.curves()}}
    attributes["xspintune_format"] = FORMAT_VERSION
    return Table({**columns, **attributes}, col_names=list(columns))


def angle_columns(table: xt.Table) -> list[str]:
    return [n for n in (*table.snakes, *map(shifter_name, table.snakes)) if n in table.cols.names]


def row_number(table: xt.Table, row: int | str) -> int:
    if not (isinstance(table, xt.Table) and {"snakes", "curves"} <= set(table.keys())):
        raise SpinError("This is not a table of schemes. Give what xst.optimize_snakes returns.")
    names = list(table["name"])
    if isinstance(row, str) and row in names:
        return names.index(row)
    if isinstance(row, int | np.integer) and -len(names) <= row < len(names):
        return int(row)
    raise SpinError(f"The table has no row {row!r}. Give a name, or a number below {len(names)}.")
