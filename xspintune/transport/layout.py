"""Where a line should have spin corrections, and where it has them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from . import kinds
from .transparent import declared, origins

# A linear edge kicks alike on both sides, so readers and users leave its side unset.
_UNSET_EDGE = ("linear", "entry")
_FRAME = ("x0", "y0", "shift_x", "shift_y", "shift_s", "rot_s_rad", "rot_s_rad_no_frame")


class Surroundings(NamedTuple):
    """What a correction cannot read from its parent, as it depends on the neighbours."""

    is_exit_edge: bool = False
    field_before: bool = False
    field_after: bool = False

    @classmethod
    def of(cls, correction: Any) -> "Surroundings":
        return cls(*(bool(getattr(correction, name)) for name in cls._fields))


class Layout:
    """A line's elements, sorted by what they need. Elements are known by their index.

    Attributes
    ----------
    mendable : dict
        The surroundings of each element that a correction should follow.
    corrections : dict
        For each element that a correction does follow, the index of that correction.
    misplaced : list
        Corrections that an edit of the line has left without an element that they fit.
    others : list
        Elements that may steer a particle and that no correction can follow.
    """

    def __init__(self, line: xt.Line) -> None:
        self.line = line
        self.names: list[str] = list(line.element_names)
        by_name = {name: _xtrack.resolved(line, name) for name in set(self.names)}
        self.elements = [by_name[name] for name in self.names]
        self.mendable: dict[int, Surroundings] = {}
        self.corrections: dict[int, int] = {}
        self.misplaced: list[int] = []
        self.others: list[int] = []
        self._sort_elements()
        self._match_corrections()

    def whole(self, index: int) -> Any:
        """The element itself or, for a slice, the element that it was cut from."""
        return _xtrack.whole_of(self.line, self.elements[index])

    def whole_name(self, index: int) -> str:
        """The name under which the environment holds `whole`."""
        return origins(self.line, self.names[index])[-1]

    def share(self, index: int) -> float:
        """How much of `whole` the element is."""
        element = self.elements[index]
        return 1.0 if self.whole(index) is element else element.weight

    @cached_property
    def places(self) -> dict[int, list[int]]:
        """All places of each mendable element, under its first. Reading fields takes time."""
        found = defaultdict(list)
        for place in self.mendable:
            found[id(self.elements[place])].append(place)
        return {each[0]: each for each in found.values()}

    def distance_to_bend(self, index: int, step: int, is_bend: Callable[[int], bool]) -> float:
        """How far the next bend lies that no other dipole edge comes before."""
        distance = 0.0
        for other in self.walk(index, step):
            element = self.elements[other]
            if isinstance(element, xt.DipoleEdge):
                break
            if kinds.family(element) and is_bend(other):
                return distance
            distance += self.length(other)
        return math.inf

    def circumference(self) -> float:
        return sum(map(self.length, range(len(self.names))))

    def uncorrected(self) -> list[int]:
        """The elements whose spin transport is xtrack's alone, in the order of the line."""
        return sorted([*self.others, *(self.mendable.keys() - self.corrections.keys())])

    def with_other_accuracy(self, accuracy: float) -> dict[int, int]:
        """Those of the `corrections` that do not have this accuracy."""
        return {
            parent: index
            for parent, index in self.corrections.items()
            if parent in self.mendable and self.elements[index].accuracy != accuracy
        }

    def is_driven(self, index: int, field: str, order: int | None = None) -> bool:
        """Whether an expression sets this field of the whole element, or one order of it."""
        return (field, order) in self._driven_fields[id(self.whole(index))]

    @cached_property
    def _driven_fields(self) -> dict[int, set[tuple[str, int | None]]]:
        return _xtrack.driven_fields(self.line)

    def _sort_elements(self) -> None:
        transparent = declared(self.line)
        for index, element in enumerate(self.elements):
            if kinds.needs_no_check(element):
                continue
            if transparent and not transparent.isdisjoint(origins(self.line, self.names[index])):
                continue
            if kinds.family(element) is None:
                self.others.append(index)
            elif not kinds.is_idle_edge(element, self.whole(index)):
                self.mendable[index] = self._surroundings(index)

    def _match_corrections(self) -> None:
        for index, correction in enumerate(self.elements):
            if not isinstance(correction, SpinCorrection):
                continue
            parent = correction.parent_place(self.elements, index)
            if parent is not None and self._fits(correction, parent):
                self.corrections[parent] = index
            else:
                self.misplaced.append(index)

    def _fits(self, correction: SpinCorrection, parent: int) -> bool:
        element, named = self.elements[parent], _xtrack.whole_of(self.line, correction)
        if element is not named:  # a clone or a replacement will do, but not a part of it
            is_as_large = getattr(element, "weight", None) == getattr(named, "weight", None)
            return is_as_large and Surroundings.of(correction) == self.mendable.get(parent)
        # Only these classes depend on their surroundings, and reading fields takes time.
        if not isinstance(element, (xt.DipoleEdge, xt.VariableSolenoid)):
            return True
        return Surroundings.of(correction) == self._surroundings(parent)

    def walk(self, index: int, step: int) -> Iterator[int]:
        """The other indices, once around the ring."""
        count = len(self.names)
        return ((index + step * distance) % count for distance in range(1, count))

    def length(self, index: int) -> float:
        is_thick = getattr(self.elements[index], "isthick", False)
        return self.whole(index).length * self.share(index) if is_thick else 0.0

    def _is_gapless(self, index: int) -> bool:
        return kinds.is_passive(self.elements[index]) and self.length(index) == 0

    def _surroundings(self, index: int) -> Surroundings:
        element = self.elements[index]
        if isinstance(element, xt.VariableSolenoid):
            return Surroundings(False, *(self._field_goes_on(index, way) for way in (-1, 1)))
        if isinstance(element, xt.DipoleEdge) and (element.model, element.side) == _UNSET_EDGE:
            before, after = (self.distance_to_bend(index, way, self._is_curved) for way in (-1, 1))
            return Surroundings(before < after)
        return Surroundings()

    def _is_curved(self, index: int) -> bool:
        whole = self.whole(index)
        return bool(getattr(whole, "h", 0) or getattr(whole, "hxl", 0))

    def _field_goes_on(self, index: int, step: int) -> bool:
        """Whether the neighbour of a variable solenoid takes up its field without a jump."""
        for other in self.walk(index, step):
            neighbour, solenoid = self.elements[other], self.elements[index]
            if isinstance(neighbour, SpinCorrection) or self._is_gapless(other):
                continue
            near, far = (1, 0) if step > 0 else (0, 1)
            return bool(
                type(neighbour) is xt.VariableSolenoid
                and (other - index) * step > 0  # the line may not be a ring
                and solenoid.ks_profile[near] == neighbour.ks_profile[far]
                and all(getattr(solenoid, name) == getattr(neighbour, name) for name in _FRAME)
                and not any(each.rot_x_rad or each.rot_y_rad for each in (solenoid, neighbour))
            )
        return False
