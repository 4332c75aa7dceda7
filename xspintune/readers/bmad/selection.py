"""Which elements a name with wildcards, a class, a count, an index or a range stands for."""

import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase

from .definitions import Definition
from .layout import Layout, Placed
from .vocabulary import CLASSES, class_named

_ITEM = re.compile(
    r"(?P<tilde>~)?(?:(?P<branch>[\w.]+)>>)?(?:(?P<kind>[\w*]+)::)?"
    r"(?P<first>\"[^\"]*\"|'[^']*'|[^:]+)(?::(?P<last>[^:]+))?"
)
_ONE = re.compile(r"(?P<name>.+?)(?:##(?P<count>\d+))?(?P<step>[+-]\d+)?")
_LABELS = ("type", "alias", "descrip")


def is_single_name(text: str) -> bool:
    return text not in CLASSES and not re.search(r"[*%,:~&\s]", text)


def needs_layout(text: str) -> bool:
    return bool(re.search(r"##|>>|[,~&+-]|(?<!:):(?!:)|^\d+$", re.sub(r"[\"'].*", "", text)))


def matching_definitions(text: str, definitions: dict[str, Definition]) -> list[Definition]:
    """Those that a name, with wildcards and a class, stands for."""
    if is_single_name(text):
        return [definitions[text]] if text in definitions else []
    kind, _, pattern = (f"{text}::*" if text in CLASSES else text).rpartition("::")
    fits = _test(kind, pattern)
    if kind not in _LABELS and re.fullmatch(r"[\w.]+", pattern):
        definitions = {pattern: definitions[pattern]} if pattern in definitions else {}
    return [definition for name, definition in definitions.items() if fits(name, definition)]


def _test(kind: str, pattern: str) -> Callable[[str, Definition], bool]:
    pattern = pattern.strip("\"'").replace("%", "?")
    if kind in _LABELS:
        return lambda _, each: bool(each.word(kind)) and fnmatchcase(each.word(kind), pattern)
    wanted = class_named(kind)
    if wanted is None and kind not in ("", "*"):
        raise ValueError(f"{kind} is no class of element. Check its spelling.")

    def fits(name: str, element: Definition) -> bool:
        # The expansion makes an sbend of each rbend, which is still found as both.
        is_converted = (wanted, element.kind, element.is_settled) == ("sbend", "rbend", True)
        return (wanted in (None, element.kind) or is_converted) and fnmatchcase(name, pattern)

    return fits


class Selection:
    """Finds occurrences in the expanded line. `branches` are the lines of the ``use``."""

    def __init__(self, layout: Layout, line: str, branches: list[str]) -> None:
        self._layout = layout
        self._own_branch = (line, str(branches.index(line) if line in branches else 0))
        self.is_first_branch = self._own_branch[1] == "0"

    def placed(self, text: str) -> list[Placed]:
        found: dict[Placed, None] = {}
        intersects = False
        items = re.findall(r"&|(?:\"[^\"]*\"|'[^']*'|[^\s,&])+", text)
        for item in (f"{text}::*",) if text in CLASSES else items:
            if item == "&":
                intersects = True
                continue
            new = dict.fromkeys(self._item(item))
            if intersects or item.startswith("~"):
                found = {each: None for each in found if (each in new) != item.startswith("~")}
            else:
                found |= new
            intersects = False
        return list(found)

    def index(self, text: str, at_exit: bool) -> int:
        """Of the segment at the entry or exit of the one element that `text` names."""
        segments = self._layout.segments
        branch, _, bare = text.rpartition(">>")
        if bare.isdecimal() and branch in ("", *self._own_branch):
            indices = [int(bare)] * (int(bare) < len(segments))
        elif (one := _ONE.fullmatch(text)) and one["step"]:
            indices = self._stepped(text[: one.start("step")], int(one["step"]))
        else:
            indices = [self._end_of(placed, at_exit) for placed in self.placed(text)]
            indices = indices or [n for n, name in enumerate(self._layout.names()) if name == text]
        if len(indices) > 1:
            raise ValueError(f"The line has {text} {len(indices)} times. Choose one, as {text}##1.")
        if not indices:
            raise ValueError(
                f"The line has no element {text}. Give a name, or an index below {len(segments)}."
            )
        return indices[0]

    def _item(self, text: str) -> Iterable[Placed]:
        if (item := _ITEM.fullmatch(text)) is None:
            raise ValueError(f"`{text}` names no elements. Write a name, or a range as first:last.")
        kind, first, last = item["kind"] or "", item["first"], item["last"]
        is_index = first.isdecimal() and kind not in _LABELS
        if item["branch"] not in (None, *self._own_branch):
            return []
        if is_index and not (item["branch"] or self.is_first_branch):
            return []
        one = _ONE.fullmatch(first)
        if last or is_index:
            start, stop = self.index(first, False), self.index(last or first, True)
            count = len(self._layout.segments)
            indices = [(start + n) % count for n in range((stop - start) % count + 1)]
        elif one and one["step"] and kind not in _LABELS:
            origin = text[item.end("tilde") if item["tilde"] else 0 : -len(one["step"])]
            kind, indices = "", self._stepped(origin, int(one["step"]))
        else:
            return self._named(kind, first)
        fits = _test(kind, "*")
        found = (part.placed for n in indices for part in self._layout.segments[n].parts)
        return [each for each in found if fits(each.name, each.definition)]

    def _named(self, kind: str, text: str) -> list[Placed]:
        pattern, _, count = text.partition("##")
        fits, by_name = _test(kind, pattern), self._layout.by_name
        is_plain = kind not in _LABELS and not re.search(r"[*%]", pattern)
        if is_plain:  # the occurrences of one name are all of one class
            found = self._layout.counted(pattern) if count else by_name.get(pattern, [])
            found = found if found and fits(pattern, found[0].definition) else []
        else:
            names = [name for name in by_name if name != "beginning"]
            found = [p for name in names for p in by_name[name] if fits(name, p.definition)]
            found = [placed for placed in found if not (count and placed.is_gone())]
            found.sort(key=lambda placed: placed.start)
        if not count:
            return found
        if found and not 1 <= int(count) <= len(found):
            raise ValueError(f"The line has {pattern} only {len(found)} times. Lower ##{count}.")
        return found[int(count) - 1 : int(count)]

    def _stepped(self, origin: str, step: int) -> list[int]:
        ends = (self._end_of(placed, step > 0) for placed in self.placed(origin))
        return [(index + step) % len(self._layout.segments) for index in ends]

    def _end_of(self, placed: Placed, at_exit: bool) -> int:
        if not (indices := self._layout.indices_of(placed)):
            raise ValueError(f"{placed.name} is no longer in the line. Choose another element.")
        return indices[-1 if at_exit else 0]
