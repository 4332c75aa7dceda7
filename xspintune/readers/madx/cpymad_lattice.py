"""Taking an expanded sequence out of a running MAD-X."""

from collections import Counter
from functools import cache
from typing import Any

import numpy as np

from ..lattice_model import Attribute, Element, Gap, Lattice, Quantity
from ..reference_particle import Beam
from .beam_statements import DEFAULT_BEAM, ENERGY_KEYS, MADX_SPECIES, SPECIES_KEYS, beam_from
from .keywords import CONSTANTS
from .position_knobs import connect_gaps
from .script import Script
from .script_rewriting import PREFIX
from .solenoid_knobs import SPARE_ATTRIBUTE
from .statements import ARROW, Statement

_ALIGNMENT = ("dx", "dy", "ds", "dphi", "dtheta", "dpsi", "arex", "arey")


def extract_lattice(
    madx: Any, name: str, script: Script, beams: list[Statement], requested: Beam
) -> Lattice:
    """The sequence `name`. `beams` are the beam statements that were run."""
    sequence = madx.sequence[name]
    nodes = [node for node in sequence.expanded_elements if not _is_sequence_end(node)]
    counts = Counter(node.name for node in nodes)
    reader = _Reader(madx)
    items = [reader.item(node, repeated=counts[node.name] > 1) for node in nodes]
    parameters = madx.globals.cmdpar.items()
    variables = {n: reader.quantity(p.value, p.expr) for n, p in parameters if PREFIX not in n}
    beam = _beam(madx, name, beams, requested)
    lattice = Lattice(name, "MAD-X", items, variables, beam, CONSTANTS, bool(madx.options.rbarc))
    connect_gaps(lattice, script, reader.resolve)
    if not madx.options.thin_foc and any(_is_thin_bend(node) for node in nodes):
        lattice.notes.append(
            "The option thin_foc=false is not applied: thin bends with lrad focus in xtrack. "
            "Set lrad to zero to be without that."
        )
    return lattice


def _is_thin_bend(node: Any) -> bool:
    return node.base_name == "multipole" and node.lrad != 0 and node.knl[0] != 0


def _is_sequence_end(node: Any) -> bool:
    return node.name.endswith(("$start", "$end")) and node.base_name == "marker"


def _beam(madx: Any, name: str, statements: list[Statement], requested: Beam) -> Beam:
    """MAD-X's values of those settings that the file gave."""
    owner = name if name in madx.beams else DEFAULT_BEAM
    beam = madx.beams[owner]
    # A name that is no beam's is a macro's argument, and may stand for this sequence.
    others = set(madx.beams) - {owner}
    own = [s for s in statements if (s.argument("sequence") or DEFAULT_BEAM) not in others]
    if owner == DEFAULT_BEAM:
        own = [s for s in own if s.argument("sequence") in (None, DEFAULT_BEAM)]
    resets = [index for index, s in enumerate(own) if s.command == "resbeam"]
    own = own[resets[-1] + 1 :] if resets else own
    keys = ["bv", *(key for key in SPECIES_KEYS if any(s.argument(key) for s in own))]
    energies = [key for s in own for key in ENERGY_KEYS[::-1] if s.argument(key) is not None]
    settings = {key: beam[key] for key in (*keys, *energies[-1:])}
    # MAD-X has overwritten the mass and charge that the file gave with those of the name.
    if beam.particle in MADX_SPECIES and not requested.species:
        last = next((s for s in reversed(own) if s.argument("particle")), None)
        stated = {key: last.argument(key) for key in ("mass", "charge")} if last else {}
        settings |= {key: madx.eval(text) for key, text in stated.items() if text}
    if requested.species and "mass" in settings:
        settings["charge"] = beam.charge
    return beam_from(settings, requested)


class _Reader:
    def __init__(self, madx: Any) -> None:
        self._madx = madx
        # Each question to MAD-X's process is slow.
        self._arrow = cache(self._behind)
        self._defaults = cache(lambda kind: madx.base_types[kind].cmdpar)
        self._first: dict[str, Element] = {}
        self._seen: Counter[str] = Counter()  # MAD-X's count restarts in a repeated subsequence

    def item(self, node: Any, repeated: bool) -> Element | Gap:
        if node.occ_cnt == 0 and node.base_name == "drift":  # MAD-X's filling of a gap
            return Gap(float(node.length))
        element = Element(node.name, node.base_name, self._read_attributes(node))
        self._seen[node.name] += 1
        first = self._first.setdefault(node.name, element)
        errors = _errors(node)
        if element == first and not errors:
            return first
        # Errors belong to one occurrence, which then cannot share the element with the others.
        # Nor can a namesake: makethin leaves a marker with the name of a magnet that may remain.
        name = f"{node.name}:{self._seen[node.name]}" if repeated else node.name
        return Element(name, node.base_name, element.attributes | errors)

    def quantity(self, value: float, expression: str | None) -> Quantity:
        return Quantity(float(value), self.resolve(expression) if expression else None)

    def resolve(self, expression: str) -> str:
        return ARROW.sub(lambda match: self._arrow(match[0], match[1], match[2]), expression)

    def _behind(self, text: str, owner: str, attribute: str) -> str:
        """The expression behind ``element->attribute``, so that it follows the same knobs."""
        value = self._madx.eval(text)
        parameter = None
        if owner in self._madx.sequence and attribute == "l":  # the place of its last marker
            parameter = self._madx.sequence[owner].elements[-1].cmdpar["at"]
        elif owner in self._madx.elements:
            parameter = self._madx.elements[owner].cmdpar.get(attribute)
        expression = None if parameter is None else parameter.expr
        if isinstance(expression, str) and self._madx.eval(expression) == value:
            return f"({self.resolve(expression)})"
        return f"({value!r})"

    def _read_attributes(self, node: Any) -> dict[str, Attribute]:
        defaults = self._defaults(node.base_name)
        attributes: dict[str, Attribute] = {}
        for name, parameter in node.cmdpar.items():
            value, expression = parameter.value, parameter.expr
            deferred = any(expression) if isinstance(expression, list) else expression
            stated = name == "entrance" and parameter.inform
            is_place = name in ("at", "from")  # of this occurrence, and no part of the element
            is_default = name in defaults and value == defaults[name].value
            if is_place or (is_default and not deferred and not stated):
                continue
            if isinstance(value, list):
                attributes[name] = list(map(self.quantity, value, expression))
            else:
                is_word = isinstance(value, str)
                attributes[name] = value if is_word else self.quantity(value, expression)
        if node.base_name == "solenoid":
            attributes.pop(SPARE_ATTRIBUTE, None)
        return attributes


def _errors(node: Any) -> dict[str, Attribute]:
    """What ``ealign``, ``efcomp`` and ``correct`` have put on this occurrence."""
    numbers = {f"correct {name}": getattr(node, name) for name in ("chkick", "cvkick")}
    if node.align_errors is not None:
        numbers |= {f"ealign {name}": getattr(node.align_errors, name) for name in _ALIGNMENT}
    errors: dict[str, Attribute] = {n: Quantity(value) for n, value in numbers.items() if value}
    for group, names in ((node.field_errors, ("dkn", "dks")), (node.phase_errors, ("dpn", "dps"))):
        for name in names if group is not None else ():
            values = np.trim_zeros(np.array(getattr(group, name)), "b")
            if values.size:
                errors[f"efcomp {name}"] = [Quantity(float(value)) for value in values]
    return errors
