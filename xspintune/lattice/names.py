"""Places in a line, by name."""

import difflib

import xtrack as xt

from ..errors import SpinError
from . import _xtrack


def element_index(line: xt.Line, name: str) -> int:
    """The position of the element that twiss calls `name`. The line must have a tracker."""
    names = _xtrack.unique_names(line)
    if name in names:
        return names.index(name)
    if name == "_end_point":
        return 0
    if f"{name}::0" in names:
        raise SpinError(
            f"The element {name!r} stands in the line more than once. "
            f"Name one of its places: '{name}::0', '{name}::1', ..."
        )
    similar = difflib.get_close_matches(str(name), names)
    hint = f"Did you mean {' or '.join(map(repr, similar))}?" if similar else ""
    raise SpinError(
        f"The line has no element {name!r}. Give a name from line.get_table().name. {hint}".strip()
    )
