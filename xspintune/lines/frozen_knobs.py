"""The parts of a loaded line that cannot follow its variables, and whether those have moved.

The record is plain data in the line's metadata, so it survives ``copy`` and ``to_json``.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError
from .drive import Drive, Settings
from .settings import line_set_to

# MAD-X makes no drift of a smaller gap, and accepts an overlap of this size.
POSITION_TOLERANCE = 1e-6
# A variable that was set back may differ by the rounding of the expressions that lead to it.
_ROUNDING = {"rel_tol": 1e-12, "abs_tol": 1e-18}


class Frozen(NamedTuple):
    """Something that keeps the value it had on loading, although it depends on a variable."""

    what: str  # such as "the aperture of qf"
    sources: list[str]  # the variables that this variable is made of


def record_frozen(
    line: xt.Line, frozen: dict[str, Frozen], gaps: dict[str, str], rf_follows_length: bool = False
) -> None:
    """Note the variables that the line cannot follow, and the drifts that they must not turn
    negative, each with the name of what comes after it. `rf_follows_length` says that
    knobs move lengths in a ring whose cavities are set by their harmonic number."""
    if not (frozen or gaps or rf_follows_length):
        return
    variables = {
        name: {"what": what, "values": [[n, float(line.vars.val[n])] for n in (name, *sources)]}
        for name, (what, sources) in frozen.items()
    }
    record = {"variables": variables, "gaps": gaps, "rf_follows_length": rf_follows_length}
    ours = {**line.metadata.get("xspintune", {}), "frozen_knobs": record}
    line.metadata = {**line.metadata, "xspintune": ours}


def stale_knobs(line: xt.Line) -> str | None:
    """Why the line is not the ring that its file would give with the variables as they are now,
    with the remedy. None if it is that ring."""
    record = line.metadata.get("xspintune", {}).get("frozen_knobs")
    if not record:
        return None
    return (
        _moved_variable(line, record["variables"])
        or _overlap(line, record["gaps"])
        or (_old_length(line) if record["rf_follows_length"] else None)
    )


def stale_knobs_among(line: xt.Line, settings: Settings) -> str | None:
    """This is `stale_knobs` for all these `settings` of variables. It looks at those in which a
    frozen variable or the length of a gap is least or largest."""
    if not (settings and (record := line.metadata.get("xspintune", {}).get("frozen_knobs"))):
        return None
    watched = [line.vars[name] for name in record["variables"] if name in line.vars]
    watched += [line.element_refs[drift].length for drift in record["gaps"]]
    moved = np.nan_to_num(Drive(line, settings).values_of(watched, settings))
    for index in sorted({pick(each) for each in moved for pick in (np.argmin, np.argmax)}):
        with suppress(SpinError), line_set_to(line, {n: v[index] for n, v in settings.items()}):
            if reason := stale_knobs(line):
                return reason
    return None


def _moved_variable(line: xt.Line, variables: dict[str, Any]) -> str | None:
    now = _xtrack.variable_values(line)

    def has_moved(name: str, loaded: float) -> bool:
        return name in now and not math.isclose(now[name], loaded, **_ROUNDING)

    for name, entry in variables.items():
        values = dict(entry["values"])  # saved as a list, since to_json sorts keys
        if has_moved(name, values[name]):
            knob = next(n for n in reversed(values) if has_moved(n, values[n]))
            return (
                f"The variable {knob} has moved from {values[knob]:.12g} to {now[knob]:.12g}, but "
                f"{entry['what']} was fixed on loading and cannot follow it. Set {knob} back, or "
                "give the new value in the lattice file and load again."
            )
    return None


def _old_length(line: xt.Line) -> str | None:
    """xtrack takes the RF frequency from the length that the ring had when its tracker was made."""
    if (old := _xtrack.tracked_length(line)) is None:
        return None
    if math.isclose(old, new := line.get_length(), rel_tol=0, abs_tol=POSITION_TOLERANCE):
        return None
    return (
        f"A variable has changed the ring's length from {old:.9g} m to {new:.9g} m, but the "
        "cavities keep the old frequency. Call line.discard_tracker() each time that you set it."
    )


def _overlap(line: xt.Line, gaps: dict[str, str]) -> str | None:
    elements = _xtrack.element_dict(line)
    for drift, following in gaps.items():
        if drift in elements and elements[drift].length < -POSITION_TOLERANCE:
            expression = _xtrack.expression_of(line, drift, "length")
            knobs = (
                "" if expression is None else ", ".join(sorted(_xtrack.variables_in(expression)))
            )
            return (
                f"With the present {knobs or 'variables'}, {following} overlaps the element before "
                f"it by {-elements[drift].length:.6g} m. Choose values that leave room for both."
            )
    return None
