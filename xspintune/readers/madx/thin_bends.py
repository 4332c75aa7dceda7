"""The way back to the design orbit after a misaligned thin bend.

xtrack undoes a thin element's misalignment as if it were straight. After a bend the frame has
turned, so the same shift and pitch have other components. The difference is made up here, to
first order in the misalignment.
"""

import math
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from .convert import Recipe
from .settings import Settings, is_zero


def exit_corrections(element: Settings, fields: dict[str, Any]) -> dict[str, Recipe]:
    """The elements to put after one with these fields, by the ends of their names."""
    angle, tilt = fields.get("hxl", 0.0), fields.get("rot_s_rad", 0.0)
    if is_zero(angle):
        return {}
    functions = element.functions if is_ref(angle) or is_ref(tilt) else math
    sin, versine = functions.sin(angle), 1 - functions.cos(angle)
    along_x, along_y = functions.cos(tilt), functions.sin(tilt)  # the bend's radial direction
    corrections: dict[str, Recipe] = {}

    dx, dy, ds = (fields.get(f"shift_{axis}", 0.0) for axis in "xys")
    if not all(map(is_zero, (dx, dy, ds))):
        radial = dx * along_x + dy * along_y
        across = radial * versine - ds * sin
        shift = {"x": across * along_x, "y": across * along_y, "s": radial * sin + ds * versine}
        corrections["shift"] = xt.Translation, {f"shift_{a}": value for a, value in shift.items()}

    # A misalignment's rot_x_rad is left-handed, while that of a Rotation is right-handed.
    dphi, dtheta = fields.get("rot_x_rad", 0.0), fields.get("rot_y_rad", 0.0)
    if not (is_zero(dphi) and is_zero(dtheta)):
        pitch = dtheta * along_y - dphi * along_x
        turn = {"x": pitch * versine * along_x, "y": pitch * versine * along_y, "s": pitch * sin}
        corrections["turn"] = xt.Rotation, {f"rot_{a}_rad": value for a, value in turn.items()}
    return corrections
