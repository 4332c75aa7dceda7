"""A lattice as plain data: what a reader produces, and all that `line_builder` needs.

Names, signs and units are those of MAD-X's manual, and other formats are converted to them:

- Lengths are in m and angles in rad. A positive `angle` bends towards negative x, and `tilt` rolls
  an element about s. An rbend's `e1` and `e2` count from parallel faces.
- `k0` to `k3` and the solenoid's `ks` are divided by the rigidity; `k1s` to `k3s` are skew. The
  lists `knl` and `ksl` are integrated, from the dipole on. A multipole is thin, and its dipole
  terms bend the reference orbit. A bend's `k0` of zero is the field that fits its angle.
- A kick is the change of px or py. `volt` is the energy gain in MeV, whatever the charge, `freq`
  is in MHz, and `lag` is in units of 2π from the rising zero crossing.
- `dx`, `dy`, `ds`, `dtheta`, `dphi` and `dpsi` misalign an element about its entry. The errors of
  one occurrence add to its attributes, as "ealign dx", "efcomp dkn" or "correct chkick".

These go beyond MAD-X:

- `anchor` is the distance from the entry to the point about which an element is misaligned.
- A bend's `dk0` adds to the field that fits its angle, and `hgapx` is the gap at its exit.
- An `exact` bend is tracked in arcs. xtrack's default lengthens the path by some nm in each, and
  with RF on that shifts the energy, and the spin tune of a large ring by several 1e-6.
- A straight magnet may ask for an `entry_fringe`, an `exit_fringe`, and `steps` of sixth order.
- A "field" has `knl` and `ksl` along its length, which may be zero, and a straight reference orbit.
- A "rotator" turns spins by the quaternion `q0`, `qx`, `qy`, `qs`, which may have any norm.
- A "rotation" turns the frame by `dtheta`, `dphi` and `dpsi`. A "delay" lowers zeta by `delay`.
- An "aperture" stands alone, with the attributes that give other elements theirs.

`line_builder.element_classes` lists the kinds of element. A missing attribute is zero. One that
is not zero and is not applied is reported, so a reader leaves out mere book-keeping.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .reference_particle import Beam

MONITORS = ("monitor", "hmonitor", "vmonitor", "instrument", "placeholder", "collimator")


class Quantity(NamedTuple):
    """A number, with the deferred expression that it follows, as `expressions` spells them."""

    value: float
    expression: str | None = None


Attribute = Quantity | list[Quantity] | str


@dataclass
class Element:
    """With all attributes that are set, inherited ones too. One name stands for one element."""

    name: str
    kind: str
    attributes: dict[str, Attribute]

    def quantities(self, name: str) -> list[Quantity]:
        """The numbers in an attribute. A word or a missing attribute has none."""
        given = self.attributes.get(name, [])
        return [given] if isinstance(given, Quantity) else [] if isinstance(given, str) else given


@dataclass(frozen=True)
class Gap:
    """The space between elements. It grows by each term's factor times its expression's change."""

    length: float
    terms: tuple[tuple[str, float], ...] = ()


@dataclass
class Lattice:
    """One line, with its repetitions written out."""

    name: str
    format: str  # as messages name it
    items: list[Element | Gap]
    variables: dict[str, Quantity]  # one that is missing here is zero
    beam: Beam
    constants: Collection[str] = ()  # the variables that are no knobs, such as pi
    rbarc: bool = True  # whether an rbend's l is its chord. Otherwise it is the arc.
    notes: list[str] = field(default_factory=list)  # to warn about
    frozen: dict[str, str] = field(default_factory=dict)  # expressions, with what they once set
    warns_of_renaming: bool = True  # of a variable that shares its name with an element
    metadata: dict[str, Any] = field(default_factory=dict)  # for the line's


def chord_over_arc(angle: float) -> float:
    return math.sin(angle / 2) / (angle / 2) if angle else 1.0
