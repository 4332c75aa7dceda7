"""Bmad's magnets and kickers, in the names, signs and units of the lattice model."""

import math
import re
from itertools import zip_longest
from typing import Any, NamedTuple

from .definitions import MULTIPOLE_TERM
from .reading import Reading
from .values import ONE, ZERO, Value, call
from .vocabulary import BENDS

Poles = list[tuple[Value, Value]]  # the normal and the skew strength of each order, integrated
MISALIGNMENTS = {
    "x_offset": "dx",
    "y_offset": "dy",
    "z_offset": "ds",
    "x_pitch": "dtheta",
    "y_pitch": "dphi",
}
# The order of each magnet's own strength, to which its multipoles are scaled.
ORDERS = {"quadrupole": 1, "sextupole": 2, "octupole": 3}


class Body(NamedTuple):
    """An element of the lattice model, with `Value`s for numbers and its multipoles apart."""

    kind: str
    attributes: dict[str, Any]
    poles: Poles = []


def placement(element: Reading) -> dict[str, Value]:
    """Bmad turns an element about its centre."""
    found = {ours: element[name] for name, ours in MISALIGNMENTS.items() if element[name]}
    if found:
        found["anchor"] = element["l"] / 2
    tilt = element["ref_tilt" if element.kind in BENDS else "tilt"]
    return found | ({"tilt": tilt} if tilt else {})


def rolled(poles: Poles, angle: Value) -> Poles:
    """The same field, turned by `angle` about s."""
    turns = [(call("cos", n * angle), call("sin", n * angle)) for n in range(1, len(poles) + 1)]
    pairs = zip(poles, turns, strict=True)
    return [(b * cos + a * sin, a * cos - b * sin) for (b, a), (cos, sin) in pairs]


def summed(*fields: Poles) -> Poles:
    orders = zip_longest(*fields, fillvalue=(ZERO, ZERO))
    poles = [(sum((b for b, _ in n), ZERO), sum((a for _, a in n), ZERO)) for n in orders]
    while poles and not any(poles[-1]):
        poles.pop()
    return poles


def single_pole(order: int, normal: Value, skew: Value = ZERO) -> Poles:
    return [*order * [(ZERO, ZERO)], (normal, skew)]


def straight_magnet(element: Reading) -> Body:
    kind, length = element.kind, element["l"]
    attributes: dict[str, Any] = {"l": length, **placement(element)}
    if kind in ORDERS:
        name = f"k{ORDERS[kind]}"
        attributes[name] = _live(element, name)
        poles = _multipoles(element, attributes[name] * length, ORDERS[kind])
        attributes |= _straight_fringes(element)
    elif kind in ("solenoid", "sol_quad"):
        kind, attributes["ks"] = "solenoid", _live(element, "ks")
        gradient = _live(element, "k1") * length
        scale = gradient if element.kind == "sol_quad" else attributes["ks"] * length
        poles = summed(single_pole(1, gradient), _multipoles(element, scale, 1))
        _require_spin_fringe(element, attributes["ks"])
    else:
        kind, poles = "field", _multipoles(element, _kick_size(element), 0)
    poles = summed(poles, _kicks(element, attributes.get("tilt", ZERO)))
    if poles and kind != "field" and not length.number:
        element.number("l")  # a knob cannot turn a thin element into a thick one
        return Body("field", {"l": ZERO, **placement(element)}, poles)
    return Body(kind, attributes, poles)


def thin_multipole(element: Reading) -> Body:
    if element.number("l"):
        problem = "has a length, through which Bmad lets no particle drift"
        element.refuse("l", problem, "Make it a thick_multipole, or put drifts beside it")
    attributes = {"l": ZERO, **placement(element)}
    if element.kind == "ab_multipole":
        return Body("field", attributes, _multipoles(element, None, 0))
    poles: Poles = []
    for order in _orders_given(element):
        normal, skew = (_in_units(element, f"k{order}{ending}") for ending in ("l", "sl"))
        poles = summed(poles, rolled(single_pole(order, normal, skew), element[f"t{order}"]))
    element.ignore(*(name for name in element.element.settings if re.fullmatch(r"t\d+", name)))
    status = element.word("k0l_status", "not_allowed")
    if status == "not_allowed" and (element.number("k0l") or element.number("k0sl")):
        remedy = "Set k0l_status to bends_reference or straight_reference"
        element.refuse("k0l", "has a dipole term, which may or may not bend the reference", remedy)
    if status != "bends_reference":
        return Body("field", attributes, poles)
    if not element.is_on and element["k0l"].number:
        element.refuse("is_on", "is off, but bends the reference orbit", "Switch it on")
    return Body("multipole", {n: v for n, v in attributes.items() if n != "l"}, poles)


def bend(element: Reading) -> Body:
    length, angle, curvature = element["l"], element["angle"], element["g"]
    error, k1, k2 = (_live(element, name) for name in ("dg", "k1", "k2"))
    if element.word("exact_multipoles") == "vertically_pure":
        k2 -= curvature * k1  # the field on the midplane is then k1·ln(1 + g·x)/g
    attributes: dict[str, Any] = {"l": length, "angle": angle, "k1": k1, "k2": k2, "exact": ONE}
    attributes |= placement(element) | _bend_edges(element)
    poles = _multipoles(element, angle + error * length, 0)
    if not element.is_on:
        error = -curvature
    if curvature.number and not length.number:  # only its edges act
        element.number("l")
        error += curvature
    if error:
        attributes["dk0"] = error
    tilt = attributes.get("tilt", ZERO)
    if roll := element["roll"]:
        # The axis of the roll is the chord, which passes the centre at the sagitta's distance.
        sagitta = length * angle / 8 * call("sinc", angle / 4) ** Value(2.0)
        for name, function in (("dx", "cos"), ("dy", "sin")):
            shift = sagitta * (call(function, tilt + roll) - call(function, tilt))
            attributes[name] = attributes.get(name, ZERO) + shift
        attributes |= {"dpsi": roll, "anchor": length / 2}
    return Body("sbend", attributes, summed(poles, _kicks(element, tilt)))


def _live(element: Reading, name: str) -> Value:
    return element[name] * float(element.is_on)


def _in_units(element: Reading, name: str) -> Value:
    value = _live(element, name)
    return (
        value / element.parameters.rigidity() if value and element.flag("field_master") else value
    )


def _orders_given(element: Reading) -> list[int]:
    terms = filter(MULTIPOLE_TERM.fullmatch, element.element.settings)
    return sorted({int(name.strip("abksl")) for name in terms})


def _multipoles(element: Reading, scale: Value | None, own_order: int) -> Poles:
    """Bmad's a_n and b_n lack the factorial. By default they count relative to `scale`."""
    is_scaled = scale is not None and element.flag("scale_multipoles", True)
    radius, poles = element["r0_mag"], []
    for order in _orders_given(element):
        factor = Value(float(math.factorial(order) * element.flag("multipoles_on", True)))
        if is_scaled:
            factor *= scale or ZERO
            factor *= radius ** Value(own_order - order) if radius.number else ONE
        normal, skew = (_in_units(element, f"{letter}{order}") * factor for letter in "ba")
        poles.append(single_pole(order, normal, skew))
    return summed(*poles)


def _kick_size(element: Reading) -> Value | None:
    if not element.kind.endswith("kicker"):
        return None
    horizontal, vertical = element["hkick"] or element["kick"], element["vkick"]
    if not (horizontal and vertical):
        return horizontal or vertical
    if horizontal.number and vertical.number:
        return call("sqrt", horizontal * horizontal + vertical * vertical)
    if _orders_given(element):  # a single kick keeps its sign, which no expression can follow
        return Value(element.number("hkick") + element.number("vkick"))
    return ZERO


def _kicks(element: Reading, tilt: Value) -> Poles:
    """Only a kicker's kicks turn with its tilt."""
    kicks = {name: _live(element, name) for name in ("hkick", "vkick")}
    if element.kind in ("hkicker", "vkicker"):
        kicks[element.kind[:5]] = _live(element, "kick")
    poles = [(-kicks["hkick"], kicks["vkick"])]
    return poles if element.kind.endswith("kicker") else rolled(poles, -tilt)


def _fringe_ends(element: Reading) -> tuple[bool, bool]:
    ends = element.word("fringe_at", "both_ends")
    return ends in ("both_ends", "entrance_end"), ends in ("both_ends", "exit_end")


def _straight_fringes(element: Reading) -> dict[str, Value]:
    kind = element.word("fringe_type", "none")
    if kind not in ("full", "soft_edge_only"):
        element.ignore("fq1", "fq2")
    if kind not in ("full", "hard_edge_only"):
        return {}
    ends = zip(("entry_fringe", "exit_fringe"), _fringe_ends(element), strict=True)
    return {name: ONE for name, has_fringe in ends if has_fringe}


def _bend_edges(element: Reading) -> dict[str, Value]:
    kind, edges = element.word("fringe_type", "basic_bend"), {}
    ends = zip(("1", "2"), ("", "x"), ("ent", "exi"), _fringe_ends(element), strict=True)
    for number, x, side, has_fringe in ends:
        face, curvature = element[f"e{number}"], element[f"h{number}"]
        fint, gap = element[f"fint{x}"], element[f"hgap{x}"]
        if has_fringe and kind in ("soft_edge_only", "sad_full") and fint.number * gap.number:
            problem = f"has the soft edges of fringe_type = {kind}, which cannot be modelled"
            element.refuse("fringe_type", problem, "Choose basic_bend or full")
        if fint.number < 0:
            element.refuse(f"fint{x}", f"has a negative fint{x}", "Check its sign")
        if not has_fringe or kind in ("none", "soft_edge_only"):
            edges[f"kill_{side}_fringe"] = ONE
            continue
        _require_spin_fringe(element, element["angle"])
        fint = ZERO if kind in ("hard_edge_only", "sad_full") else fint
        if kind == "basic_bend" and fint and gap:
            fint *= _fringe_factor(face, fint * gap * (element["g"] + element["dg"]))
        edges |= {f"e{number}": face, f"h{number}": curvature, f"fint{x}": fint, f"hgap{x}": gap}
    return edges


def _fringe_factor(face: Value, extent: Value) -> Value:
    """The factor on fint with which xtrack's edge focuses as Bmad's usual one does.

    A fringe field turns the angle of the face by ψ. xtrack focuses with tan(e − ψ), and Bmad with
    the first order of that in ψ. `extent` is fint·hgap times the curvature.
    """
    sine = call("sin", face)
    psi = 2 * extent * (1 + sine * sine) / call("cos", face)
    shrinking = 1 - call("tan", face) * psi
    needed = call("atan", psi / shrinking)
    return call("cos", needed) / call("sinc", needed) / shrinking  # needed/psi, also if psi is 0


def _require_spin_fringe(element: Reading, strength: Value) -> None:
    if strength.number and not element.flag("spin_fringe_on", True):
        problem = "has spin_fringe_on = F, but a field that deflects a particle also turns its spin"
        element.refuse("spin_fringe_on", problem, "Remove it")
