"""This module reads a line's variables, and the expressions that they drive."""

from collections import defaultdict
from typing import Any

import xobjects as xo
import xtrack as xt


def variables_in(expression: Any) -> set[str]:
    """The names of the line variables that an xdeps expression reads."""
    references = expression._get_dependencies()
    return {ref._key for ref in references if getattr(ref._owner, "_key", None) == "vars"}


def value_of(expression: Any) -> Any:
    """The present value of an xdeps expression. Anything else is returned as it is."""
    return expression._get_value() if hasattr(expression, "_get_value") else expression


def expression_of(line: xt.Line, name: str, field: str) -> Any:
    """The expression that drives a field of the element `name`, or None."""
    return getattr(line.element_refs[name], field)._expr if line._xdeps_manager else None


def variable_values(line: xt.Line) -> dict[str, Any]:
    """The line's variables by name. There are none after ``optimize_for_tracking``."""
    values = line.env._xdeps_vref._owner if line._xdeps_manager else {}
    return {name: value for name, value in values.items() if name != "__vary_default"}


def expressions_and_functions(line: xt.Line) -> tuple[dict[str, str], dict[str, Any]]:
    """The text of each expression by its target, and the user's functions that they may call."""
    if not line._xdeps_manager:
        return {}, {}
    return dict(line._xdeps_manager.dump()), dict(line.env._xdeps_fref._owner._funcs)


def fields_driven_by(line: xt.Line, variable: str) -> set[tuple[str | None, str]]:
    """The (element, field) that a variable moves, through any chain of expressions. The element
    is None for whatever is neither a variable nor a plain field."""
    found: set[tuple[str | None, str]] = set()
    for task in line._xdeps_manager.find_tasks([line.vars[variable]]):
        owner = getattr(task.taskid, "_owner", None)
        if getattr(owner, "_key", None) != "vars":
            is_field = getattr(getattr(owner, "_owner", None), "_key", None) == "element_refs"
            found.add((owner._key, task.taskid._key) if is_field else (None, ""))  # type: ignore[union-attr]
    return found


def driven_fields(line: xt.Line) -> dict[int, set[tuple[str, int | None]]]:
    """By the id of each element, the fields that an expression drives, with their index if any."""
    found = defaultdict(set)
    for target in line._xdeps_manager.tasks if line._xdeps_manager else ():
        index = getattr(target, "_key", None)
        field, index = (target._owner, int(index)) if isinstance(index, int) else (target, None)
        owner: Any = getattr(field, "_owner", None)
        if getattr(getattr(owner, "_owner", None), "_key", None) == "element_refs":
            found[id(line._element_dict.get(owner._key))].add((field._key, index))
    return found


def is_field(cls: type | None, names: list[str]) -> bool:
    """Whether these attributes, one of another, are data in an object of `cls`.

    Methods are not, and nor are the ways from an element to its line, its C source or xdeps.
    """
    if not names or cls is xt.Line:
        return False
    name, *inner = names
    stored = getattr(cls, "_xofields", {})
    if inner:
        member = getattr(stored.get(name), "_DressingClass", stored.get(name))
        return hasattr(member, "_xofields") and is_field(member, inner)
    if name.startswith("_"):
        return name in stored or name in getattr(cls, "_inverse_rename", ())
    is_machinery = name in ("line", "context", "xdeps") or hasattr(xo.HybridClass, name)
    shared = getattr(cls, name, None)
    return not (is_machinery or callable(shared) or isinstance(shared, list | dict))
