"""The deferred expressions of the lattice model, and how xdeps evaluates them.

They are in lower case, with + - * / ^, parentheses and `FUNCTIONS`. What has anything else, such
as a random number or a table's entry, keeps the value that its reader gave.
"""

import re
from collections.abc import Callable

NAME = r"[a-z_][\w.$%]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
_NAME_OR_NUMBER = re.compile(rf"{_NUMBER}|(?P<name>{NAME})(?P<call> ?\()?")
TABLE_ACCESS = re.compile(r"(?<![\w.])tab\w+ ?\([^()]*\)")  # its rows and columns have any name
# Those that mean the same in lattice files and in xtrack. `frac` does not.
FUNCTIONS = {
    *("sqrt", "log", "log10", "exp", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "sinc", "abs", "erf", "erfc", "floor", "ceil", "round"),
    "atan2",
}


def as_number(expression: str) -> float | None:
    is_number = re.fullmatch(rf"[+-]?{_NUMBER}", expression)
    return float(expression.replace("d", "e")) if is_number else None


def is_random(expression: str) -> bool:
    return bool(re.search(r"(?<![\w.])(?:ranf|t?gauss) ?\(", expression))


def for_xdeps(expression: str, rename: Callable[[str], str] = str) -> str:
    """The expression in xdeps' grammar. Raises ValueError if it has no equal there."""
    expression = re.sub(r"(?<![\w.])([\d.]+)d(?=[+-]?\d)", r"\1e", expression)
    if "->" in expression:
        raise ValueError("it reads an attribute with ->")
    for match in _NAME_OR_NUMBER.finditer(expression):
        if match["call"] and match["name"] not in FUNCTIONS:
            raise ValueError(f"it uses the function {match['name']}")
    if "^" in expression:
        # xdeps would take -a^2 as (-a)^2.
        if re.search(r"[-+*/] ?-", expression):
            raise ValueError("it has a power and two operators in a row")
        expression = re.sub(r"(^|\() ?-", r"\g<1>0-", expression)
    return _NAME_OR_NUMBER.sub(
        lambda match: rename(match[0]) if match["name"] and not match["call"] else match[0],
        expression,
    )


def variable_names(expression: str) -> list[str]:
    matches = _NAME_OR_NUMBER.finditer(TABLE_ACCESS.sub("0", expression))
    return list(dict.fromkeys(m["name"] for m in matches if m["name"] and not m["call"]))
