"""Finding or making the place for a new thin element, as an index into ``element_names``."""

from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError
from ..lines.names import element_index
from ..transport.edits import clear_of_corrections
from .cuts import S_TOLERANCE, cut


def gap_before(line: xt.Line, name: str) -> int:
    """The place before the element that twiss calls `name`. It needs no tracker."""
    return clear_of_corrections(line, element_index(line, name))


def gap_at(line: xt.Line, s: float) -> int:
    """The place at `s`, before any thin elements there. A thick element across it is cut."""
    starts = line.get_table().s
    if not -S_TOLERANCE <= s <= starts[-1] + S_TOLERANCE:
        raise SpinError(f"at={s} is outside the line. Give an s from 0 to {starts[-1]} m.")
    if np.abs(starts - s).min() > S_TOLERANCE:
        cut(line, int(np.argmax(starts > s)) - 1, s)
        starts = line.get_table().s
    index = int(np.argmax(starts >= s - S_TOLERANCE))
    while _closes_a_magnet(line, index):
        index += 1
    return clear_of_corrections(line, index)


def _element(line: xt.Line, index: int) -> Any:
    names = line.element_names
    return _xtrack.resolved(line, names[index]) if index < len(names) else None


def _closes_a_magnet(line: xt.Line, index: int) -> bool:
    element = _element(line, index)
    if isinstance(element, xt.Marker):
        return line.element_names[index].endswith("_exit")  # as slicing names them
    if isinstance(element, xt.DipoleEdge):
        return element.side == "exit"
    return isinstance(element, SpinCorrection) or type(element).__name__.endswith("Exit")
