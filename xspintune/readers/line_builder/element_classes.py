"""The xtrack class and fields for each kind of element."""

import math
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from ..._xtrack import value_of
from ...elements import SpinRotator
from ...errors import SpinError
from ..lattice_model import MONITORS, chord_over_arc
from .attributes import Attributes, Recipe, is_zero

_MISALIGNMENTS = {
    "dx": "shift_x",
    "dy": "shift_y",
    "ds": "shift_s",
    "dtheta": "rot_y_rad",
    "dphi": "rot_x_rad",
    "dpsi": "rot_s_rad_no_frame",
}
_MEGA = 1e6
_KICKS_PER_STEP = 7  # of Yoshida's integrator of sixth order


def convert(element: Attributes) -> Recipe:
    element.ignore("lrad")  # only thin magnets have a use for it
    if element.kind != "solenoid":  # of the others, only bends have fringe fields in xtrack
        element.ignore("kill_ent_fringe", "kill_exi_fringe")
    return _CONVERTERS.get(element.kind, _unknown)(element)


def _total(*terms: Any) -> Any:
    """The sum, without adding plain zeros to an expression."""
    kept = [term for term in terms if not is_zero(term)]
    return sum(kept[1:], kept[0]) if kept else 0.0


def _product(first: Any, second: Any) -> Any:
    return 0.0 if is_zero(first) or is_zero(second) else first * second


def _placement(element: Attributes) -> dict[str, Any]:
    fields = {"rot_s_rad": element["tilt"]} if "tilt" in element else {}
    for name, field in _MISALIGNMENTS.items():
        if name in element or f"ealign {name}" in element:
            fields[field] = _total(element[name], element[f"ealign {name}"])
    return fields | ({"rot_shift_anchor": element["anchor"]} if "anchor" in element else {})


def _models(element: Attributes) -> dict[str, Any]:
    """What a straight magnet asks for beyond xtrack's defaults."""
    sides = (side for side in ("entry", "exit") if element.number(f"{side}_fringe"))
    fields: dict[str, Any] = {f"edge_{side}_active": True for side in sides}
    if steps := round(element.number("steps")):
        fields.update(integrator="yoshida-6", num_multipole_kicks=_KICKS_PER_STEP * steps)
    return fields


def _multipoles(
    element: Attributes, normal: tuple[Any, ...] = (), skew: tuple[Any, ...] = ()
) -> dict[str, Any]:
    """knl and ksl: the element's own, its field errors, and those given."""
    fields = {}
    for name, error, more in (("knl", "efcomp dkn", normal), ("ksl", "efcomp dks", skew)):
        orders = zip_longest(element.array(name), element.array(error), more, fillvalue=0.0)
        if strengths := [_total(*terms) for terms in orders]:
            fields[name] = strengths
    return fields


def _field_free(cls: type, element: Attributes) -> Recipe:
    element.ignore("tilt", *_MISALIGNMENTS, *(f"ealign {name}" for name in _MISALIGNMENTS))
    return cls, {} if cls is xt.Marker else {"length": element["l"]}


def _unknown(element: Attributes) -> Recipe:
    recipe = _field_free(xt.Device, element)
    if element.unused():
        raise SpinError(
            f"The element {element.name} is a {element.lattice.format} {element.kind}, which "
            "cannot be converted. Replace it by a drift or marker, and put an xtrack element "
            "there after loading."
        )
    return recipe


def _bend(element: Attributes) -> Recipe:
    angle, length = element["angle"], element["l"]
    if value_of(length) == 0 and element.number("angle") != 0:
        raise SpinError(f"The bend {element.name} has no length. Give l, or make it a multipole.")
    fields = {"angle": angle, "length": length, "k1": element["k1"], "k2": element["k2"]}
    if element.kind == "rbend":
        ratio = element.functions(angle).sinc(angle / 2) if is_ref(angle) else chord_over_arc(angle)
        del fields["length"]
        fields["length_straight"] = length if element.lattice.rbarc else length * ratio
        length = length / ratio if element.lattice.rbarc else length
    if not is_zero(element["k0"]):  # a k0 of zero means the field that fits the angle
        k0 = element.first_set(element["k0"], angle / (length + element.one_if_zero(length)))
        feed_down = (k0 * length - angle) / 2
        fields.update(k0=k0, k0_from_h=False)
        fields.update(edge_entry_angle_fdown=feed_down, edge_exit_angle_fdown=feed_down)
    elif not is_zero(element["dk0"]):
        k0 = _total(angle / (length + element.one_if_zero(length)), element["dk0"])
        fields.update(k0=k0, k0_from_h=False)
    if element.number("exact"):
        fields["model"] = "bend-kick-bend"
    skew = (0.0, element["k1s"] * length) if "k1s" in element else ()
    fields |= _edges(element) | _multipoles(element, skew=skew) | _placement(element)
    return xt.RBend if element.kind == "rbend" else xt.Bend, fields


def _edges(element: Attributes) -> dict[str, Any]:
    fint, fintx = element["fint"], element.get("fintx", -1.0)
    has_fintx = element.one_if_zero(fintx - abs(fintx))  # a negative one stands for fint
    return {
        "edge_entry_angle": element["e1"],
        "edge_exit_angle": element["e2"],
        "edge_entry_fint": fint,
        "edge_exit_fint": _total(_product(has_fintx, fintx), _product(1 - has_fintx, fint)),
        "edge_entry_hgap": element["hgap"],
        "edge_exit_hgap": element.get("hgapx", element["hgap"]),
        "edge_entry_active": not element.number("kill_ent_fringe"),
        "edge_exit_active": not element.number("kill_exi_fringe"),
    }


def _dipole_edge(element: Attributes) -> Recipe:
    fields = {"k": element["h"], **{name: element[name] for name in ("e1", "hgap", "fint")}}
    side = "entry" if element.number("entrance", 1) else "exit"
    return xt.DipoleEdge, {**fields, "side": side, **_placement(element)}


def _magnet(cls: type, strength: str, element: Attributes) -> Recipe:
    fields = {name: element[name] for name in (strength, f"{strength}s")}
    fields |= _multipoles(element) | _placement(element) | _models(element)
    return cls, {"length": element["l"], **fields}


def _field(element: Attributes) -> Recipe:
    length = element["l"] if value_of(element["l"]) else element.number("l")
    fields = {"length": length, "isthick": not is_zero(length), "knl": [0.0], "ksl": [0.0]}
    return xt.Multipole, fields | _multipoles(element) | _placement(element) | _models(element)


def _multipole(element: Attributes) -> Recipe:
    fields = {"length": element["lrad"], **_multipoles(element), **_placement(element)}
    normal, skew = (_total(*element.array(name)[:1]) for name in ("knl", "ksl"))
    # The dipole strengths bend the reference orbit, unless an angle is given for the normal one.
    fields["hxl"] = angle = element.first_set(element["angle"], normal)
    if not is_zero(skew):  # xtrack bends in x only, so we tilt the frame and roll the field back
        fields["hxl"], roll = _bend_plane(element, angle, skew)
        fields["rot_s_rad"] = _total(element["tilt"], -roll)
        fields |= _rolled(element, fields, roll)
    # Rolling a thin bend in xtrack rolls the reference orbit too, which would hide the error.
    if not is_zero(fields["hxl"]) and not is_zero(roll := fields.pop("rot_s_rad_no_frame", 0.0)):
        fields |= _rolled(element, fields, roll)
    return xt.Multipole, fields


def _bend_plane(element: Attributes, normal: Any, skew: Any) -> tuple[Any, Any]:
    """The whole angle of a bend in both planes, and the roll that makes it a horizontal one."""
    if is_zero(normal):
        return skew, math.pi / 2
    functions = element.functions(normal, skew)
    return functions.sqrt(normal * normal + skew * skew), functions.atan2(skew, normal)


def _rolled(element: Attributes, fields: dict[str, Any], angle: Any) -> dict[str, Any]:
    """knl and ksl of the same field, rolled by `angle` about s."""
    functions, knl, ksl = element.functions(angle), [], []
    orders = zip_longest(fields.get("knl", []), fields.get("ksl", []), fillvalue=0.0)
    for poles, (normal, skew) in enumerate(orders, start=1):
        cos, sin = functions.cos(poles * angle), functions.sin(poles * angle)
        if not is_ref(angle):  # so that a quarter turn leaves exact zeros
            cos, sin = round(cos, 15), round(sin, 15)
        knl.append(_total(_product(normal, cos), _product(skew, sin)))
        ksl.append(_total(_product(skew, cos), _product(normal, -sin)))
    return {"knl": knl, "ksl": ksl}


def _kicker(element: Attributes) -> Recipe:
    length = element["l"]
    if is_ref(length) and value_of(length) == 0 and not is_zero(element["lrad"]):
        length = element.number("l")  # a knob cannot turn a thin element into a thick one
    thick = not is_zero(length)
    fields = {"length": length if thick else element["lrad"], "isthick": thick}
    kicks = {"knl": [-_kick(element, "h", "dkn")], "ksl": [_kick(element, "v", "dks")]}
    return xt.Multipole, fields | kicks | _placement(element)


def _kick(element: Attributes, plane: str, error_name: str) -> Any:
    """The kick in the plane "h" or "v", with its field error and its orbit correction."""
    if element.kind not in ("kicker", "tkicker", f"{plane}kicker"):
        return 0.0
    errors = element.numbers(f"efcomp {error_name}")
    if any(errors[1:]):
        element.reject(f"efcomp {error_name}")
    own = element.first_set(element["kick"], element[f"{plane}kick"])
    return _total(own, element[f"correct c{plane}kick"], *errors[:1])


def _solenoid(element: Attributes) -> Recipe:
    if value_of(element["l"]) == 0 and element.number("ksi") != 0:
        raise SpinError(
            f"The solenoid {element.name} is thin, and xtrack has only thick ones. Give it a "
            "length, or keep it whole in makethin."
        )
    element.ignore("ksi")
    fields = {"length": element["l"], "ks": element["ks"], **_models(element)}
    return xt.UniformSolenoid, fields | _multipoles(element) | _placement(element)


def _cavity(cls: type, voltage: str, element: Attributes) -> Recipe:
    species = element.lattice.beam.species
    charge = abs(species.q0) if species else 1
    fields = {"length": element["l"], voltage: element["volt"] * (_MEGA / charge)}
    fields["phase"] = element["lag"] * math.tau
    fields["frequency"] = element["freq"] * _MEGA
    if cls is xt.Cavity:  # where harmon is set, freq does not count
        fields["harmonic"] = element["harmon"]
        fields["frequency"] = _product(element.one_if_zero(element["harmon"]), fields["frequency"])
    return cls, fields | _placement(element)


def _rotation(element: Attributes) -> Recipe:
    return xt.Rotation, {f"rot_{element.kind[0]}_rad": element["angle"]}


def _frame_rotation(element: Attributes) -> Recipe:
    # A Rotation about x is right-handed, while a positive dphi turns s towards y.
    angles = {"y": element["dtheta"], "x": -element["dphi"], "s": element["dpsi"]}
    return xt.Rotation, {f"rot_{axis}_rad": angle for axis, angle in angles.items()}


def _delay(element: Attributes) -> Recipe:
    return xt.TimeDelay, {"shift_zeta": element["delay"]}


def _rotator(element: Attributes) -> Recipe:
    x, y, s = (element[f"q{axis}"] for axis in "xys")
    functions = element.functions(element["q0"], x, y, s)
    sine = functions.sqrt(x * x + y * y + s * s)
    idle = element.one_if_zero(sine)  # even a rotator that does nothing needs an axis
    axis = {"axis_x": x, "axis_y": y, "axis_s": _total(s, idle)}
    fields = {name: _product(part, 1 / _total(sine, idle)) for name, part in axis.items()}
    fields["angle"] = 2 * functions.atan2(sine, element["q0"])
    return SpinRotator, fields | _placement(element)


def _translation(element: Attributes) -> Recipe:
    return xt.Translation, {f"shift_{axis}": element[f"d{axis}"] for axis in "xys"}


def _matrix(element: Attributes) -> Recipe:
    indices = range(1, 7)
    kick = [element[f"kick{row}"] for row in indices]
    matrix = [[element.get(f"rm{i}{j}", float(i == j)) for j in indices] for i in indices]
    return xt.FirstOrderTaylorMap, {"length": element["l"], "m0": kick, "m1": matrix}


def _nonlinear_lens(element: Attributes) -> Recipe:
    fields = {name: element[name] for name in ("knll", "cnll")}
    return xt.NonLinearLens, fields | _placement(element)


# The fields of the last three are left out, with a warning.
_DEVICES = (*MONITORS, "rcollimator", "ecollimator", "elseparator", "beambeam", "wire")
_CONVERTERS: dict[str, Callable[[Attributes], Recipe]] = {
    "drift": partial(_field_free, xt.Drift),
    "marker": partial(_field_free, xt.Marker),
    "sbend": _bend,
    "rbend": _bend,
    "dipedge": _dipole_edge,
    "quadrupole": partial(_magnet, xt.Quadrupole, "k1"),
    "sextupole": partial(_magnet, xt.Sextupole, "k2"),
    "octupole": partial(_magnet, xt.Octupole, "k3"),
    "multipole": _multipole,
    "field": _field,
    "solenoid": _solenoid,
    "rfcavity": partial(_cavity, xt.Cavity, "voltage"),
    "crabcavity": partial(_cavity, xt.CrabCavity, "crab_voltage"),
    "translation": _translation,
    "rotation": _frame_rotation,
    "delay": _delay,
    "rotator": _rotator,
    "matrix": _matrix,
    "nllens": _nonlinear_lens,
    **dict.fromkeys(("hkicker", "vkicker", "kicker", "tkicker"), _kicker),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), _rotation),
    **dict.fromkeys(_DEVICES, partial(_field_free, xt.Device)),
}
