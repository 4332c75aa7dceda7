"""The snakes whose axes are searched, as the line has them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ... import _xtrack
from ...elements import SpinRotator
from ...errors import SpinError
from ...lines.names import element_index
from ..scan.paths import is_plain_rotator

_HORIZONTAL = 1e-9  # the vertical part of an axis that is only rounding
_FULL = 1e-6  # cos(angle/2), for a π that was typed with seven digits


class Snake(NamedTuple):
    """`place` counts in the line's elements."""

    name: str
    place: int
    element: Any

    @property
    def axis(self) -> float:
        """In radians from x towards s."""
        return float(np.arctan2(self.element.axis_s, self.element.axis_x))

    @property
    def is_full(self) -> bool:
        """If so, an axis and its opposite are the same snake."""
        return abs(np.cos(self.element.angle / 2)) < _FULL


def shifter_name(snake: str) -> str:
    return f"{snake}_phase_y"


def full_snakes(line: xt.Line) -> list[str]:
    """The names of those whose axes can be searched."""
    every = (Snake(n, k, _xtrack.resolved(line, n)) for k, n in enumerate(line.element_names))
    return [snake.name for snake in every if _is_ideal(snake.element) and snake.is_full]


def named_snakes(line: xt.Line, names: Iterable[str]) -> list[Snake]:
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not given or not all(isinstance(name, str) for name in given):
        raise SpinError(
            f"snakes={names!r} names no snakes. Give a list of their names in the line."
        )
    elements = [_xtrack.resolved(line, name) for name in line.element_names]
    snakes: list[Snake] = []
    for name in given:
        place = element_index(line, name) % len(elements)
        snake = Snake(line.element_names[place], place, elements[place])
        _require_ideal(snake)
        if sum(element is snake.element for element in elements) > 1:
            raise SpinError(
                f"The snake {snake.name} stands at several places, which share its axis. Give each "
                "place a snake of its own, with insert_snake."
            )
        if any(other.place == place for other in snakes):
            raise SpinError(f"The snake {snake.name} is named twice. Name it once.")
        snakes.append(snake)
    return snakes


def _is_ideal(element: Any) -> bool:
    return is_plain_rotator(element) and abs(element.axis[1]) < _HORIZONTAL


def _require_ideal(snake: Snake) -> None:
    if not isinstance(snake.element, SpinRotator):
        raise SpinError(
            f"{snake.name} is a {type(snake.element).__name__}, and has no axis to set. Name "
            "SpinRotators, such as insert_snake places, and build the real snakes for their axes."
        )
    if not _is_ideal(snake.element):
        raise SpinError(
            f"The rotator {snake.name} is tilted, has an axis that is not horizontal, or has an "
            "angle_per_g_gamma. Leave it out, or make it a snake with an axis (x, 0, s)."
        )
