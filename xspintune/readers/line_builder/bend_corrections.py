"""Thin elements that give a bend what xtrack's lacks. `fields` are those of the xtrack bend."""

from typing import Any

import xtrack as xt

from .attributes import Attributes, Recipe, is_zero


def face_sextupole(element: Attributes, fields: dict[str, Any], side: str) -> Recipe | None:
    """The sextupole field of the pole face at the "entry" or "exit", if it has any.

    A gradient k1 that ends at an angle e is a thin sextupole of 2 k1 tan(e). xtrack lets the
    gradient fall off as at the end of a quadrupole, which takes back a quarter of that. It has
    no curved faces.
    """
    if element.kind not in ("sbend", "rbend"):
        return None
    curvature = element["h1" if side == "entry" else "h2"]
    face, angle, k1 = fields[f"edge_{side}_angle"], fields["angle"], fields["k1"]
    if element.kind == "rbend" and not is_zero(angle):
        face = face + angle / 2
    is_curved = not is_zero(curvature) and not is_zero(angle)
    has_wedge = not is_zero(k1) and not is_zero(face)
    if not fields[f"edge_{side}_active"] or not (is_curved or has_wedge):
        return None
    functions = element.functions(face, angle)
    strength = -k1 * functions.tan(face) / 2
    if is_curved:
        if "length" in fields:
            h = angle / fields["length"]
        else:
            h = 2 * functions.sin(angle / 2) / fields["length_straight"]
        strength = strength - h * curvature / functions.cos(face) ** 3
    placement = {k: v for k, v in fields.items() if k in ("rot_s_rad", "shift_x", "shift_y")}
    return xt.Multipole, {"knl": [0.0, 0.0, strength], **placement}


def thin_bend_exit(element: Attributes, fields: dict[str, Any]) -> dict[str, Recipe]:
    """The way back to the design orbit after a misaligned thin bend, by the ends of its names.

    xtrack undoes a thin element's misalignment as if it were straight. After a bend the frame has
    turned, so the same shift and pitch have other components. The difference is made up here, to
    first order in the misalignment.
    """
    angle, tilt = fields.get("hxl", 0.0), fields.get("rot_s_rad", 0.0)
    if is_zero(angle):
        return {}
    functions = element.functions(angle, tilt)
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
