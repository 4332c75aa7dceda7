"""Expanding lines and sequences into elements and gaps, without MAD-X."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...lines.frozen_knobs import POSITION_TOLERANCE
from .model import Element, Gap, Quantity, chord_over_arc
from .statements import NAME, split_at_commas
from .variables import Value, Variables

# How far along an element its `at` lies.
REFERENCE_POINTS = {"entry": 0.0, "centre": 0.5, "center": 0.5, "exit": 1.0}
_MEMBER = re.compile(
    rf"(?P<minus>-)? ?(?:(?P<count>\d+) ?\* ?)?(?:(?P<name>{NAME})|(?P<list>\(.*\)))"
)


@dataclass
class Place:
    name: str
    at: Value
    origin: str | None


@dataclass
class Sequence:
    length: Value
    refer: str
    places: list[Place] = field(default_factory=list)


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


def expand_sequence(
    sequence: Sequence, elements: dict[str, Element], variables: Variables
) -> Iterator[Element | Gap]:
    """The sequence's elements, with the gaps between them."""
    reached = 0.0
    positions = _positions(sequence, elements, variables)
    for place, at in zip(sequence.places, positions, strict=True):
        length = _length(elements[place.name])
        gap = at - REFERENCE_POINTS[sequence.refer] * length - reached
        yield from _gap(gap, place.name)
        yield elements[place.name]
        reached += gap + length
    yield from _gap(variables.number(sequence.length) - reached, "the end of the sequence")


def _positions(
    sequence: Sequence, elements: dict[str, Element], variables: Variables
) -> Iterator[float]:
    by_name: dict[str, list[Place]] = {}
    for place in sequence.places:
        by_name.setdefault(place.name, []).append(place)
    for place in sequence.places:
        at = variables.number(place.at)
        if place.origin is not None:
            origins = by_name.get(place.origin, [])
            if len(origins) != 1 or origins[0].origin is not None:
                raise ValueError(f"from={place.origin} is not one element at a fixed place")
            # `from` means the centre of that element, whatever the sequence refers to.
            to_centre = (0.5 - REFERENCE_POINTS[sequence.refer]) * _length(elements[place.origin])
            at += variables.number(origins[0].at) + to_centre
        yield at


def _gap(length: float, before: str) -> Iterator[Gap]:
    if length < -POSITION_TOLERANCE:
        raise ValueError(f"{before} overlaps the element before it by {-length:.6g} m")
    if length > POSITION_TOLERANCE:
        yield Gap(length)


def _length(element: Element) -> float:
    length, angle = (element.attributes.get(name) for name in ("l", "angle"))
    if not isinstance(length, Quantity) or element.kind == "multipole":  # thin whatever its l
        return 0.0
    if element.kind == "rbend" and isinstance(angle, Quantity):
        return length.value / chord_over_arc(angle.value)
    return length.value
