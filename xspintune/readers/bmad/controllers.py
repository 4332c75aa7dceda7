"""Overlays and rampers, which set attributes, and groups, which add to them."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from scipy.interpolate import Akima1DInterpolator

from .arithmetic import evaluate, words_in
from .attribute_setting import attribute_of, required_attribute
from .definitions import Definition
from .layout import Placed
from .model import Model
from .selection import is_single_name
from .statements import braced, located, shortened
from .values import ZERO, Value, call
from .vocabulary import CONTROLLERS, LIMITS

_SLAVE = re.compile(
    r"(?P<who>(?:[^\[:/]|::)+?)\s*(?:\[(?P<attribute>[^\]]+)\])?\s*(?:[:/]\s*(?P<rule>.+))?"
)
_MOVES = ("start_edge", "end_edge", "accordion_edge", "s_position")
_FEWEST_AKIMA_KNOTS = 4  # with fewer, Bmad has curves of its own
Rule = Callable[[dict[str, Value]], Value]


class _Slave(NamedTuple):
    who: str
    attribute: str
    rule: Rule  # the attribute, from the controller's variables


def apply_controllers(model: Model, is_final: bool) -> None:
    """At ``expand_lattice`` and at the end, when their variables become variables of the line."""
    controllers = [each for each in model.definitions.values() if each.kind in CONTROLLERS]
    taken: dict[tuple[Placed | Definition, str], str] = {}  # by which kind of controller
    done: set[Definition] = set()
    for controller in reversed(controllers):  # each is defined after those that it controls
        done.add(controller)
        if controller.kind == "ramper" and not is_final:
            continue
        with located(controller.where):
            if not controller.variables:
                raise ValueError(f"{controller.name} has no variable. Give var = {{...}}.")
            now = {name: controller.given(name) for name in controller.variables}
            if is_final:
                define = model.variables.define
                now = {name: define(f"{controller.name}.{name}", now[name]) for name in now}
            if controller.flag("is_on", True):
                for slave in _slaves(controller, model):
                    _apply(controller, slave, now, model, taken, done)
                for name, value in now.items():
                    controller.set(f"old_{name}", value, controller.where)


def _apply(
    controller: Definition,
    slave: _Slave,
    now: dict[str, Value],
    model: Model,
    taken: dict[tuple[Placed | Definition, str], str],
    done: set[Definition],
) -> None:
    value, kind = slave.rule(now), controller.kind
    if kind == "group":
        value -= slave.rule({name: controller.given(f"old_{name}") for name in now})
    if slave.attribute in ("e_tot", "p0c") and kind == "ramper" and slave.who in ("*", "beginning"):
        return model.parameters.put(model.parameters.line, slave.attribute, value, controller.where)
    if slave.attribute in (*_MOVES, "e_tot", "p0c"):
        if model.variables.freeze(value, f"{slave.attribute} of {slave.who}"):
            raise ValueError(
                f"{controller.name} changes {slave.attribute} of {slave.who}, which cannot be "
                "modelled. Write the change into the elements themselves."
            )
        return None
    made: dict[tuple[Definition, bool], Definition] = {}  # so that equal occurrences stay one
    for target in model.targets(slave.who, in_line_only=True):
        element = target.definition if isinstance(target, Placed) else target
        if not is_single_name(slave.who) and (
            element in done or attribute_of(element, slave.attribute) is None
        ):
            continue
        if element in done:
            raise ValueError(f"{element.name} is controlled before it is defined. Swap the two.")
        name = required_attribute(element, slave.attribute)
        before = taken.get((target, name))
        if before == "ramper" and kind != "ramper":
            continue
        adds = kind == "group" or before == kind
        taken[target, name] = kind
        if (element, adds) not in made:
            made[element, adds] = changed = element.copy() if element is not target else element
            for each in LIMITS.get(name, (name,)):
                changed.set(each, value + (element.get(each) if adds else ZERO), controller.where)
        if isinstance(target, Placed):
            model.layout.redefine(target, made[element, adds])
    return None


def _slaves(controller: Definition, model: Model) -> Iterator[_Slave]:
    knots = ""
    for text in controller.slaves:
        if (slave := _SLAVE.fullmatch(text)) is None:
            raise ValueError(f"`{shortened(text)}` cannot be read. Write name[attribute]: value.")
        rule = slave["rule"] or knots or "1"
        knots = rule if rule.startswith("{") else ""
        first = controller.variables[0]
        given = (slave["attribute"] or controller.word("slave", first)).strip()
        pairs = (
            [(name, name) for name in controller.variables] if given == "*" else [(given, first)]
        )
        for attribute, variable in pairs:
            yield _Slave(slave["who"], attribute, _rule(controller, rule, variable, model))


def _rule(controller: Definition, text: str, variable: str, model: Model) -> Rule:
    if text.startswith("{"):
        return lambda now: _interpolated(controller, text, now[variable], model)
    words = words_in(text)
    if words & {"ran", "ran_gauss"}:
        raise ValueError(
            f"{controller.name} draws random numbers anew on each turn, and a spin field needs "
            "equal turns. Set its is_on = F."
        )
    if words.isdisjoint(controller.variables):  # a constant is a factor of the variable
        return lambda now: evaluate(text, model) * now[variable]
    return lambda now: evaluate(text, model, now)


def _interpolated(controller: Definition, text: str, at: Value, model: Model) -> Value:
    xs, ys = ([evaluate(n, model) for n in braced(t)] for t in (controller.word("x_knot"), text))
    if len(xs) != len(ys) or len(xs) < 2 or any(a.number >= b.number for a, b in pairwise(xs)):
        raise ValueError(f"The knots of {controller.name} do not fit. Give a y for each rising x.")
    if controller.word("interpolation") == "linear" or len(xs) == 2:
        slopes = [(ys[n + 1] - ys[n]) / (xs[n + 1] - xs[n]) for n in range(len(xs) - 1)]
        kinks = (
            (after - before) * (at - x + call("abs", at - x)) / 2
            for x, (before, after) in zip(xs[1:], pairwise(slopes), strict=False)
        )
        return sum(kinks, ys[0] + slopes[0] * (at - xs[0]))
    what = f"the spline of {controller.name}"
    place, *knots = (model.variables.freeze(value, what) for value in (at, *xs))
    heights = [model.variables.freeze(y, what) for y in ys]
    if place in knots:
        return Value(heights[knots.index(place)])
    if len(knots) < _FEWEST_AKIMA_KNOTS or not knots[0] < place < knots[-1]:
        raise ValueError(
            f"The spline of {controller.name} can only be followed between four knots or more. "
            "Add knots, or set interpolation = linear."
        )
    return Value(float(Akima1DInterpolator(knots, heights)(place)))
