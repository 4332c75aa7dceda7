"""The bends that a line holds as kicks, and what stands at their ends."""

import math
from typing import NamedTuple

import xtrack as xt

from .. import _xtrack
from . import kinds
from .layout import Layout

KICKS = _xtrack.classes_named("Multipole SimpleThinBend")  # which turn the frame by hxl
# Two teapot slices lie 4/3 of their own length apart, and more of them lie closer.
_WIDEST_SPACING = 1.35


class ThinBend(NamedTuple):
    """The run of kicks from the place `first` to `last`, which stands for one magnet."""

    first: int
    last: int
    angle: float
    length: float  # of the magnet; zero if the kicks have none
    span: float  # that the kicks take up in the line
    roll: float


def thin_bends(layout: Layout) -> list[ThinBend]:
    described = {first: _kick(layout, first) for first in layout.places}
    kicks = {p: kick for first, kick in described.items() if kick for p in layout.places[first]}
    found: list[ThinBend] = []
    before = None
    for place, kick in sorted(kicks.items()):
        kick = kick._replace(first=place, last=place)
        if before and (gap := _gap_within_magnet(layout, before, kick)) is not None:
            run = found.pop()
            angle, length = run.angle + kick.angle, run.length + kick.length
            span = run.span + gap + kick.span
            found.append(ThinBend(run.first, place, angle, length, span, run.roll))
        else:
            found.append(kick)
        before = kick
    return found


def lacks_edge(layout: Layout, bend: ThinBend, step: int) -> bool:
    """Whether no edge, not even one that is switched off, stands on this side of the bend."""
    for place in layout.walk(bend.first if step < 0 else bend.last, step):
        if _is_edge(layout, place):
            return False
        if kinds.family(layout.elements[place]) and (layout.length(place) or _kick(layout, place)):
            break
    return True


def _kick(layout: Layout, place: int) -> ThinBend | None:
    element, whole = layout.elements[place], layout.whole(place)
    if isinstance(whole, KICKS):
        angle = whole.hxl
    elif kinds.piece(element) == "THIN_SLICE" and hasattr(whole, "h"):
        is_straight = getattr(whole, "rbend_model", "") == "straight-body"
        angle = 0.0 if is_straight else whole.h * whole.length
    else:
        return None
    if not angle:
        return None
    share, span, roll = layout.share(place), layout.length(place), getattr(whole, "rot_s_rad", 0.0)
    return ThinBend(place, place, angle * share, whole.length * share, span, roll)


def _gap_within_magnet(layout: Layout, one: ThinBend, other: ThinBend) -> float | None:
    """The distance between two kicks, if they are slices of one magnet."""
    between = range(one.last + 1, other.first)
    gap = sum(map(layout.length, between))
    same_field = math.isclose(one.angle * other.length, other.angle * one.length, rel_tol=1e-6)
    is_close = gap + one.span <= _WIDEST_SPACING * max(one.length, other.length)
    is_parted = any(_is_edge(layout, place) for place in between)
    return gap if same_field and one.roll == other.roll and is_close and not is_parted else None


def _is_edge(layout: Layout, place: int) -> bool:
    element = layout.elements[place]
    is_of_a_bend = kinds.is_edge_slice(element) and isinstance(layout.whole(place), kinds.BENDS)
    return is_of_a_bend or isinstance(element, xt.DipoleEdge | xt.MagnetEdge)
