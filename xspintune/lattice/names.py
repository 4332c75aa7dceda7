"""Places in a line, by name."""

import difflib

import xtrack as xt

from ..errors import SpinError


def element_index(line: xt.Line, at: str) -> int:
    """The position of the element that twiss calls `at`. It needs no tracker."""
    if not isinstance(at, str):
        raise SpinError(f"at={at!r} is not a name. Give an element's name, as twiss lists it.")
    names = list(line.element_names)
    if at == "_end_point":
        return len(names)
    base, separator, count = at.rpartition("::") if at not in names else (at, "", "")
    indices = [index for index, name in enumerate(names) if name == base]
    if not indices:
        close = difflib.get_close_matches(base or at, set(names))
        hint = (
            f"Did you mean {' or '.join(map(repr, close))}?" if close else "See line.get_table()."
        )
        raise SpinError(f"The line has no element {at!r}. {hint}")
    if not separator and len(indices) == 1:
        return indices[0]
    if count.isdecimal() and int(count) < len(indices):
        return indices[int(count)]
    raise SpinError(
        f"at={at!r} is {'out of range' if separator else 'ambiguous'}: the line has {base!r} "
        f"{len(indices)} times. Choose from '{base}::0' to '{base}::{len(indices) - 1}'."
    )
