"""Placing a Siberian snake, or any other spin rotator, in a line."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xtrack as xt
from xdeps.refs import is_ref

from .._xtrack import switch_spin_on, value_of
from ..elements import SpinRotator
from ..elements.rotator import unit_vector
from ..errors import SpinError
from ..lines.species import finite_number
from .arguments import number_or_knob, require_new_name
from .placement import gap_at, gap_before

_AXIS_FIELDS = ("axis_x", "axis_y", "axis_s")


def insert_snake(
    line: xt.Line,
    name: str,
    at: str | float,
    axis: Sequence[float | str] | np.ndarray = (0, 0, 1),
    angle: float | str = np.pi,
) -> None:
    """Put a thin `SpinRotator` into the line, and switch spin tracking on.

    Parameters
    ----------
    name : str
        The snake's name, which must be new.
    at : str or float
        An element's name as twiss lists it (``"qf::2"`` for the third ``qf``): the snake goes
        before that element. Or a position s in metres: a thick element there is cut,
        unless that would change the orbit.
    axis : three numbers
        The direction (x, y, s) of the axis.
    angle : float
        The right-handed angle in radians: π for a full snake, less for a partial one.

    The angle and each component of the axis may be the name of a line variable, or an
    expression of such, and then follow it. After an error the line is as it was.
    """
    require_new_name(line, name)
    fields = {**_axis_fields(line, axis), "angle": number_or_knob(line, angle, "angle")}
    snake = SpinRotator(**{field: value_of(value) for field, value in fields.items()})
    index = gap_before(line, at) if isinstance(at, str) else gap_at(line, finite_number(at, "at"))
    line.discard_tracker()
    line.env.elements[name] = snake
    for field, value in fields.items():
        if is_ref(value):
            setattr(line.element_refs[name], field, value)
    line.element_names = [*line.element_names[:index], name, *line.element_names[index:]]
    switch_spin_on(line)


def _axis_fields(line: xt.Line, axis: Any) -> dict[str, Any]:
    if not isinstance(axis, tuple | list | np.ndarray) or np.ndim(axis) == 0 or len(axis) != 3:
        raise SpinError(f"axis={axis!r} is not a direction. Give (x, y, s), such as (0, 0, 1).")
    components = [number_or_knob(line, component, "axis") for component in axis]
    direction = unit_vector([value_of(component) for component in components], "axis")
    # Scaling the fixed components alone would tilt the axis. The kernel normalizes it anyway.
    has_knobs = any(is_ref(component) for component in components)
    return dict(zip(_AXIS_FIELDS, components if has_knobs else direction, strict=True))
