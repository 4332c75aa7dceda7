"""The xtrack class and fields for each MAD-X element class."""

import math
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import Any

import xtrack as xt

from ....errors import SpinError
from .keywords import MONITORS
from .model import chord_over_arc
from .settings import Settings

Recipe = tuple[type, dict[str, Any]]

_MISALIGNMENTS = {
    "dx": "shift_x",
    "dy": "shift_y",
    "ds": "shift_s",
    "dtheta": "rot_y_rad",
    "dphi": "rot_x_rad",
    "dpsi": "rot_s_rad_no_frame",
}
_FRINGE_FLAGS = ("kill_ent_fringe", "kill_exi_fringe")
_MEGA = 1e6


def convert(element: Settings) -> Recipe:
    """The class and its fields, whose values are numbers or knob expressions."""
    if element.kind != "solenoid":  # of the others, only bends have fringe fields in xtrack
        element.ignore(*_FRINGE_FLAGS)
    return _CONVERTERS.get(element.kind, _unknown)(element)


def _total(*terms: Any) -> Any:
    """The sum, without adding plain zeros to an expression."""
    kept = [term for term in terms if not (isinstance(term, int | float) and term == 0)]
    return sum(kept[1:], kept[0]) if kept else 0.0


def _placement(element: Settings) -> dict[str, Any]:
    fields = {"rot_s_rad": element["tilt"]} if "tilt" in element else {}
    for name, field in _MISALIGNMENTS.items():
        if name in element or f"ealign {name}" in element:
            fields[field] = _total(element[name], element[f"ealign {name}"])
    return fields


def _multipoles(
    element: Settings, normal: tuple[Any, ...] = (), skew: tuple[Any, ...] = ()
) -> dict[str, Any]:
    """knl and ksl: the element's own, its field errors, and those given."""
    fields = {}
    for name, error, more in (("knl", "efcomp dkn", normal), ("ksl", "efcomp dks", skew)):
        orders = zip_longest(element.array(name), element.array(error), more, fillvalue=0.0)
        if strengths := [_total(*terms) for terms in orders]:
            fields[name] = strengths
    return fields


def _field_free(cls: type, element: Settings) -> Recipe:
    element.ignore("tilt", *_MISALIGNMENTS, *(f"ealign {name}" for name in _MISALIGNMENTS))
    return cls, {} if cls is xt.Marker else {"length": element["l"]}


def _unknown(element: Settings) -> Recipe:
    recipe = _field_free(xt.Device, element)
    if element.unused():
        raise SpinError(
            f"The element {element.name} is a MAD-X {element.kind}, which cannot be converted. "
            "Replace it by a drift or marker, and put an xtrack element there after loading."
        )
    return recipe


def _bend(element: Settings) -> Recipe:
    angle, length = element["angle"], element["l"]
    if element.number("l") == 0 and element.number("angle") != 0:
        raise SpinError(f"The bend {element.name} has no length. Give l, or make it a multipole.")
    fields = {"angle": angle, "length": length, "k1": element["k1"], "k2": element["k2"]}
    if element.kind == "rbend":
        is_knob = not isinstance(angle, float)
        ratio = element.functions.sinc(angle / 2) if is_knob else chord_over_arc(angle)
        del fields["length"]
        fields["length_straight"] = length if element.rbarc else length * ratio
        length = length / ratio if element.rbarc else length
    if element.number("k0") != 0:  # to MAD-X, a k0 of zero means the field that fits the angle
        feed_down = (element["k0"] * length - angle) / 2
        fields.update(k0=element["k0"], k0_from_h=False)
        fields.update(edge_entry_angle_fdown=feed_down, edge_exit_angle_fdown=feed_down)
    skew = (0.0, element["k1s"] * length) if "k1s" in element else ()
    fields |= _edges(element) | _multipoles(element, skew=skew) | _placement(element)
    return xt.RBend if element.kind == "rbend" else xt.Bend, fields


def _edges(element: Settings) -> dict[str, Any]:
    return {
        "edge_entry_angle": element["e1"],
        "edge_exit_angle": element["e2"],
        "edge_entry_fint": element["fint"],
        "edge_exit_fint": element["fintx" if element.number("fintx", -1) >= 0 else "fint"],
        "edge_entry_hgap": element["hgap"],
        "edge_exit_hgap": element["hgap"],
        "edge_entry_active": not element.number("kill_ent_fringe"),
        "edge_exit_active": not element.number("kill_exi_fringe"),
    }


def _dipole_edge(element: Settings) -> Recipe:
    fields = {"k": element["h"], **{name: element[name] for name in ("e1", "hgap", "fint")}}
    side = "entry" if element.number("entrance", 1) else "exit"
    return xt.DipoleEdge, {**fields, "side": side, **_placement(element)}


def _magnet(cls: type, strength: str, element: Settings) -> Recipe:
    fields = {name: element[name] for name in (strength, f"{strength}s")}
    return cls, {"length": element["l"], **fields, **_multipoles(element), **_placement(element)}


def _multipole(element: Settings) -> Recipe:
    fields = {"length": element["lrad"], **_multipoles(element), **_placement(element)}
    normal, skew = (any(element.numbers(name)[:1]) for name in ("knl", "ksl"))
    has_angle = element.number("angle") != 0
    if skew and (normal or has_angle):
        raise SpinError(
            f"The multipole {element.name} bends in both planes. Write it as knl with a tilt."
        )
    # Without an angle, the dipole strength bends the reference orbit.
    dipole = element.array("ksl" if skew else "knl")[:1]
    fields["hxl"] = element["angle"] if has_angle else _total(*dipole)
    if skew:  # xtrack bends in x only, so we tilt the frame and roll the field back
        fields["rot_s_rad"] = _total(element["tilt"], -math.pi / 2)
        fields |= _rolled(fields, math.pi / 2)
    if normal or skew or has_angle:
        # Moving a thin bend in xtrack moves the reference orbit too, which would hide the error.
        element.reject("ds", "ealign ds")
        if roll := element.number("dpsi") + element.number("ealign dpsi"):
            del fields["rot_s_rad_no_frame"]
            fields |= _rolled(fields, roll)
    return xt.Multipole, fields


def _rolled(fields: dict[str, Any], angle: float) -> dict[str, Any]:
    """knl and ksl of the same field, rolled by `angle` about s."""
    knl, ksl = [], []
    orders = zip_longest(fields.get("knl", []), fields.get("ksl", []), fillvalue=0.0)
    for poles, (normal, skew) in enumerate(orders, start=1):
        cos, sin = (round(function(poles * angle), 15) for function in (math.cos, math.sin))
        knl.append(_total(normal * cos, skew * sin))
        ksl.append(_total(skew * cos, -normal * sin))
    return {"knl": knl, "ksl": ksl}


def _kicker(element: Settings) -> Recipe:
    thick = element.number("l") != 0
    fields = {"length": element["l" if thick else "lrad"], "isthick": thick}
    kicks = {"knl": [-_kick(element, "h", "dkn")], "ksl": [_kick(element, "v", "dks")]}
    return xt.Multipole, fields | kicks | _placement(element)


def _kick(element: Settings, plane: str, error_name: str) -> Any:
    """The kick in the plane "h" or "v", with its field error and what `correct` has added."""
    if element.kind not in ("kicker", "tkicker", f"{plane}kicker"):
        return 0.0
    element.ignore(f"{plane}kick")
    uses_kick = element.number("kick") != 0 or f"{plane}kick" not in element
    errors = element.numbers(f"efcomp {error_name}")
    if any(errors[1:]):
        element.reject(f"efcomp {error_name}")
    own = element["kick" if uses_kick else f"{plane}kick"]
    return _total(own, element[f"correct c{plane}kick"], *errors[:1])


def _solenoid(element: Settings) -> Recipe:
    if element.number("l") == 0 and element.number("ksi") != 0:
        raise SpinError(
            f"The solenoid {element.name} is thin, and xtrack has only thick ones. Give it a "
            "length, or keep it whole in makethin."
        )
    element.ignore("ksi")
    fields = {"length": element["l"], "ks": element["ks"]}
    return xt.UniformSolenoid, fields | _multipoles(element) | _placement(element)


def _cavity(cls: type, voltage: str, element: Settings) -> Recipe:
    # MAD-X's volt is the energy that the particle gains, whatever its charge.
    fields = {"length": element["l"], voltage: element["volt"] * (_MEGA / abs(element.charge))}
    fields["phase"] = element["lag"] * math.tau
    if cls is xt.Cavity and element.number("harmon"):
        element.ignore("freq")  # MAD-X overwrites it
        fields["harmonic"] = element["harmon"]
    else:
        fields["frequency"] = element["freq"] * _MEGA
    return cls, fields | _placement(element)


def _rotation(element: Settings) -> Recipe:
    return xt.Rotation, {f"rot_{element.kind[0]}_rad": element["angle"]}


def _translation(element: Settings) -> Recipe:
    return xt.Translation, {f"shift_{axis}": element[f"d{axis}"] for axis in "xys"}


def _matrix(element: Settings) -> Recipe:
    indices = range(1, 7)
    kick = [element[f"kick{row}"] for row in indices]
    matrix = [[element.get(f"rm{i}{j}", float(i == j)) for j in indices] for i in indices]
    return xt.FirstOrderTaylorMap, {"length": element["l"], "m0": kick, "m1": matrix}


def _nonlinear_lens(element: Settings) -> Recipe:
    fields = {name: element[name] for name in ("knll", "cnll")}
    return xt.NonLinearLens, fields | _placement(element)


# The fields of the last three are left out, with a warning.
_DEVICES = (*MONITORS, "rcollimator", "ecollimator", "elseparator", "beambeam", "wire")
_CONVERTERS: dict[str, Callable[[Settings], Recipe]] = {
    "drift": partial(_field_free, xt.Drift),
    "marker": partial(_field_free, xt.Marker),
    "sbend": _bend,
    "rbend": _bend,
    "dipedge": _dipole_edge,
    "quadrupole": partial(_magnet, xt.Quadrupole, "k1"),
    "sextupole": partial(_magnet, xt.Sextupole, "k2"),
    "octupole": partial(_magnet, xt.Octupole, "k3"),
    "multipole": _multipole,
    "solenoid": _solenoid,
    "rfcavity": partial(_cavity, xt.Cavity, "voltage"),
    "crabcavity": partial(_cavity, xt.CrabCavity, "crab_voltage"),
    "translation": _translation,
    "matrix": _matrix,
    "nllens": _nonlinear_lens,
    **dict.fromkeys(("hkicker", "vkicker", "kicker", "tkicker"), _kicker),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), _rotation),
    **dict.fromkeys(_DEVICES, partial(_field_free, xt.Device)),
}
