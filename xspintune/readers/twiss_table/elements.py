"""The element of each row.

A table has integrated strengths, and gives an rbend the length of its arc and the pole faces of a
sector bend. A dipole edge has its curvature in H1.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

from scipy.constants import speed_of_light

from ...errors import SpinError
from ..lattice_model import MONITORS, Attribute, Element, Quantity
from .columns import BENDS, STRENGTH, missing_for_rf
from .tfs import Row, Tfs

_AS_THEY_ARE = ("angle", "tilt", "e1", "e2", "h1", "h2", "hgap", "fint", "hkick", "vkick", "lrad")
_RF = ("volt", "lag", "freq", "harmon")
_OWN_STRENGTHS = {
    **dict.fromkeys(BENDS, ("k0l", "k1l", "k1sl", "k2l")),
    "quadrupole": ("k1l", "k1sl"),
    "sextupole": ("k2l", "k2sl"),
    "octupole": ("k3l", "k3sl"),
    "multipole": (),
    "solenoid": (),
}
_DEFINED = {
    *_OWN_STRENGTHS,
    *MONITORS,
    *("drift", "marker", "dipedge", "rfcavity", "crabcavity", "rcollimator", "ecollimator"),
    *("hkicker", "vkicker", "kicker", "tkicker", "srotation", "xrotation", "yrotation"),
}
_OCCURRENCE = re.compile(r":\d+$")  # as a table has it that came through cpymad
_EDGE_BY_ENDING = {"_den": True, "_dex": False}  # as makethin names them


def is_defined(row: Row) -> bool:
    """Whether a table has columns for what the row's class does to the beam."""
    return row.word("keyword") in _DEFINED


def plain_name(row: Row) -> str:
    return _OCCURRENCE.sub("", row.word("name"))


def close_the_ring(table: Tfs) -> None:
    """Make the horizontal bends add up to a turn, if only their rounding keeps them from that.
    Equal bends are rounded alike, so the errors add up, and G·γ magnifies them."""
    columns = {**dict.fromkeys(BENDS, "angle"), "multipole": "k0l"}
    cells = [(row, columns.get(row.word("keyword"), "")) for row in table.rows]
    bends = [(row, name) for row, name in cells if row.number(name) and not row.number("tilt")]
    angles = [row.number(name) for row, name in bends]
    total, doubts = math.fsum(angles), list(map(table.rounding, angles))
    if abs(excess := total - math.copysign(math.tau, total)) <= (room := sum(doubts)):
        for (row, name), angle, doubt in zip(bends, angles, doubts, strict=True):
            row.cells[name] = repr(angle - excess * doubt / room)


def elements_of(table: Tfs) -> Iterator[Element]:
    """One for each row. Rows that are alike share one, and a namesake that differs is numbered."""
    converter, is_entry = _Converter(table), False
    known: dict[str, list[Element]] = {}
    counts: Counter[str] = Counter()
    for row in table.rows:
        name, kind, attributes = plain_name(row), row.word("keyword"), converter.attributes(row)
        if not name or not kind:
            raise SpinError(f"{row.place} has an empty NAME or KEYWORD. Fill it in.")
        if kind == "dipedge":  # the table does not say which side it is, and they come in turn
            is_entry = _EDGE_BY_ENDING.get(name[-4:], not is_entry)
            attributes["entrance"] = Quantity(float(is_entry))
        counts[name] += 1
        namesakes = known.setdefault(name, [])
        alike = (e for e in namesakes if (e.kind, e.attributes) == (kind, attributes))
        if (element := next(alike, None)) is None:
            element = Element(f"{name}:{counts[name]}" if namesakes else name, kind, attributes)
            namesakes.append(element)
        yield element


class _Converter:
    def __init__(self, table: Tfs) -> None:
        self.table = table
        self._strengths = [name for name in table.columns if STRENGTH.fullmatch(name)]
        plain = (*_AS_THEY_ARE, "ksi", *(() if missing_for_rf(table) else _RF))
        self._plain = [name for name in plain if name in table.columns]

    def attributes(self, row: Row) -> dict[str, Attribute]:
        kind, length = row.word("keyword"), row.number("l")
        if length < 0 and kind != "drift":
            raise SpinError(f"{row.place}: the length L is negative. Correct it.")
        names = (name for name in (*self._plain, *self._strengths) if row.cells[name] != "0")
        numbers = {name: value for name in names if (value := row.number(name))}
        if kind in BENDS:
            self._adapt_bend(row, numbers)
        elif kind == "dipedge":
            numbers["h"] = numbers.pop("h1", 0.0)
        elif kind == "solenoid" and length:
            numbers["ks"] = numbers.pop("ksi", 0.0) / length
        elif kind == "rfcavity" and "harmon" not in row.cells and "freq" in numbers:
            numbers["harmon"] = self._harmonic(numbers["freq"])
        for name in _OWN_STRENGTHS.get(kind, ()):
            # Without a length the column has the plain strength, and the magnet does nothing.
            if (strength := numbers.pop(name, 0.0)) and length:
                numbers[name.removesuffix("l")] = strength / length
        lists = _multipoles(numbers) if kind in _OWN_STRENGTHS else {}
        quantities = {name: Quantity(value) for name, value in {"l": length, **numbers}.items()}
        return {**quantities, **lists, **_aperture(row)}

    def _adapt_bend(self, row: Row, numbers: dict[str, float]) -> None:
        angle = numbers.get("angle", 0.0)
        numbers["fintx"] = row.number("fintx", -1.0)
        if abs(numbers.get("k0l", 0.0) - angle) <= 2 * self.table.rounding(angle):
            numbers.pop("k0l", None)
        for face in ("e1", "e2") if row.word("keyword") == "rbend" else ():
            own = row.number(face, angle / 2) - angle / 2
            numbers[face] = own if abs(own) > 2 * self.table.rounding(angle) else 0.0

    def _harmonic(self, frequency: float) -> float:
        """The whole number that `frequency` stands for, if any. Its rounding would shift the
        energy of the closed orbit."""
        if not (given := self._revolution):
            return 0.0
        harmonic, (length, momentum, energy) = frequency * 1e6 / speed_of_light, given
        harmonic *= length * energy / momentum
        rounding = sum(self.table.rounding(value) / value for value in (abs(frequency), *given))
        return round(harmonic) if abs(harmonic - round(harmonic)) <= harmonic * rounding else 0.0

    @cached_property
    def _revolution(self) -> tuple[float, ...]:
        given = tuple(map(self.table.header.number, ("length", "pc", "energy")))
        return given if min(given) > 0 else ()


def _multipoles(numbers: dict[str, float]) -> dict[str, Attribute]:
    """knl and ksl, which are taken out of `numbers`."""
    lists: dict[str, list[Quantity]] = {}
    for found in filter(None, map(STRENGTH.fullmatch, list(numbers))):
        order, own = int(found[1]), lists.setdefault("ksl" if found[2] else "knl", [])
        own += [Quantity(0.0)] * (order + 1 - len(own))
        own[order] = Quantity(numbers.pop(found[0]))
    return dict(lists)


def _aperture(row: Row) -> dict[str, Attribute]:
    sizes = [Quantity(row.number(f"aper_{number}")) for number in range(1, 5)]
    if not any(size.value for size in sizes):
        return {}
    if "apertype" not in row.cells:  # so they are reported as not applied
        return {"aper_1 without apertype": sizes}
    offsets = [Quantity(row.number(f"apoff_{number}")) for number in (1, 2)]
    return {"apertype": row.word("apertype"), "aperture": sizes, "aper_offset": offsets}
