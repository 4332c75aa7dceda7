"""Elements and variables of a line, by name.

MAD-X ignores case, and its names are lowered on loading. So a name that the line does not have as
it is given matches in any case.
"""

import difflib
from collections.abc import Collection, Iterable

import xtrack as xt

from .. import _xtrack
from ..errors import SpinError


def require_line(line: object) -> None:
    if not isinstance(line, xt.Line):
        raise SpinError(
            f"Expected an xtrack Line, and got a {type(line).__name__}. Read a file with "
            "xst.load, or take one line from an environment with env['name']."
        )


def element_index(line: xt.Line, at: str) -> int:
    """The position of the element that twiss calls `at`. It needs no tracker."""
    if not isinstance(at, str):
        raise SpinError(f"at={at!r} is not a name. Give an element's name, as twiss lists it.")
    names = list(line.element_names)
    if at == "_end_point":
        return len(names)
    given, separator, count = (
        at.rpartition("::") if "::" in at and at not in names else (at, "", "")
    )
    base = spelling_among(names, given)
    if base is None:
        hint = _nearest(names, given) or "See line.get_table()."
        raise SpinError(f"The line has no element {at!r}. {hint}")
    indices = [index for index, name in enumerate(names) if name == base]
    if not separator and len(indices) == 1:
        return indices[0]
    if count.isdecimal() and int(count) < len(indices):
        return indices[int(count)]
    raise SpinError(
        f"at={at!r} is {'out of range' if separator else 'ambiguous'}: the line has {base!r} "
        f"{len(indices)} times. Choose from '{base}::0' to '{base}::{len(indices) - 1}'."
    )


def variable_name(line: xt.Line, given: str) -> str:
    """The line's own spelling of the variable `given`."""
    if not isinstance(given, str):
        raise SpinError(f"{given!r} is not a name. Give a variable's name as a str.")
    known = _xtrack.variable_values(line)
    name = spelling_among(known, given)
    if name is None:
        hint = _nearest(known, given) or "See line.vars.get_table()."
        raise SpinError(f"The line has no variable {given!r}. {hint}")
    return name


def variable_names(line: xt.Line, given: Iterable[str]) -> list[str]:
    """As `variable_name`, for names of which no two may mean the same variable."""
    spellings: dict[str, str] = {}
    for spelling in given:
        name = variable_name(line, spelling)
        if name in spellings:
            also = "" if spellings[name] == spelling else f", as {spellings[name]} and {spelling}"
            raise SpinError(f"The variable {name!r} is given twice{also}. Give it once.")
        spellings[name] = spelling
    return list(spellings)


def spelling_among(known: Collection[str], given: str) -> str | None:
    """`given` if it is known, or else the known name that differs from it only in case."""
    if given in known:
        return given
    matches = sorted({str(name) for name in known if name.lower() == given.lower()})
    if len(matches) > 1:
        raise SpinError(
            f"{given!r} is ambiguous: the line has {' and '.join(map(repr, matches))}. "
            "Spell it as one of them."
        )
    return matches[0] if matches else None


def _nearest(known: Iterable[str], given: str) -> str:
    by_lowered = {name.lower(): str(name) for name in known}
    close = [by_lowered[name] for name in difflib.get_close_matches(given.lower(), by_lowered)]
    return f"Did you mean {' or '.join(map(repr, close))}?" if close else ""
