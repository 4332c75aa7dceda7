"""Putting a row of magnets into the drifts of a line, which keeps its length."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from xdeps.refs import is_ref

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError
from ..lines.names import element_index
from ..lines.species import finite_number
from ..transport import kinds
from ..transport.complete import place_corrections
from ..transport.layout import Layout
from .cuts import S_TOLERANCE

_DRIFTS = _xtrack.classes_named("Drift DriftExact")


class Magnet(NamedTuple):
    """`fields` are the keywords of `cls`. Those that are expressions go on following them."""

    name: str
    cls: type
    fields: dict[str, Any]


# Magnets, and the lengths of the gaps between them.
Row = Sequence[Magnet | float]


def length_of(row: Row) -> float:
    return sum(part.fields["length"] if isinstance(part, Magnet) else part for part in row)


def line_of(name: str, row: Row, drift: Any = None) -> xt.Line:
    """The row alone, after a marker called `name`. Its gaps are copies of `drift`."""
    elements, numbers = {name: xt.Marker()}, itertools.count(1)
    for part in row:
        if isinstance(part, Magnet):
            values = {field: _xtrack.value_of(value) for field, value in part.fields.items()}
            elements[part.name] = part.cls(**values)
        elif part > 0:
            elements[f"{name}_gap{next(numbers)}"] = _drift_like(drift or xt.Drift(), part)
    return xt.Line(elements=elements)


def insert_row(line: xt.Line, name: str, at: str | float, row: Row) -> None:
    """Replace a part of the drifts at `at` by the `row`, or refuse and leave the line as it is."""
    layout = Layout(line)
    s = np.cumsum([0.0, *map(layout.length, range(len(layout.names)))])
    start = _start(layout, s, at, length_of(row))
    end = start + length_of(row)
    first, last = (
        int(np.argmax(s > edge)) - 1 for edge in (start + S_TOLERANCE, end - S_TOLERANCE)
    )
    drifts = [index for index in range(first, last + 1) if layout.length(index)]
    kept = {i: s[i] - start for i in range(first, last + 1) if not layout.length(i)}

    own = line_of(name, row, layout.whole(first))
    names = _with_thin_elements(own, [(layout.names[i], place) for i, place in kept.items()])
    new = dict(_xtrack.element_dict(own))
    knobs = {part.name: part.fields for part in row if isinstance(part, Magnet)}
    if start - s[first] > S_TOLERANCE:
        names.insert(0, f"{name}_before")
        new[names[0]] = _drift_like(layout.whole(first), start - s[first])
    # The last drift takes up what knobs add to those that are replaced.
    rest = sum(
        (_growth(layout, i) for i in drifts if layout.is_driven(i, "length")), s[last + 1] - end
    )
    if is_ref(rest) or rest > S_TOLERANCE:
        names.append(f"{name}_after")
        new[names[-1]] = _drift_like(layout.whole(last), _xtrack.value_of(rest))
        knobs[names[-1]] = {"length": rest}
    if taken := [each for each in new if _xtrack.holds(line, each)]:
        raise SpinError(
            f"The snake needs the name {taken[0]!r}, which is taken in this line's environment. "
            f"Choose another name than {name!r}."
        )

    # All that can fail lies behind us.
    line.discard_tracker()
    _xtrack.element_dict(line).update(new)
    for part in row:
        if isinstance(part, Magnet):
            new[part.name].radiation_flag = _xtrack.radiation_flag_for(line)
    for element, fields in knobs.items():
        for field, value in fields.items():
            if is_ref(value):
                setattr(line.element_refs[element], field, value)
    line.element_names = [*layout.names[:first], *names, *layout.names[last + 1 :]]
    if correction := next((e for e in layout.elements if isinstance(e, SpinCorrection)), None):
        place_corrections(Layout(line), correction.accuracy)
    _xtrack.switch_spin_on(line)


def _start(layout: Layout, s: np.ndarray, at: str | float, length: float) -> float:
    """Where a row of this `length` begins."""
    is_free = [_is_free(layout, index) for index in range(len(layout.names))]
    # Each stretch goes from its first element to the one after its last.
    stretches = np.flatnonzero(np.diff([False, *is_free, False])).reshape(-1, 2)
    if isinstance(at, str):
        index = element_index(layout.line, at)
        centre = s[index : index + 2].mean() if is_free[index : index + 1] == [True] else s[index]
        here = [(a, b) for a, b in stretches if a <= index <= b]
    else:
        centre = finite_number(at, "at")
        here = [(a, b) for a, b in stretches if s[a] < centre < s[b]]
    low, high = s[list(here[0])] if here else (centre, centre)
    if high - low < length - S_TOLERANCE:
        widest = max(s[stretches].tolist(), key=np.ptp, default=[0.0, 0.0])
        raise SpinError(
            f"The snake is {length:.6g} m long, and the drift at {at!r} is too short, with "
            f"{high - low:.6g} m free. The line's longest has {np.ptp(widest):.6g} m, around "
            f"at={np.mean(widest):.10g}. Choose a longer drift, or shorter magnets."
        )
    start = float(np.clip(centre - length / 2, low, high - length))
    if not isinstance(at, str) and abs(start + length / 2 - centre) > S_TOLERANCE:
        raise SpinError(
            f"With its middle at {at!r}, the snake of {length:.6g} m would stick out of the drift. "
            f"Give an s from {low + length / 2:.10g} to {high - length / 2:.10g} m."
        )
    return start


def _is_free(layout: Layout, index: int) -> bool:
    """Whether this is a drift, or something thin without a field, such as a marker."""
    if not kinds.is_passive(layout.elements[index]):
        return False
    length = layout.length(index)
    return length == 0 or (length > 0 and isinstance(layout.whole(index), _DRIFTS))


def _drift_like(drift: Any, length: float) -> Any:
    model = getattr(drift, "model", "exact")
    return xt.Drift(length=length, model=model)


def _growth(layout: Layout, index: int) -> Any:
    """An expression for how much longer than now a drift is."""
    ratio = layout.line.element_refs[layout.whole_name(index)].length / layout.whole(index).length
    return layout.length(index) * (ratio - 1)


def _with_thin_elements(own: xt.Line, thin: list[tuple[str, float]]) -> list[str]:
    """The names of `own` with the `thin` ones at their places, where its magnets are cut."""
    if not thin:
        return list(own.element_names)
    own.cut_at_s(sorted({place for _, place in thin}), s_tol=S_TOLERANCE, with_progress=False)
    table, names = own.get_table(), list(own.element_names)
    for name, place in reversed(thin):
        names.insert(int(np.argmax(table.s_end > place + S_TOLERANCE)), name)
    own.discard_tracker()
    return names
