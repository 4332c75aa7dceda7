"""Writing out lines, and finding the elements that others are placed from."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from ..expressions import NAME
from .statements import Statement, split_at_commas

# How far along an element its `at` lies.
REFERENCE_POINTS = {"entry": 0.0, "centre": 0.5, "center": 0.5, "exit": 1.0}
_MEMBER = re.compile(
    rf"(?P<minus>-)? ?(?:(?P<count>\d+) ?\* ?)?(?:(?P<name>{NAME})|(?P<list>\(.*\)))"
)


def expand_line(members: str, lines: dict[str, str]) -> list[str]:
    """The element names of a list such as ``(a, 2*cell, -(b, c))``."""
    if not re.fullmatch(r"\(.*\)", members):
        raise ValueError(f"`{members}` is not a list in parentheses")
    names: list[str] = []
    for text in split_at_commas(members[1:-1]):
        member = _MEMBER.fullmatch(text.strip())
        if member is None:
            raise ValueError(f"`{text.strip()}` is not a plain member of a line")
        inner = member["list"] or lines.get(member["name"])
        part = expand_line(inner, lines) if inner else [member["name"]]
        names += int(member["count"] or 1) * (part[::-1] if member["minus"] else part)
    return names


class UnknownPosition(ValueError):
    """The script does not show where MAD-X puts an element."""


def with_origins(places: Collection[Statement]) -> Iterator[tuple[Statement, Statement | None]]:
    """Each statement of a sequence, with the one that places its `from`. That means the centre
    of the other element, whatever the sequence refers to."""
    by_name = defaultdict(list)
    for place in places:
        by_name[place.name].append(place)
    for place in places:
        origin = place.argument("from")
        if origin is not None and [p.argument("from") for p in by_name[origin]] != [None]:
            raise UnknownPosition(f"from={origin} is not one element at a fixed place")
        yield place, None if origin is None else by_name[origin][0]
