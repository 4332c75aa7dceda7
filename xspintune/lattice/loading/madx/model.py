"""A MAD-X lattice as plain data, in MAD-X's names and units."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..reference import Beam

# MAD-X makes no drift of a smaller gap, and accepts an overlap of this size.
POSITION_TOLERANCE = 1e-6


class Quantity(NamedTuple):
    """A number, with the deferred expression that it comes from."""

    value: float
    expression: str | None = None


Attribute = Quantity | list[Quantity] | str


@dataclass
class Element:
    """An element with the attributes that are set, inherited ones included.

    Its errors are attributes too, named as in ``ealign`` and ``efcomp``.
    """

    name: str
    kind: str
    attributes: dict[str, Attribute]


@dataclass
class Lattice:
    """One sequence, expanded. A number among its `items` is a gap of that length."""

    name: str
    items: list[Element | float]
    variables: dict[str, Quantity]
    beam: Beam
    rbarc: bool = True
    notes: list[str] = field(default_factory=list)  # to warn about


def chord_over_arc(angle: float) -> float:
    return math.sin(angle / 2) / (angle / 2) if angle else 1.0
