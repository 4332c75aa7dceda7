"""This module finds the element that a spin correction stands after."""

import re
from collections.abc import Sequence
from typing import Any

import xtrack as xt

from .parents import PARENTS


def _classes_matching(pattern: str) -> set[type]:
    return {c for n, c in vars(xt).items() if isinstance(c, type) and re.fullmatch(pattern, n)}


_INERT = _classes_matching(r"Drift.*|.*Limit.*|.*Monitor|.*Device|Marker")
_PASSIVE = _INERT | _classes_matching("SyncTime|ZetaShift|TimeDelay")


def is_passive(element: Any) -> bool:
    """Whether this is one of xtrack's elements that leave both direction and spin alone."""
    return type(element) in _PASSIVE


def changes_nothing(element: Any) -> bool:
    """Whether this is a marker or the like, which may stand between a magnet and its correction."""
    if type(element) not in _INERT:
        return False
    return not element.isthick or getattr(element, "length", None) == 0


def parent_place(elements: Sequence[Any], index: int) -> int | None:
    """The index of the element that a correction at `index` follows, if there is one."""
    for distance in range(1, len(elements)):
        place = (index - distance) % len(elements)
        if not changes_nothing(elements[place]):
            return place if type(elements[place]) in PARENTS else None
    return None
