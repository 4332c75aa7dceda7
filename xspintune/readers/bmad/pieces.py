"""The pieces that superposition leaves of elements, and the sum of those that overlap."""

import math

from .layout import SAME_PLACE
from .magnets import MISALIGNMENTS, ORDERS, Body, rolled, single_pole, summed
from .values import ONE, ZERO, Value, Variables

_EDGES = {
    "ent": ("e1", "h1", "fint", "hgap"),
    "exi": ("e2", "h2", "fintx", "hgapx"),
}
_FIELDS = ("k1", "k2", "k3", "ks", "angle", "dk0", "volt")
# Of overlapping magnets, the first of these takes in the fields of the others.
_PRECEDENCE = ("sbend", "solenoid", *ORDERS, "field")
# In rad. A step of sixth order of this focusing phase errs by 2e-6 of a kick's effect.
_PHASE_PER_STEP = 0.25


def piece(body: Body, offset: float, length: float) -> Body:
    """The part of `body` that starts at `offset` and has this length."""
    attributes = dict(body.attributes)
    whole = attributes["l"].number
    if abs(length - whole) <= 2 * SAME_PLACE:
        return body
    share = length / whole
    attributes["l"] = Value(round(length, 12))  # so that equal pieces of equal elements are equal
    for name in {"angle", "volt"} & attributes.keys():
        attributes[name] *= round(share, 14)
    if "anchor" in attributes:
        attributes["anchor"] -= offset
    cuts = {"ent": offset > SAME_PLACE, "exi": offset + length < whole - 2 * SAME_PLACE}
    for side in (side for side, is_cut in cuts.items() if is_cut):
        if body.kind == "sbend":
            attributes |= dict.fromkeys(_EDGES[side], ZERO) | {f"kill_{side}_fringe": ONE}
        elif {"entry_fringe", "exit_fringe"} & body.attributes.keys():
            # The fringes on the two sides of a cut cancel.
            attributes["entry_fringe" if side == "ent" else "exit_fringe"] = ONE
    return Body(body.kind, attributes, [(b * share, a * share) for b, a in body.poles])


def has_field(body: Body) -> bool:
    return bool(body.poles) or any(body.attributes.get(name) for name in _FIELDS)


def overlap(bodies: list[Body], name: str, variables: Variables) -> Body:
    """One magnet with the fields of all. Raises ValueError if there is none."""
    kinds = [body.kind for body in bodies]
    is_curved = "sbend" in kinds and ("solenoid" in kinds or kinds.count("sbend") > 1)
    if is_curved or not set(kinds) <= set(_PRECEDENCE):
        raise ValueError(
            f"The fields of {name} overlap, and no element can hold a {' and a '.join(kinds)}. "
            "Put them one after the other."
        )
    offsets = [b.attributes.get(n, ZERO) for b in bodies for n in (*MISALIGNMENTS.values(), "dpsi")]
    if any(variables.freeze(offset, f"the alignment of {name}") for offset in offsets):
        raise ValueError(
            f"The fields of {name} overlap, and not all are on the axis, which cannot be modelled. "
            "Write the effect of the misalignment as kicks and multipoles."
        )
    main, *others = sorted(bodies, key=lambda body: _PRECEDENCE.index(body.kind))
    attributes, poles = dict(main.attributes), main.poles
    for other in others:
        given = other.attributes
        own = (single_pole(n, given.get(f"k{n}", ZERO) * given["l"]) for n in ORDERS.values())
        turn = given.get("tilt", ZERO) - attributes.get("tilt", ZERO)
        poles = summed(poles, rolled(summed(other.poles, *own), turn))
        if "ks" in given:
            attributes["ks"] += given["ks"]
    return Body(main.kind, attributes, poles)


def with_steps(body: Body) -> Body:
    """Kicks and multipoles that lie along a magnet need more than xtrack's single step."""
    attributes = body.attributes
    if body.kind not in ("quadrupole", "solenoid", "field") or not body.poles:
        return body
    length, k1, ks = (abs(attributes.get(name, ZERO).number) for name in ("l", "k1", "ks"))
    gradient = k1 * length + sum(abs(part.number) for pole in body.poles[1:2] for part in pole)
    steps = math.ceil((math.sqrt(gradient * length) + ks * length) / _PHASE_PER_STEP) or 1
    return body._replace(attributes=attributes | {"steps": Value(steps)}) if length else body
