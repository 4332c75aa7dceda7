"""Placing a Siberian snake, or any other spin rotator, in a line."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xtrack as xt
from lark import LarkError
from xdeps.refs import is_ref

from .._xtrack import value_of, variable_values, variables_in
from ..elements import SpinRotator
from ..elements.rotator import unit_vector
from ..errors import SpinError
from ..lines.names import spelling_among
from ..lines.species import finite_number
from ..transport.arguments import require_line
from .placement import gap_at, gap_before

_AXIS_FIELDS = ("axis_x", "axis_y", "axis_s")
_VARIABLE = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*+(?!\s*\()")  # a name that is not called


def insert_snake(
    line: xt.Line,
    name: str,
    at: str | float,
    axis: Sequence[float | str] | np.ndarray = (0, 0, 1),
    angle: float | str = np.pi,
) -> None:
    """Put a thin `SpinRotator` into the line, and switch spin tracking on.

    Parameters
    ----------
    name : str
        The snake's name, which must be new.
    at : str or float
        An element's name as twiss lists it (``"qf::2"`` for the third ``qf``): the snake goes
        before that element. Or a position s in metres: a thick element there is cut,
        unless that would change the orbit.
    axis : three numbers
        The direction (x, y, s) of the axis.
    angle : float
        The right-handed angle in radians: π for a full snake, less for a partial one.

    The angle and each component of the axis may be the name of a line variable, or an
    expression of such, and then follow it. After an error the line is as it was.
    """
    _check_line_and_name(line, name)
    fields = {**_axis_fields(line, axis), "angle": _number_or_knob(line, angle, "angle")}
    snake = SpinRotator(**{field: value_of(value) for field, value in fields.items()})
    index = gap_before(line, at) if isinstance(at, str) else gap_at(line, finite_number(at, "at"))
    line.discard_tracker()
    line.env.elements[name] = snake
    for field, value in fields.items():
        if is_ref(value):
            setattr(line.element_refs[name], field, value)
    line.element_names = [*line.element_names[:index], name, *line.element_names[index:]]
    line.configure_spin("auto")


def _check_line_and_name(line: xt.Line, name: str) -> None:
    require_line(line)
    if line.mode == "compose":
        raise SpinError("The line is in compose mode. Call line.end_compose() first.")
    if not isinstance(name, str) or not name or "::" in name or name == "_end_point":
        raise SpinError(f"{name!r} cannot name an element. Give a plain name such as 'snake'.")
    if name in line.env:
        raise SpinError(f"The name {name!r} is taken in this line's environment. Choose another.")


def _axis_fields(line: xt.Line, axis: Any) -> dict[str, Any]:
    if not isinstance(axis, tuple | list | np.ndarray) or np.ndim(axis) == 0 or len(axis) != 3:
        raise SpinError(f"axis={axis!r} is not a direction. Give (x, y, s), such as (0, 0, 1).")
    components = [_number_or_knob(line, component, "axis") for component in axis]
    direction = unit_vector([value_of(component) for component in components], "axis")
    # Scaling the fixed components alone would tilt the axis. The kernel normalizes it anyway.
    has_knobs = any(is_ref(component) for component in components)
    return dict(zip(_AXIS_FIELDS, components if has_knobs else direction, strict=True))


def _in_own_spelling(line: xt.Line, expression: str) -> str:
    known = variable_values(line)
    return _VARIABLE.sub(lambda word: spelling_among(known, word[0]) or word[0], expression)


def _number_or_knob(line: xt.Line, given: Any, what: str) -> Any:
    if not isinstance(given, str) and not is_ref(given):
        return finite_number(given, what)
    try:
        knob = given
        if isinstance(given, str):
            text = given if given in line.vars else _in_own_spelling(line, given)
            knob = line.vars[text] if text in line.vars else line.env.new_expr(text)
        # Before it is evaluated, since some lines then make up missing variables as zero.
        if is_ref(knob) and (unknown := [v for v in variables_in(knob) if v not in line.vars]):
            raise KeyError(unknown[0])
        finite_number(value_of(knob), what)
    except (LarkError, LookupError, AttributeError, ArithmeticError, ValueError) as error:
        raise SpinError(
            f"{what}={given!r} cannot be evaluated ({type(error).__name__}: {error}). Give a "
            "number, or an expression of variables that the line has."
        ) from error
    return knob
