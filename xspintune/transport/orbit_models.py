"""Giving a line the orbit models that are right to second order."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import xtrack as xt

from .. import _xtrack
from ..elements.correction import DEFAULT_ACCURACY
from .complete import place_corrections
from .first_order import SIDES, FirstOrderModel, first_order_models
from .layout import Layout
from .orbit_steps import refinements
from .thin_bends import lacks_edge, thin_bends
from .transparent import declared, origins


def use_second_order_models(line: xt.Line) -> None:
    """Make a finished line right to second order in place, whatever its knobs are set to later.

    Bends and dipole edges get the full model, and an edge that is off stays off. Quadrupoles get
    their fringe fields if anything can couple the planes. Gradients and sextupoles that xtrack
    takes as one kick get more steps. Call this before ``complete_spin_transport``.
    """
    layout = Layout(line)
    _set_fields(layout, first_order_models(layout, at_any_knobs=True))
    for refinement in refinements(layout, DEFAULT_ACCURACY).values():
        refinement.apply()
    for place in layout.places:
        _spread_sextupole(layout.whole(place))


@contextmanager
def with_second_order(layout: Layout, found: list[FirstOrderModel]) -> Iterator[xt.Line]:
    """The line with second-order models in place of those `found`, also in thin bends.

    Where setting fields is enough, this is the line itself until the block ends, since a copy and
    its tracker take longer than a solve.
    """
    if needs_copy(layout, found):
        yield _second_order_copy(layout, found)
        return
    with ExitStack() as undo:
        for each in found:
            element = layout.whole(each.place)
            for field, value in each.fields.items():
                undo.callback(setattr, element, field, getattr(element, field))
                setattr(element, field, value)
        yield layout.line


def needs_copy(layout: Layout, found: list[FirstOrderModel]) -> bool:
    """Whether new elements are needed, if only corrections for slices of edges that were off."""
    return any(
        not fields
        or "side" in fields
        or (fields.get("edge_entry_active") and layout.whole(place) is not layout.elements[place])
        for place, _, _, fields in found
    )


def _second_order_copy(layout: Layout, found: list[FirstOrderModel]) -> xt.Line:
    line = _plain_copy(layout)
    copied = Layout(line)
    _set_fields(copied, found)
    if not all(each.fields for each in found):
        _add_to_thin_bends(copied)
    if layout.corrections:
        accuracy = layout.elements[next(iter(layout.corrections.values()))].accuracy
        place_corrections(Layout(line), accuracy)
    return line


def _plain_copy(layout: Layout) -> xt.Line:
    """Much quicker than ``line.copy``, which also copies the expressions and unused elements."""
    line = layout.line
    buffer, elements = _xtrack.context_of(line).new_buffer(), _xtrack.element_dict(line)
    used = {origin for name in set(layout.names) for origin in origins(line, name)}
    copies = {
        name: xt.Replica(element.parent_name)
        if isinstance(element, xt.Replica)
        else element.copy(_buffer=buffer)
        for name, element in elements.items()
        if name in used
    }
    copied = xt.Line(elements=copies, element_names=list(layout.names))
    copied.particle_ref = line.particle_ref.copy()
    copied.config.update(line.config)
    copied.twiss_default.update(line.twiss_default)
    copied.metadata = {"xspintune": {"spin_transparent": sorted(declared(line))}}
    return copied


def _add_to_thin_bends(layout: Layout) -> None:
    """Give them their edges and the rest of their second order, and leave the first as it is.

    Drifts of either sign lead to each end of the magnet and back, so no element has to be cut.
    """
    bends = thin_bends(layout)
    # Kicks without a length get the weakest field that would fit into the ring.
    longest_per_angle = layout.circumference() / sum(abs(bend.angle) for bend in bends)
    elements, names = _xtrack.element_dict(layout.line), list(layout.line.element_names)
    buffer = _xtrack.buffer_of(layout.elements[bends[0].first])

    def named(cls: type, **fields: Any) -> str:
        name = f"{cls.__name__} {fields}"
        if name not in elements:
            elements[name] = cls(**fields, _buffer=buffer)
        return name

    for bend in reversed(bends):
        length = bend.length or longest_per_angle * abs(bend.angle)
        # Rounding lets equal magnets share their elements.
        overhang = round((length - bend.span) / 2, 9)
        body = {"edge_entry_active": False, "edge_exit_active": False, "rot_s_rad": bend.roll}
        # Through the exact arc, and back through one that lacks what a kick lacks.
        added = {
            "exit": [],
            "entry": [
                named(xt.Bend, length=way * length, angle=way * bend.angle, model=model, **body)
                for way, model in ((1, "bend-kick-bend"), (-1, "mat-kick-mat"))
            ],
        }
        after = layout.corrections.get(bend.last, bend.last) + 1
        for side, place in (("exit", after), ("entry", bend.first)):
            if lacks_edge(layout, bend, SIDES[side]):
                edge = {"k": bend.angle / length, "side": side, "rot_s_rad": bend.roll}
                added[side].insert(0, named(xt.DipoleEdge, model="full", **edge))
            out, back = (named(xt.Drift, length=way * SIDES[side] * overhang) for way in (1, -1))
            names[place:place] = [out, *added[side], back]
    layout.line.element_names = names


def _set_fields(layout: Layout, found: list[FirstOrderModel]) -> None:
    wanted: dict[int, dict[str, Any]] = {place: {} for place in layout.mendable}
    for model in found:
        wanted[model.place].update(model.fields)
    # One dipole edge may stand at both ends of a bend, and then needs a copy for one of them.
    staying = {
        id(layout.elements[place]) for place, fields in wanted.items() if "side" not in fields
    }
    names, copies = list(layout.names), {}
    for place, fields in wanted.items():
        element = layout.whole(place)
        if "side" in fields and id(element) in staying:
            if id(element) not in copies:
                name = layout.whole_name(place)
                copies[id(element)] = _edge_copy(layout.line, name, fields["side"])
            names[place] = copies[id(element)]
            element = _xtrack.resolved(layout.line, names[place])
        for field, value in fields.items():
            setattr(element, field, value)
    if copies:
        layout.line.discard_tracker()
        layout.line.element_names = names


def _edge_copy(line: xt.Line, name: str, side: str) -> str:
    """The name of a new copy of a dipole edge, which follows the same knobs."""
    candidates = (f"{name}_{side}{number or ''}" for number in itertools.count())
    new_name = next(each for each in candidates if not _xtrack.holds(line, each))
    edge = _xtrack.resolved(line, name)
    _xtrack.element_dict(line)[new_name] = edge.copy(_buffer=_xtrack.buffer_of(edge))
    for field in _xtrack.c_fields(type(edge))[0]:
        if (expression := _xtrack.expression_of(line, name, field)) is not None:
            setattr(line.element_refs[new_name], field, expression)
    return new_name


def _spread_sextupole(magnet: Any) -> None:
    """Its second-order terms are cubic in s, so one step of fourth order gives them exactly."""
    is_default = type(magnet) is xt.Sextupole and magnet.integrator == "adaptive"
    if is_default and not magnet.num_multipole_kicks:
        magnet.integrator, magnet.num_multipole_kicks = "yoshida-4", 3
