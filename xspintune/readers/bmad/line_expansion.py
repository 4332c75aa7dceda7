"""Writing out Bmad's lines: repetition, reflection, arguments, lists, slices and tags."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from ..limits import Limits
from .statements import located, shortened, split_at_commas
from .vocabulary import suggestion

NAME = r"[a-z_][\w.#\\]*"
_MEMBER = re.compile(
    rf"(?P<minus>-*)\s*(?:(?P<count>\d+)\s*\*)?\s*(?P<late_minus>-*)\s*(?:(?P<tag>[\w.]+)@)?"
    rf"(?P<name>{NAME})?\s*(?:\((?P<inner>.*)\))?(?:\[(?P<slice>.*)\])?"
)


class Member(NamedTuple):
    name: str  # empty for a part in parentheses
    inner: tuple["Member", ...]  # its members, or the arguments of the named line
    repeats: int
    minuses: int
    tag: str
    slice: str | None


class Line(NamedTuple):
    members: tuple[Member, ...]
    where: str
    kind: str  # "line", "list" or "line[multipass]"
    arguments: tuple[str, ...]


class Entry(NamedTuple):
    element: str
    tag: str = ""  # with its dot
    is_reflected: bool = False


def members_of(text: str) -> tuple[Member, ...]:
    members = []
    for part in split_at_commas(text):
        found = _MEMBER.fullmatch(part)
        if found is None or not (found["name"] or found["inner"]):
            raise ValueError(
                f"`{shortened(part)}` is no member of a line. Look for a missing or extra comma."
            )
        inner = members_of(found["inner"]) if found["inner"] else ()
        repeats, minuses = int(found["count"] or 1), len(found["minus"] + found["late_minus"])
        tag = f"{found['tag']}." if found["tag"] else ""
        members.append(Member(found["name"] or "", inner, repeats, minuses, tag, found["slice"]))
    return tuple(members)


def lines_in(members: tuple[Member, ...]) -> set[str]:
    return {name for member in members for name in (member.name, *lines_in(member.inner))}


def expand(
    name: str, lines: dict[str, Line], elements: Collection[str], limits: Limits
) -> list[Entry]:
    expansion = _Expansion(lines, elements, limits)
    with located(lines[name].where):
        whole = Member(name, (), 1, 0, "", None)
        limits.require_size(name, expansion.size(whole))
        return expansion.without_lists(expansion.entries(whole))


class _Expansion:
    def __init__(self, lines: dict[str, Line], elements: Collection[str], limits: Limits) -> None:
        self._lines, self._elements, self._limits = lines, elements, limits
        self._sizes: dict[tuple[str, tuple[Member, ...]], int] = {}
        self._entries: dict[tuple[str, tuple[Member, ...]], list[Entry]] = {}
        self._open: list[str] = []

    def _is_single(self, member: Member) -> bool:
        line = self._lines.get(member.name)
        return line.kind == "list" if line else bool(member.name)

    def _members(self, member: Member) -> tuple[Member, ...]:
        if not member.name:
            return member.inner
        line = self._lines[member.name]
        if len(member.inner) != len(line.arguments):
            raise ValueError(f"{member.name} takes {len(line.arguments)} arguments. Give as many.")
        return _substituted(line.members, dict(zip(line.arguments, member.inner, strict=True)))

    def size(self, member: Member) -> int:
        """At most how many elements it has. This also finds the mistakes, before any is placed."""
        if member.minuses > 1:
            raise ValueError(
                f"--{member.name or '(...)'} reverses elements, which cannot be modelled. Reflect "
                "with one minus sign, and define the reversed magnets as elements of their own."
            )
        if self._is_single(member):
            if member.name not in self._elements and member.name not in self._lines:
                hint = suggestion(member.name, [*self._elements, *self._lines])
                raise ValueError(f"{member.name} is in the line, but is no element or line. {hint}")
            if member.inner or member.slice is not None:
                raise ValueError(f"{member.name} is no line. Remove the brackets after it.")
            return member.repeats
        if not member.name:
            return member.repeats * sum(map(self.size, member.inner))
        if (key := (member.name, member.inner)) not in self._sizes:
            self._sizes[key] = self._size_of_line(member)
        if member.slice is not None:  # the whole of it is written out first
            self._limits.require_size(member.name, self._sizes[key])
            return member.repeats * len(self.entries(member._replace(repeats=1)))
        return member.repeats * self._sizes[key]

    def _size_of_line(self, member: Member) -> int:
        line, members = self._lines[member.name], self._members(member)
        with located(line.where):
            if member.name in self._open and not line.arguments:
                raise ValueError(f"The line {member.name} contains itself. Remove it from there.")
            if line.kind != "line":
                raise ValueError(
                    f"The line {member.name} is multipass, which cannot be modelled. If the beam "
                    "passes it only once a turn, remove [multipass]."
                )
            self._open.append(member.name)
            size = sum(map(self.size, members))
            self._open.pop()
        return size

    def entries(self, member: Member) -> list[Entry]:
        if not member.repeats:
            return []
        if self._is_single(member):
            entries = [Entry(member.name)]
        else:
            if (key := (member.name, member.inner)) not in self._entries:
                parts = map(self.entries, self._members(member))
                self._entries[key] = [entry for part in parts for entry in part]
            entries = self._entries[key]
        if member.slice is not None:
            entries = _sliced(entries, member)
        if member.tag:
            entries = [entry._replace(tag=member.tag + entry.tag) for entry in entries]
        if member.minuses:
            entries = [each._replace(is_reflected=not each.is_reflected) for each in entries[::-1]]
        return member.repeats * entries

    def without_lists(self, entries: list[Entry]) -> list[Entry]:
        """Each use of a list takes its next member."""
        uses: Counter[str] = Counter()
        for index, entry in enumerate(entries):
            if line := self._lines.get(entry.element):
                with located(line.where):
                    if not all(member.name in self._elements for member in line.members):
                        raise ValueError("A list can only hold elements. Check its members.")
                    rest = uses[entry.element] % sum(member.repeats for member in line.members)
                uses[entry.element] += 1
                name = next(m.name for m in line.members if (rest := rest - m.repeats) < 0)
                entries[index] = entry._replace(element=name)
        return entries


def _substituted(members: tuple[Member, ...], actual: dict[str, Member]) -> tuple[Member, ...]:
    if not actual:
        return members
    return tuple(
        member._replace(name="", inner=(actual[member.name],))
        if member.name in actual
        else member._replace(inner=_substituted(member.inner, actual))
        for member in members
    )


def _sliced(entries: list[Entry], member: Member) -> list[Entry]:
    def place(text: str, default: int) -> int:
        name, _, count = text.strip().partition("##")
        places = [n for n, entry in enumerate(entries) if entry.tag + entry.element == name]
        if name and not 1 <= int(count or 1) <= len(places):
            raise ValueError(f"The line {member.name} has no {text}. Choose another end.")
        return places[int(count or 1) - 1] if name else default

    first, _, last = (member.slice or "").partition(":")
    start, stop = place(first, 0), place(last, len(entries) - 1)
    if start > stop:
        raise ValueError(f"In {member.name}, {first} comes after {last}. Swap them.")
    return entries[start : stop + 1]
