"""The xtrack limit for an element's aperture."""

import math

import xtrack as xt

from .attributes import Attributes, Recipe

_COLLIMATORS = {"rcollimator": "rectangle", "ecollimator": "ellipse"}


def aperture(element: Attributes) -> Recipe | None:
    """The limit at the element's entry, if it has one. A size of zero means none."""
    shape, sizes = element.word("apertype", "circle"), element.numbers("aperture")
    old_sizes = [element.number("xsize"), element.number("ysize")]
    if not any(sizes) and element.kind in _COLLIMATORS:
        shape, sizes = _COLLIMATORS[element.kind], old_sizes
    x, y = element.numbers("aper_vx"), element.numbers("aper_vy")
    shift_x, shift_y, *_ = *element.numbers("aper_offset"), 0.0, 0.0
    placement = {
        "shift_x": shift_x + element.number("ealign arex"),
        "shift_y": shift_y + element.number("ealign arey"),
        "rot_s_rad": element.number("aper_tilt"),
    }
    recipe = _polygon(x, y) if len(x) > 2 else _limit(shape, *[*sizes, 0.0, 0.0, 0.0, 0.0][:4])
    if recipe is None and any(sizes):
        element.reject("aperture")
    return None if recipe is None else (recipe[0], recipe[1] | placement)


def _limit(shape: str, first: float, second: float, third: float, fourth: float) -> Recipe | None:
    if shape == "circle":
        shape, second = "ellipse", first
    if shape in ("rectcircle", "lhcscreen"):
        shape, fourth = "rectellipse", third
    if first <= 0 or second <= 0:
        return None
    box = {"min_x": -first, "max_x": first, "min_y": -second, "max_y": second}
    if shape == "ellipse":
        return xt.LimitEllipse, {"a": first, "b": second}
    if shape == "rectangle":
        return xt.LimitRect, box
    if third <= 0 or fourth <= 0:
        return None
    if shape == "rectellipse":
        return xt.LimitRectEllipse, {"max_x": first, "max_y": second, "a": third, "b": fourth}
    if shape == "racetrack":
        return xt.LimitRacetrack, {**box, "a": third, "b": fourth}
    return _octagon(first, second, third, fourth) if shape == "octagon" else None


def _octagon(width: float, height: float, lower_angle: float, upper_angle: float) -> Recipe:
    """The half sizes, and the angles at which the centre sees the ends of a cut corner."""
    quarter = [complex(width, width * math.tan(lower_angle))]
    quarter.append(complex(height / math.tan(upper_angle), height))
    half = quarter + [-corner.conjugate() for corner in reversed(quarter)]
    corners = half + [-corner for corner in half]
    return _polygon([corner.real for corner in corners], [corner.imag for corner in corners])


def _polygon(x: list[float], y: list[float]) -> Recipe:
    return xt.LimitPolygon, {"x_vertices": x, "y_vertices": y}
