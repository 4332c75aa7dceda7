"""Finding the orbit models that are right only to first order.

The spin tune's shift with amplitude is of second order in the coordinates, so each of these can
change it by a factor. Expanded drifts and straight magnets, and solenoids, err at third order only.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import xtrack as xt

from .. import _xtrack
from . import kinds
from .layout import Layout
from .thin_bends import KICKS, lacks_edge, thin_bends

SIDES = {"entry": -1, "exit": 1}  # the direction along the line in which each faces
# These leave out the term h·x·(px² + py²)/2 of the Hamiltonian, as a thin bend does.
_EXPANDED_IN_A_BEND = ("mat-", "drift-")
# A roll by a multiple of 90° leaves the planes apart, up to the digits that a file gives of π.
_UPRIGHT = 1e-7
# A dipole edge belongs to the bend beside it if their fields agree but for an error or a trim.
_SAME_FIELD = 0.05
_FULL_EDGES = 'line.configure_bend_model(edge="full")'


class FirstOrderModel(NamedTuple):
    """An element whose model is of first order."""

    place: int
    reason: str
    remedy: str  # Python statements, wherever xtrack has them for it
    fields: dict[str, Any]  # to set in the whole element; none for a thin bend


def first_order_models(layout: Layout, at_any_knobs: bool = False) -> list[FirstOrderModel]:
    """The first-order models, as the knobs are now or as they could be set.

    A magnet is listed at its first place only, and a dipole edge at each.
    """
    found: list[FirstOrderModel] = []
    has_edges = any(isinstance(layout.elements[first], xt.DipoleEdge) for first in layout.places)
    for first, places in layout.places.items():
        whole = layout.whole(first)
        if isinstance(whole, xt.DipoleEdge):
            found += _dipole_edge(layout, places)
        elif isinstance(whole, kinds.BENDS) and (has_edges or not _is_full(whole)):
            found += _bend(layout, places, has_edges) if at_any_knobs or _bends(whole) else ()
    found += _quadrupoles(layout, at_any_knobs)
    found += _thin_bends(layout)
    if any(each.remedy == _FULL_EDGES for each in found) and _has_suppressed_edge(layout):
        found = [  # that call would switch it on
            _mended_by(layout, each.place, each.reason, each.fields)
            if each.remedy == _FULL_EDGES
            else each
            for each in found
        ]
    return found


def _mended_by(
    layout: Layout, place: int, reason: str, fields: dict[str, Any], call: str = ""
) -> FirstOrderModel:
    """A model that `fields` mend. `call` sets them in all such elements, if there is one."""
    name = layout.whole_name(place)
    each = (f"line.get({name!r}).{field} = {value!r}" for field, value in fields.items())
    return FirstOrderModel(place, reason, call or "; ".join(each), fields)


def _has_suppressed_edge(layout: Layout) -> bool:
    names = ("model", "edge_entry_model", "edge_exit_model")
    places = (place for place, element in enumerate(layout.elements) if kinds.family(element))
    wholes = {id(whole): whole for whole in map(layout.whole, places)}.values()
    return any(getattr(whole, name, "") == "suppressed" for whole in wholes for name in names)


def _is_full(bend: Any) -> bool:
    """A quick test for the usual case, since reading an element's fields takes time."""
    has_full_edges = bend.edge_entry_model == "full" == bend.edge_exit_model
    return has_full_edges and not bend.model.startswith(_EXPANDED_IN_A_BEND)


def _bends(magnet: Any) -> bool:
    return bool(kinds.dipole_field(magnet) or magnet.h or magnet.knl[0])


def _bend(layout: Layout, places: list[int], has_edges: bool) -> Iterator[FirstOrderModel]:
    place = places[0]
    element, whole = layout.elements[place], layout.whole(place)
    has_calls = not isinstance(whole, xt.Magnet)  # which configure_bend_model passes over
    sides = [side for side, on in zip(SIDES, kinds.active_edges(element, whole), strict=True) if on]
    twice = [s for s in sides if has_edges and all(_is_doubled(layout, p, s) for p in places)]
    if twice:
        reason = "the bend's own edge is on beside a DipoleEdge, so its fringe field counts twice"
        yield _mended_by(layout, place, reason, {f"edge_{side}_active": False for side in twice})
    # Only the full model has the wedge of a gradient at a pole face.
    short = ("linear", "dipole-only") if whole.k1 else ("linear",)
    names = (f"edge_{side}_model" for side in sides if side not in twice)
    if fields := {name: "full" for name in names if getattr(whole, name) in short}:
        reason = "the bend's edges are right only to first order"
        yield _mended_by(layout, place, reason, fields, _FULL_EDGES * has_calls)
    if element.isthick and whole.h and whole.model.startswith(_EXPANDED_IN_A_BEND):
        reason = "the bend's body is right only to first order"
        call = 'line.configure_bend_model(core="rot-kick-rot")' * has_calls
        yield _mended_by(layout, place, reason, {"model": "rot-kick-rot"}, call)


def _is_doubled(layout: Layout, place: int, side: str) -> bool:
    """Whether a dipole edge stands for this end of a bend, whose own edge is a plain one."""
    bend = layout.whole(place)
    own = (getattr(bend, f"edge_{side}_{name}") for name in ("angle", "fint"))
    if isinstance(bend, xt.RBend) or any(own):
        return False
    for other in layout.walk(place, SIDES[side]):
        edge = layout.elements[other]
        if isinstance(edge, xt.DipoleEdge):
            is_on = edge.model != "suppressed"
            return is_on and math.isclose(edge.k, kinds.dipole_field(bend), rel_tol=_SAME_FIELD)
        if layout.length(other):
            break
    return False


def _dipole_edge(layout: Layout, places: list[int]) -> Iterator[FirstOrderModel]:
    edge = layout.elements[places[0]]
    if edge.model == "suppressed":
        return
    sides = {place: side for place in places if (side := _side(layout, place))}
    for place, side in sides.items():
        if edge.side != side:
            reason = f"the edge is marked as an {edge.side}, and is the {side} of its bend"
            found = _mended_by(layout, place, reason, {"side": side, "model": "full"})
            if edge.side in sides.values():
                remedy = (
                    f"at each {side}, replace {layout.names[place]!r} by an xt.DipoleEdge of its "
                    f'own with side="{side}" and model="full"'
                )
                found = found._replace(remedy=remedy)
            yield found
        elif edge.model == "linear":
            reason = "the edge is right only to first order"
            yield _mended_by(layout, place, reason, {"model": "full"}, _FULL_EDGES)


def _side(layout: Layout, place: int) -> str | None:
    """The end of its bend at which a dipole edge stands. Without a bend it is a plain lens."""
    before, after = (_distance_to_bend(layout, place, step) for step in SIDES.values())
    if math.inf in (before, after):
        return None if before == after else "exit" if before < after else "entry"
    # Between two bends the mark is believed, but for the default of a model that ignores it.
    edge = layout.elements[place]
    return "exit" if edge.model == "linear" and before < after else edge.side


def _thin_bends(layout: Layout) -> Iterator[FirstOrderModel]:
    bends = thin_bends(layout)
    # In a plain flat ring the kicks add up to 2π whatever the orbit, and so does the precession.
    body_matters = bool(bends) and (
        any(bend.roll for bend in bends)
        or any(map(kinds.is_rotator, layout.elements))
        or any(kinds.family(each) == "RF" for each in layout.elements)
    )
    for bend in bends:
        if any(lacks_edge(layout, bend, step) for step in SIDES.values()):
            remedy = (
                "slice with makedipedge=true in MAD-X, or put xt.DipoleEdge(k=angle / length, "
                'model="full", side=...) at the entry and the exit of each magnet'
            )
            yield FirstOrderModel(bend.first, "the thin bend has lost its edges", remedy, {})
        if body_matters:
            reason = "a thin bend has the chromaticity and path length right only to first order"
            remedy = 'keep the bends thick, or slice them with mode="thick" (thick=true in MAD-X)'
            yield FirstOrderModel(bend.first, reason, remedy, {})


def _quadrupoles(layout: Layout, at_any_knobs: bool) -> list[FirstOrderModel]:
    def is_bare(whole: Any) -> bool:  # one edge that is on shows that the other is off on purpose
        return type(whole) is xt.Quadrupole and not whole.edge_entry_active + whole.edge_exit_active

    places = list(layout.places)
    bare = [place for place in places if is_bare(layout.whole(place))]
    if bare and not at_any_knobs:  # of equal magnets, one will do
        places = list({_xtrack.contents(layout.whole(place)): place for place in places}.values())
    if not bare or not any(_couples(layout, place, at_any_knobs) for place in places):
        return []
    reason = "the quadrupole has no fringe field, which twists spins in a coupled line"
    fields = {"edge_entry_active": True, "edge_exit_active": True}
    call = 'line.configure_quadrupole_model(edge="full")'
    return [FirstOrderModel(place, reason, call, fields) for place in bare]


def _distance_to_bend(layout: Layout, index: int, step: int) -> float:
    def is_bend(place: int) -> bool:
        whole = layout.whole(place)
        if isinstance(whole, KICKS):
            return bool(whole.hxl) or layout.is_driven(place, "hxl")
        return isinstance(whole, kinds.BENDS)

    return layout.distance_to_bend(index, step, is_bend)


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
        return abs(size) > least or (at_any_knobs and layout.is_driven(index, field, order))

    if has("k1s") or has("ksl", 1) or has("ksl_rel", 1):
        return True
    is_rolled = has("rot_s_rad", least=_UPRIGHT) or has("rot_s_rad_no_frame", least=_UPRIGHT)
    return is_rolled and (has("k1") or has("knl", 1))
