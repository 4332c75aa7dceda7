"""Checks of the arguments that all kinds of snake share."""

import re
from typing import Any

import xtrack as xt
from lark import LarkError
from xdeps.refs import is_ref

from .._xtrack import reference_particle, value_of, variable_values, variables_in
from ..errors import SpinError
from ..lines.names import require_line, spelling_among
from ..lines.species import finite_number
from ..transport.probes import Species

_VARIABLE = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*+(?!\s*\()")  # a name that is not called


def require_new_name(line: xt.Line, name: str) -> None:
    require_line(line)
    if line.mode == "compose":
        raise SpinError("The line is in compose mode. Call line.end_compose() first.")
    if not isinstance(name, str) or not name or "::" in name or name == "_end_point":
        raise SpinError(f"{name!r} cannot name an element. Give a plain name such as 'snake'.")
    if name in line.env:
        raise SpinError(f"The name {name!r} is taken in this line's environment. Choose another.")


def species_of(line: xt.Line) -> Species:
    """The particle that a snake's strengths are solved for."""
    reference = reference_particle(line)
    if reference is None or reference.anomalous_magnetic_moment[0] == 0:
        raise SpinError(
            "A snake's strength depends on the particle, and the line has no reference particle "
            "with an anomalous magnetic moment. Set line.particle_ref, or let xst.load fill it in."
        )
    return Species.of(reference)


def number_or_knob(line: xt.Line, given: Any, what: str) -> Any:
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


def _in_own_spelling(line: xt.Line, expression: str) -> str:
    known = variable_values(line)
    return _VARIABLE.sub(lambda word: spelling_among(known, word[0]) or word[0], expression)
