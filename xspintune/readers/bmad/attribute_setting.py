"""Reading what a file gives for one attribute."""

import math
import re

from .arithmetic import Names, evaluate
from .definitions import Definition
from .statements import braced, shortened
from .values import Value
from .vocabulary import (
    CONTROLLERS,
    attribute_named,
    attributes_of,
    is_dependent,
    logical,
    suggestion,
    switch,
)

_NATURAL_TILT_ORDERS = {"quadrupole": 1, "sol_quad": 1, "sextupole": 2, "octupole": 3}
_OLD_ORIGIN = re.compile(r"(ele|ref)_(beginning|center|end)")
_TAYLOR_TERM = re.compile(
    r"\{\s*(?P<out>[1-6](?=\s*:)|s[1xyz]\b)\s*:?(?P<coefficient>[^|]*?)"
    r"(?:\|(?P<inputs>[\s1-6]*)|,(?P<powers>(?:\s*\d+\b){6})\s*)\}"
)


def attribute_of(element: Definition, word: str) -> str | None:
    """The full name of the attribute, if the element has it."""
    if element.kind in CONTROLLERS:
        is_variable = word in element.variables or word.removeprefix("old_") in element.variables
        if is_variable or "(" in word:
            return word if is_variable else None
    if element.kind == "taylor" and (term := re.fullmatch(r"tt([1-6]|s[01xyz])([1-6]*)", word)):
        return _term(term[1].replace("s0", "s1"), term[2])
    if word in element.parameters.custom_attributes:
        return word
    return attribute_named(element.kind, re.split(r"[(%]", word)[0].strip())


def required_attribute(element: Definition, word: str) -> str:
    if (name := attribute_of(element, word)) is None:
        known = [*attributes_of(element.kind), *element.variables]
        hint = suggestion(word, known)
        raise ValueError(f"The {element.kind} {element.name} has no attribute {word}. {hint}")
    return name


def set_from_text(element: Definition, text: str, names: Names, where: str) -> None:
    """`text` is one of the items between the commas of a definition."""
    if text.startswith("{") and element.kind in ("taylor", "hybrid"):
        return _set_taylor_term(element, text, names, where)
    word, has_value, given = (part.strip() for part in text.partition("="))
    if origin := _OLD_ORIGIN.fullmatch(text):
        return element.set(f"{origin[1]}_origin", origin[2], where)
    if element.kind in CONTROLLERS and not element.variables:
        if word == "var":
            element.variables = tuple(braced(given)) or ("null",)
            return None
        if attribute_named(element.kind, word) is None or word.endswith(("_edge", "_position")):
            word = _declare_old_style(element, word, where)
    name = required_attribute(element, word)
    if is_dependent(element.kind, name) and name not in element.variables:
        if name == "l" and not evaluate(given, names).number:
            return None
        raise ValueError(f"Bmad computes {name} of {element.name}, so it cannot be set. Remove it.")
    value = _value(element, name, given, names) if has_value else _default(element, name)
    return element.set(name, value, where)


def _declare_old_style(controller: Definition, word: str, where: str) -> str:
    """Without ``var``, a controller names the attribute that it sets."""
    controller.set("slave", word, where)
    controller.variables = ("command" if controller.kind == "group" else word,)
    return controller.variables[0]


def _value(element: Definition, name: str, text: str, names: Names) -> Value | str | bool:
    kind = "Real" if name in element.variables else attributes_of(element.kind).get(name, "Real")
    if kind == "Logical":
        return logical(name, text)
    if kind in ("Real", "Integer") or name == "l":
        return evaluate(text, names)
    if kind == "Struct" or re.fullmatch(r"\"[^\"]*\"|'[^']*'|[^=]*", text):
        return switch(name, text.strip("\"'"))
    raise ValueError(f"`{shortened(text)}` is no value for {name}. Look for a missing comma.")


def _default(element: Definition, name: str) -> Value | bool:
    """What an attribute means if it stands without a value."""
    if name in element.variables:
        return Value(0.0)
    if name in ("superimpose", "symplectify"):
        return True
    if name in ("fint", "fintx"):
        return Value(0.5)
    order = _NATURAL_TILT_ORDERS.get(element.kind) if name == "tilt" else None
    if re.fullmatch(r"t\d+", name):
        order = int(name[1:])
    if order is None:
        raise ValueError(f"{name} of {element.name} has no value. Give it one.")
    return Value(math.pi / (2 * order + 2))


def _set_taylor_term(element: Definition, text: str, names: Names, where: str) -> None:
    if (term := _TAYLOR_TERM.fullmatch(text)) is None:
        raise ValueError(
            f"The term `{shortened(text)}` of {element.name} cannot be read. Write the spin's "
            "rotation as a quaternion, such as {S1: 0 |}, {Sx: 1 |}."
        )
    powers = enumerate((term["powers"] or "").split(), start=1)
    inputs = term["inputs"] or "".join(str(n) * min(int(power), 99) for n, power in powers)
    element.set(_term(term["out"], inputs), evaluate(term["coefficient"], names), where)


def _term(out: str, inputs: str) -> str:
    """The name of a Taylor term, such as tt12 for the matrix element or ttsx for a constant."""
    return f"tt{out}{''.join(sorted(inputs.replace(' ', '')))}"
