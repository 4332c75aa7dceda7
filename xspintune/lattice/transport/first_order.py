"""Finding the orbit models that are right only to first order.

The spin tune's shift with amplitude is of second order in the coordinates, so each of these can
change it by a factor. Expanded drifts and straight magnets, and solenoids, err at third order only.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import xtrack as xt

from . import kinds
from .layout import Layout

BENDS = (xt.Bend, xt.RBend, xt.Magnet)
SIDES = {"entry": -1, "exit": 1}  # the direction along the line in which each faces
# These leave out the factor 1 + h·x of the slopes' terms in the Hamiltonian.
_EXPANDED_IN_A_BEND = ("mat-", "drift-")
# A roll by a multiple of 90° leaves the planes apart, up to the digits that a file gives of π.
_UPRIGHT = 1e-7


class Shortfall(NamedTuple):
    """An element whose model is of first order, and the fields that make it of second."""

    place: int
    reason: str
    fields: dict[str, Any]  # of the whole element
    call: str = ""  # of a line's method that sets them on all such elements


def shortfalls(layout: Layout, at_any_knobs: bool = False) -> list[Shortfall]:
    """The first-order models, as the knobs are now or as they could be set.

    A magnet is listed at its first place only, and a dipole edge at each.
    """
    first = {id(layout.elements[index]): index for index in reversed(layout.mendable)}
    places = sorted(first.values())
    edges = [i for i in layout.mendable if isinstance(layout.elements[i], xt.DipoleEdge)]
    found = [*_dipole_edges(layout, edges)]
    for index in places:
        whole = layout.whole(index)
        if isinstance(whole, BENDS) and (at_any_knobs or _bends(whole)):
            found += _bend_models(index, layout.elements[index], whole)
    bare = [index for index in places if _lacks_quadrupole_fringe(layout, index)]
    if bare and any(_couples(layout, index, at_any_knobs) for index in places):
        reason = "the quadrupole has no fringe field, which twists spins in a coupled line"
        fields = {"edge_entry_active": True, "edge_exit_active": True}
        call = 'line.configure_quadrupole_model(edge="full")'
        found += [Shortfall(index, reason, fields, call) for index in bare]
    return found


def is_driven(layout: Layout, index: int, field: str, order: int | None = None) -> bool:
    """Whether an expression sets this field of the whole element, or one order of it."""
    if not layout.line._xdeps_manager:  # noqa: SLF001
        return False
    reference = getattr(layout.line.element_refs[layout.whole_name(index)], field)
    return (reference if order is None else reference[order])._expr is not None  # noqa: SLF001


def _bends(magnet: Any) -> bool:
    return bool(magnet.h or (not magnet.k0_from_h and magnet.k0) or magnet.knl[0])


def _bend_models(index: int, element: Any, whole: Any) -> Iterator[Shortfall]:
    is_plain_bend = not isinstance(whole, xt.Magnet)  # which configure_bend_model passes over
    # Only the full model has the wedge of a gradient at a pole face, and that gradient's fringe.
    short = ("linear", "dipole-only") if whole.k1 else ("linear",)
    active = zip(SIDES, kinds.active_edges(element, whole), strict=True)
    names = [f"edge_{side}_model" for side, is_active in active if is_active]
    if fields := {name: "full" for name in names if getattr(whole, name) in short}:
        call = 'line.configure_bend_model(edge="full")' * is_plain_bend
        yield Shortfall(index, "the bend's edges are right only to first order", fields, call)
    if element.isthick and whole.h and whole.model.startswith(_EXPANDED_IN_A_BEND):
        call = 'line.configure_bend_model(core="rot-kick-rot")' * is_plain_bend
        reason = "the bend's body is right only to first order"
        yield Shortfall(index, reason, {"model": "rot-kick-rot"}, call)


def _dipole_edges(layout: Layout, places: list[int]) -> Iterator[Shortfall]:
    for index in places:
        edge = layout.elements[index]
        before, after = (_distance_to_bend(layout, index, step) for step in SIDES.values())
        if edge.model == "suppressed" or before == after == math.inf:  # then it is a plain lens
            continue
        # A side is believed, unless there is no bend on that side or it is the default.
        is_exit = after == math.inf or (
            before < math.inf
            and (edge.side == "exit" or (edge.model == "linear" and before < after))
        )
        side = "exit" if is_exit else "entry"
        if edge.side != side:
            reason = f"the edge is marked as an {edge.side}, and is the {side} of its bend"
            yield Shortfall(index, reason, {"side": side, "model": "full"})
        elif edge.model == "linear":
            call = 'line.configure_bend_model(edge="full")'
            yield Shortfall(index, "the edge is right only to first order", {"model": "full"}, call)


def _distance_to_bend(layout: Layout, index: int, step: int) -> float:
    def is_bend(place: int) -> bool:
        whole = layout.whole(place)
        if hasattr(whole, "hxl"):
            return bool(whole.hxl) or is_driven(layout, place, "hxl")
        return isinstance(whole, BENDS)

    return layout.distance_to_bend(index, step, is_bend)


def _lacks_quadrupole_fringe(layout: Layout, index: int) -> bool:
    """One edge that is on shows that the other is off on purpose."""
    whole = layout.whole(index)
    return type(whole) is xt.Quadrupole and not (whole.edge_entry_active or whole.edge_exit_active)


def _couples(layout: Layout, index: int, at_any_knobs: bool) -> bool:
    """Without coupling x·y, and so the twist in a gradient's fringe, averages to zero."""
    whole = layout.whole(index)
    if isinstance(whole, xt.VariableSolenoid):
        return at_any_knobs or any(whole.ks_profile)
    if kinds.is_solenoid(whole):
        return at_any_knobs or bool(whole.ks)
    if kinds.family(whole) not in ("MAGNET", "RBEND", "MULTIPOLE"):
        return False

    def has(field: str, order: int | None = None, least: float = 0.0) -> bool:
        value = getattr(whole, field, None)
        if value is None or (order is not None and len(value) <= order):
            return False
        size = value if order is None else value[order]
        size = math.sin(2 * size) if field.startswith("rot_") else size
        return abs(size) > least or (at_any_knobs and is_driven(layout, index, field, order))

    if has("k1s") or has("ksl", 1) or has("ksl_rel", 1):
        return True
    is_rolled = has("rot_s_rad", least=_UPRIGHT) or has("rot_s_rad_no_frame", least=_UPRIGHT)
    return is_rolled and (has("k1") or has("knl", 1))
