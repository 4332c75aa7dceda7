"""This module adds rows to a ramp's table wherever the line's expressions bend or jump."""

from dataclasses import replace

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...lines.drive import Drive
from ...lines.smooth_parts import Parts, smooth_parts
from ..scan.plan import Plan
from .schedule import ROUNDING, Schedule

_INSTANT = ROUNDING / 10  # of a turn, for which a setting holds before or after a jump at an end
_ENERGY_JUMP = 1e-8  # relative


def with_corners(schedule: Schedule, line: xt.Line, has_given_energy: bool) -> Schedule:
    """It gives the same ramp, with legs in each of which the line changes smoothly."""
    plan, drive = schedule.plan, Drive(line, schedule.plan.variables)
    if drive.is_linear:
        return schedule
    # This is the turn of each row if each leg ran at a steady rate, and the variables with it.
    legs, steady = list(schedule.legs()), schedule.turns.copy()
    for first, last in legs:
        shares = schedule.shares(np.arange(first, last + 1))[1:-1]
        steady[first + 1 : last] = steady[first] + shares * (steady[last] - steady[first])
    ends = np.unique(legs)
    parts = smooth_parts(drive, steady[ends], plan.values_of(drive.names, ends), steady[-1])

    knots, bound, clock, corners = _rows(schedule, steady, parts)

    def column(of_parts: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
        return np.where(bound < 0, np.interp(knots, steady, of_rows), of_parts[bound])

    variables = {n: column(parts.settings[n], v) for n, v in plan.values_of(drive.names).items()}
    driven = {} if has_given_energy else drive.energy(variables)
    energy = driven or {plan.names[0]: np.interp(knots, steady, plan.settings[:, 0])}
    plan = Plan.checked(line, plan.options, (0, 0, 0), energy, variables)
    schedule = replace(schedule, plan=plan, clock=clock, corners=corners)
    if parts.courses is not None:
        # As in a table of the fields themselves, a leg goes on wherever they keep their direction.
        between = (np.interp(knots, parts.bounds, each) for each in parts.courses)
        courses = np.where(bound < 0, np.array(list(between)), parts.courses[:, bound])
        schedule = replace(schedule, courses=np.c_[plan.settings[:, 0], courses.T])
    else:
        schedule = replace(schedule, corners=corners | set(np.flatnonzero(bound >= 0).tolist()))
        if driven:
            schedule = replace(schedule, courses=plan.settings[:, 1:], drive=drive)
    _require_no_energy_jump(schedule)
    return schedule


def _rows(
    schedule: Schedule, steady: np.ndarray, parts: Parts
) -> tuple[np.ndarray, np.ndarray, np.ndarray, frozenset[int]]:
    """It merges the bounds of the `parts` with the rows of the table that lie between them.

    For each new row it gives the `steady` turn, the number of its bound or -1, and the clock. Last
    come the rows on both sides of the jumps.
    """
    own = steady[
        np.searchsorted(parts.bounds, steady - ROUNDING)
        == np.searchsorted(parts.bounds, steady + ROUNDING, side="right")
    ]
    knots = np.r_[parts.bounds, own]
    order = np.argsort(knots, kind="stable")
    knots, bound = knots[order], np.where(order < len(parts.bounds), order, -1)
    turns, clock = (np.interp(knots, steady, each) for each in (schedule.turns, schedule.clock))
    is_jump = (np.diff(turns) < ROUNDING) | np.append(parts.jumps, False)[bound[:-1]]
    if not schedule.in_seconds and len(clock) > len(schedule.clock):
        clock = np.where(np.abs(clock - clock.round()) < ROUNDING, clock.round(), clock)
    for row in np.flatnonzero(is_jump):
        clock[row + 1] = clock[row]

    # Before a jump at the start, and after one at the end, the line holds still for an instant.
    rows = np.r_[[0] * is_jump[0].item(), : len(clock), [-1] * is_jump[-1].item()].astype(int)
    clock, instant = clock[rows], _INSTANT * clock[-1] / turns[-1]
    clock[1:] = np.maximum(clock[1:], instant * is_jump[0])
    clock[-1] += instant * is_jump[-1]
    jumps = np.flatnonzero(np.diff(clock) == 0)
    return knots[rows], bound[rows], clock, frozenset(np.r_[jumps, jumps + 1].tolist())


def _require_no_energy_jump(schedule: Schedule) -> None:
    p0c = schedule.p0c(np.arange(len(schedule.clock)))
    is_jump = (np.diff(schedule.clock) == 0) & (np.abs(np.diff(np.log(p0c))) > _ENERGY_JUMP)
    for row in np.flatnonzero(is_jump).tolist():
        raise SpinError(
            f"The line's expressions make p0c jump to {p0c[row + 1]:.7g} at {schedule.where(row)}, "
            "and no beam can follow that. Let the energy change over one turn or more."
        )
