"""The expanded line, in which superposition cuts elements and lays them over one another."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from .definitions import Definition
from .values import Variables

# In m. Ten times Bmad's significant length, and far above the rounding of a sum of lengths.
SAME_PLACE = 1e-9
_UNCUTTABLE = ("patch", "taylor")
_START = attrgetter("start")
_FOR_A_PLACE = "a superimposed element's place"


@dataclass(eq=False, slots=True)
class Placed:
    """One occurrence of an element. It shares its definition until it is set apart."""

    name: str
    definition: Definition
    is_reflected: bool = False
    start: float = 0.0
    length: float = 0.0
    is_fixed: bool = False  # whether superposition has made its length final

    def is_gone(self) -> bool:
        """A drift loses its name and its attributes to what is superimposed on it."""
        return self.is_fixed and self.definition.kind == "drift"


class Part(NamedTuple):
    placed: Placed
    offset: float  # from the start of the element


@dataclass(eq=False, slots=True)
class Segment:
    """A stretch of the line, which has an index in Bmad, with the elements that cover it."""

    parts: tuple[Part, ...]
    start: float = 0.0
    length: float = 0.0


class Layout:
    """A file may superimpose thousands of elements one by one, so none goes through the line."""

    def __init__(self, beginning: Placed, elements: list[Placed], variables: Variables) -> None:
        """Like Bmad's, the first segment is the beginning, with the index 0."""
        self.segments = [Segment((Part(placed, 0.0),)) for placed in (beginning, *elements)]
        self.by_name: dict[str, list[Placed]] = defaultdict(list)
        for placed in (beginning, *elements):
            self.by_name[placed.name].append(placed)
        self._whole_drifts: dict[str, list[Placed]] = {}  # of the names that have been counted
        self._variables = variables
        self._measured: list[tuple[float, float, str]] = []  # the stretches that positions rest on
        self._doubled: list[Segment] = []
        self.total, self._is_surveyed = 0.0, False
        self.survey()

    def redefine(self, placed: Placed, definition: Definition) -> None:
        """Give one occurrence other attributes, and so perhaps another length."""
        if definition.length() != placed.definition.length():
            self._before_moving()
        placed.definition = definition

    def finish(self) -> None:
        self._before_moving()
        self.survey()

    def survey(self) -> None:
        """Take the positions from the present lengths, if any of these has changed."""
        if self._is_surveyed:
            return
        lengths: dict[Definition, float] = {}
        self.total, self._doubled, self._is_surveyed = 0.0, [], True
        for segment in self.segments:
            for placed, offset in segment.parts:
                if (definition := placed.definition) not in lengths:
                    lengths[definition] = definition.length().number
                if not placed.is_fixed:
                    segment.length = placed.length = lengths[definition]
                elif abs(lengths[definition] - placed.length) > SAME_PLACE:
                    raise ValueError(
                        f"The length of {placed.name} is changed after superposition has cut it. "
                        "Give the length in its definition."
                    )
                if not offset:
                    placed.start = self.total
            segment.start = self.total
            self.total += segment.length
            if segment.length < -SAME_PLACE:
                self._doubled.append(segment)

    def superimpose(self, new: Placed, reference: Placed, how: Definition) -> None:
        """`how` has the offset and the origins. In a reflected line they are mirrored."""
        sense = -1 if reference.is_reflected else 1
        shares = {"beginning": -0.5, "center": 0.0, "end": 0.5}
        own, other = (shares[how.word(f"{n}_origin", "center")] for n in ("ele", "ref"))
        new.length = new.definition.length().number
        distance = sense * (
            how.given("offset").number + other * reference.length - own * new.length
        )
        start = reference.start + reference.length / 2 + distance - new.length / 2
        ends = [start, start + new.length, reference.start, reference.start + reference.length]
        if not 0 <= new.length <= self.total + SAME_PLACE:
            raise ValueError(f"{new.name} does not fit into the line. Check its length.")
        if start < -SAME_PLACE or start + new.length > self.total + SAME_PLACE:
            if not how.flag("wrap_superimpose", True) or not -self.total < start < 2 * self.total:
                raise ValueError(f"{new.name} lies beyond the end of the line. Check its offset.")
            start %= self.total
            ends += [0.0, self.total]
        self.rely_on(min(ends), max(ends), _FOR_A_PLACE)
        new.start = start
        insort(self.by_name[new.name], new, key=_START)
        if new.length > SAME_PLACE:
            self._cover(new, start, min(start + new.length, self.total), 0.0)
            if (rest := start + new.length - self.total) > SAME_PLACE:
                self._cover(new, 0.0, rest, new.length - rest)
            return
        first, last = self._cut(start)
        if abs(distance) > SAME_PLACE or reference.length:
            index = first if distance >= 0 else last  # as near to its reference as it can be
        else:
            beside = (
                n for n in range(first - 1, last) if self.segments[n].parts[0][0] is reference
            )
            index = max(next(beside, last - 1) + (other >= 0), 1)
        self.segments.insert(index, Segment((Part(new, 0.0),), start))

    def _cut(self, s: float) -> tuple[int, int]:
        """Make a boundary at `s`. Returns the first and last index at which a segment fits in."""
        for back in self._doubled:
            if back.start + back.length - SAME_PLACE < s < back.start + SAME_PLACE:
                raise ValueError(
                    f"The line passes s = {s:.9g} m more than once, since {back.parts[0][0].name} "
                    "has a negative length. Put the element into the line itself."
                )
        segments = self.segments
        first = bisect_left(segments, s - SAME_PLACE, lo=1, key=_START)
        before = segments[first - 1]
        if before.start + before.length > s + SAME_PLACE:
            for placed, _ in before.parts:
                self._fix(placed)
            ahead = s - before.start
            parts = tuple(Part(placed, offset + ahead) for placed, offset in before.parts)
            segments.insert(first, Segment(parts, s, before.length - ahead))
            before.length = ahead
        last = bisect_right(segments, s + SAME_PLACE, lo=first, key=_START)
        final = segments[last - 1]
        stays_behind = final.length > SAME_PLACE or final.parts[0].placed.name == "end"
        return first, max(first, last - stays_behind)

    def _cover(self, new: Placed, start: float, end: float, offset: float) -> None:
        first, last = self._cut(start)[1], self._cut(end)[0]
        covered: list[Segment] = []
        for segment in self.segments[first:last]:
            kept = tuple(part for part in segment.parts if part.placed.definition.kind != "drift")
            if abs(segment.length) <= SAME_PLACE:
                covered += [segment] * bool(kept)
                continue
            for placed, _ in segment.parts:
                self._fix(placed)
            if not kept and covered and covered[-1].parts[0].placed is new:
                covered[-1].length += segment.length
            else:
                own = Part(new, offset + (segment.start - start if covered else 0.0))
                covered.append(Segment((*kept, own), segment.start, segment.length))
        self.segments[first:last] = covered
        self._fix(new)

    def _fix(self, placed: Placed) -> None:
        if placed.definition.kind in _UNCUTTABLE:
            raise ValueError(
                f"The {placed.definition.kind} {placed.name} has a length and cannot take part in "
                "superposition. Put the elements into the line itself."
            )
        self._variables.freeze(placed.definition.length(), _FOR_A_PLACE)
        if not placed.is_fixed and placed.name in self._whole_drifts:
            self._whole_drifts[placed.name].remove(placed)
        placed.is_fixed = True

    def counted(self, name: str) -> list[Placed]:
        """The occurrences that ``name##1``, ``name##2`` and so on stand for."""
        occurrences = self.by_name.get(name, [])
        if not occurrences or occurrences[0].definition.kind != "drift":
            return occurrences
        if name not in self._whole_drifts:
            self._whole_drifts[name] = [each for each in occurrences if not each.is_gone()]
        return self._whole_drifts[name]

    def indices_of(self, placed: Placed) -> list[int]:
        """The segments that `placed` has a part in, from its entry to its exit."""
        low, high = placed.start - 2 * SAME_PLACE, placed.start + placed.length + 2 * SAME_PLACE
        first, last = (bisect_left(self.segments, s, key=_START) for s in (low, high))
        wraps = placed.start + placed.length > self.total + SAME_PLACE
        if wraps or self._doubled or placed.is_gone():  # its start does not tell where it is
            first, last = 0, len(self.segments)
        parts = ((part, n) for n in range(first, last) for part in self.segments[n].parts)
        return [n for _, n in sorted((p.offset, n) for p, n in parts if p.placed is placed)]

    def drop_null_elements(self) -> None:
        self._before_moving()
        self.segments = [s for s in self.segments if s.parts[0][0].definition.kind != "null_ele"]

    def start_at(self, index: int, moves_end: bool) -> None:
        self._before_moving()
        beginning, *segments = self.segments
        end = [segments.pop()] if not moves_end and segments[-1].parts[0][0].name == "end" else []
        self.segments = [beginning, *segments[index - 1 :], *segments[: index - 1], *end]
        self.survey()
        for occurrences in self.by_name.values():
            occurrences.sort(key=_START)
        self._whole_drifts.clear()

    def rely_on(self, low: float, high: float, what: str) -> None:
        """Note that `what` was computed from the lengths between these two positions."""
        self._measured.append((low, high, what))

    def _before_moving(self) -> None:
        """The cuts stay where they are, so the lengths that decided them must stay too."""
        reached = 1
        for low, high, what in sorted(self._measured):
            first = max(reached, bisect_left(self.segments, low - SAME_PLACE, key=_START))
            reached = max(reached, bisect_left(self.segments, high - SAME_PLACE, key=_START))
            for segment in self.segments[first:reached]:
                for placed, _ in segment.parts:
                    self._variables.freeze(placed.definition.length(), what)
        self._measured, self._is_surveyed = [], False

    def names(self) -> Iterator[str]:
        """Bmad's name of each segment, such as q#1 for a piece and q\\sol for an overlap."""
        counts: Counter[Placed] = Counter()
        for segment in self.segments:
            placed = segment.parts[0].placed
            if len(segment.parts) > 1:
                yield "\\".join(part.placed.name for part in segment.parts)
            elif abs(segment.length - placed.length) > 2 * SAME_PLACE:
                counts[placed] += 1
                yield f"{placed.name}#{counts[placed]}"
            else:
                yield placed.name
