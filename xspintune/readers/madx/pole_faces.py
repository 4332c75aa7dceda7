"""The sextupole field of a bend's pole face that MAD-X has and xtrack's full edge lacks.

A gradient k1 that ends at an angle e is a thin sextupole of 2 k1 tan(e). xtrack lets the gradient
fall off as at the end of a quadrupole, which takes back a quarter of that. It has no curved faces.
"""

import math
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from .convert import Recipe
from .settings import Settings, is_zero

_PLACEMENT = {"rot_s_rad", "shift_x", "shift_y"}


def face_sextupole(element: Settings, fields: dict[str, Any], side: str) -> Recipe | None:
    """The element to put at the "entry" or "exit" of one with these fields, if it needs any."""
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
    functions = element.functions if is_ref(face) or is_ref(angle) else math
    strength = -k1 * functions.tan(face) / 2
    if is_curved:
        if "length" in fields:
            h = angle / fields["length"]
        else:
            h = 2 * functions.sin(angle / 2) / fields["length_straight"]
        strength = strength - h * curvature / functions.cos(face) ** 3
    placement = {k: value for k, value in fields.items() if k in _PLACEMENT}
    return xt.Multipole, {"knl": [0.0, 0.0, strength], **placement}
