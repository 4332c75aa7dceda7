"""A MAD-X lattice as plain data, in MAD-X's names and units."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..reference import Beam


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


@dataclass(frozen=True)
class Gap:
    """The space between elements. It grows by each term's factor times its expression's change."""

    length: float
    terms: tuple[tuple[str, float], ...] = ()


@dataclass
class Lattice:
    """One sequence, expanded."""

    name: str
    items: list[Element | Gap]
    variables: dict[str, Quantity]
    beam: Beam
    rbarc: bool = True
    notes: list[str] = field(default_factory=list)  # to warn about
    frozen: dict[str, str] = field(default_factory=dict)  # expressions, with what they once set


def chord_over_arc(angle: float) -> float:
    return math.sin(angle / 2) / (angle / 2) if angle else 1.0
