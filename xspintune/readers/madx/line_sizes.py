"""The number of elements in a script's lines and sequences, without expanding them."""

import re

from ...errors import SpinError
from ..expressions import NAME
from ..limits import Limits
from .script import Script

_PART = re.compile(rf"(?P<count>\d+) ?\*|(?P<name>{NAME})|[()]")


def require_small(script: Script, limits: Limits, only: str | None = None) -> None:
    """Raise if the line `only`, or without it any line, is too long or contains itself."""
    members = _members(script)
    sizes: dict[str, int] = {}

    def size(name: str, outer: tuple[str, ...]) -> int:
        if name in outer:
            raise SpinError(f"The line {name} contains itself. Correct its definition.")
        if name in members and name not in sizes:
            totals, repeats, repeat = [0], [], 1
            for part in _PART.finditer(members[name]):
                if part[0] == "(":
                    totals.append(0)
                    repeats.append(repeat)
                elif part[0] == ")" and repeats:
                    inner = totals.pop()
                    totals[-1] += repeats.pop() * inner
                elif part["name"]:
                    totals[-1] += repeat * size(part["name"], (*outer, name))
                repeat = int(part["count"] or 1)
            sizes[name] = sum(totals)
        return sizes.get(name, 1)

    for name in members if only is None else [only]:
        limits.require_size(f"The line {name}", size(name, ()))


def _members(script: Script) -> dict[str, str]:
    """The list of members of each line and sequence, as a line would have it."""
    lists: dict[str, list[str]] = {}
    sequence: list[str] = []
    for statement in script.statements:
        if statement.label and statement.command == "line":
            lists[statement.label] = [statement.rest]
        elif statement.label and statement.command == "sequence":
            sequence = lists[statement.label] = []
        elif statement.command == "endsequence":
            sequence = []
        elif statement.command and statement.argument("at") is not None:
            # A member that is defined here is an element, even if it is named like a line.
            sequence.append("_" if statement.label else statement.command)
    return {name: ",".join(parts) for name, parts in lists.items()}
