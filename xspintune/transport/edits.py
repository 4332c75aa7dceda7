"""This module tells the analyses what xtrack's edits have done to a completed line."""

import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..elements.neighbours import changes_nothing
from .layout import Layout


def spoilt_corrections(layout: Layout) -> str | None:
    """The text of a complaint if an edit has made the completed spin transport wrong, or None."""
    # Where a magnet was only removed, its correction follows nothing and does nothing.
    is_complete = layout.mendable.keys() <= layout.corrections.keys()
    for index in layout.misplaced:
        correction = layout.elements[index]
        if not is_complete or correction.parent_place(layout.elements, index) is not None:
            return (
                "The line was edited after its spin transport was completed, first at "
                f"{correction.parent_name!r}. Call xst.complete_spin_transport(line) again."
            )
    return None


def past_correction(line: xt.Line, index: int) -> int:
    """The first place from `index` on that does not lie between a magnet and its correction.

    Only there are the spins right. The count goes on past the end of the line.
    """
    names = line.element_names
    for place in range(index, index + len(names)):
        element = _xtrack.resolved(line, names[place % len(names)])
        if isinstance(element, SpinCorrection):
            return place + 1
        if not changes_nothing(element):
            break
    return index


def clear_of_corrections(line: xt.Line, index: int) -> int:
    """Return where a new element may go from `index` on, which is past any magnet's correction."""
    place, count = past_correction(line, index), len(line.element_names)
    return place - count if place > count else place
