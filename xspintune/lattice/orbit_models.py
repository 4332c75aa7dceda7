"""Giving a line the orbit models that are right to second order."""

import itertools
from typing import Any

import xtrack as xt

from . import _xtrack
from .elements.correction import DEFAULT_ACCURACY
from .transport.first_order import shortfalls
from .transport.layout import Layout
from .transport.orbit_steps import refinements


def use_second_order_models(line: xt.Line) -> None:
    """Make a finished line right to second order in place, whatever its knobs are set to later.

    Bends and dipole edges get the full model, and an edge that is off stays off. Quadrupoles get
    their fringe fields if anything can couple the planes. Gradients and sextupoles that xtrack
    takes as one kick get more steps. Call this before ``complete_spin_transport``.
    """
    layout = Layout(line)
    wanted: dict[int, dict[str, Any]] = {place: {} for place in layout.mendable}
    for shortfall in shortfalls(layout, at_any_knobs=True):
        wanted[shortfall.place].update(shortfall.fields)
    _set_fields(layout, wanted)
    for refinement in refinements(layout, DEFAULT_ACCURACY).values():
        refinement.apply()
    for magnet in {id(whole): whole for whole in map(layout.whole, layout.mendable)}.values():
        _spread_sextupole(magnet)


def _set_fields(layout: Layout, wanted: dict[int, dict[str, Any]]) -> None:
    # One dipole edge may stand at both ends of a bend, and then needs a twin for one of them.
    staying = {
        id(layout.elements[place]) for place, fields in wanted.items() if "side" not in fields
    }
    names, twins = list(layout.names), {}
    for place, fields in wanted.items():
        element = layout.whole(place)
        if "side" in fields and id(element) in staying:
            if id(element) not in twins:
                twins[id(element)] = _twin(layout.line, layout.whole_name(place), fields["side"])
            names[place] = twins[id(element)]
            element = _xtrack.resolved(layout.line, names[place])
        for field, value in fields.items():
            setattr(element, field, value)
    if twins:
        layout.line.discard_tracker()
        layout.line.element_names = names


def _twin(line: xt.Line, name: str, side: str) -> str:
    """The name of a new copy of a dipole edge, which follows the same knobs."""
    candidates = (f"{name}_{side}{number or ''}" for number in itertools.count())
    twin = next(each for each in candidates if not _xtrack.holds(line, each))
    edge = _xtrack.resolved(line, name)
    _xtrack.element_dict(line)[twin] = edge.copy(_buffer=_xtrack.buffer_of(edge))
    if line._xdeps_manager:  # noqa: SLF001
        references = line.element_refs
        for field in _xtrack.c_fields(type(edge))[0]:
            expression = getattr(references[name], field)._expr  # noqa: SLF001
            if expression is not None:
                setattr(references[twin], field, expression)
    return twin


def _spread_sextupole(magnet: Any) -> None:
    """Its second-order terms are cubic in s, so one step of fourth order gives them exactly."""
    is_default = type(magnet) is xt.Sextupole and magnet.integrator == "adaptive"
    if is_default and not magnet.num_multipole_kicks:
        magnet.integrator, magnet.num_multipole_kicks = "yoshida-4", 3
