"""The reader for files that only define variables, elements, lines, sequences and a beam.

It works without MAD-X, and refuses everything that it does not know to mean the same there.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..expressions import NAME
from ..lattice_model import Attribute, Element, Gap, Lattice
from ..limits import Limits
from ..positions import path_length, with_gaps
from ..reference_particle import Beam
from . import keywords
from .beam_statements import DEFAULT_BEAM, ENERGY_KEYS, SPECIES_KEYS, beam_from
from .keywords import ARRAYS, ATTRIBUTES, CONSTANTS, FLAGS, WORDS
from .line_expansion import REFERENCE_POINTS, expand_line, with_origins
from .line_sizes import require_small
from .position_knobs import connect_gaps
from .script import Script, changes_nothing, flattened, missing_file
from .statements import Argument, Statement, split_at_commas, unquoted
from .variables import Value, Variables

_BEAM_NUMBERS = {*ENERGY_KEYS, "mass", "charge", "bv"}
_Element = tuple[str, dict[str, Any]]  # its kind, and attributes that are evaluated at the end


class NeedsMadx(Exception):
    """The input has something that only MAD-X can read, or find the mistake in."""


class _Sequence(NamedTuple):
    length: Value
    refer: float
    places: dict[Statement, Value]  # with their `at`


def read_directly(script: Script, sequence: str | None, requested: Beam, limits: Limits) -> Lattice:
    reader = _Reader()
    for call in script.calls:
        for statement in flattened([call]):
            if statement.command in keywords.STOP_COMMANDS:
                break
            if statement.command == "call" and statement.called is None:
                raise missing_file(statement)
            try:
                reader.read(statement)
            except ValueError as error:
                raise NeedsMadx(f"Cannot read {statement}: {error}") from error
    if reader.open_sequence is not None:
        raise reader.open_sequence.error("this sequence has no endsequence")
    name = script.choose(sequence, [*reader.lines, *reader.sequences], reader.used)
    require_small(script, limits, only=name)
    try:
        lattice = reader.lattice(name, requested)
    except (ValueError, RecursionError) as error:
        raise NeedsMadx(f"Cannot build the sequence {name}: {error}") from error
    connect_gaps(lattice, script)
    return lattice


class _Reader:
    """Takes statements in order. Raises ValueError for those that it cannot take."""

    def __init__(self) -> None:
        self.variables = Variables()
        self.elements: dict[str, _Element] = {}
        self.lines: dict[str, str] = {}
        self.sequences: dict[str, _Sequence] = {}
        self.beams: dict[str, dict[str, Any]] = {}
        self.open_sequence: Statement | None = None
        self.used: str | None = None
        self.notes: list[str] = []

    def read(self, statement: Statement) -> None:
        command = statement.command
        if command in ("call", "return"):  # the script has followed them
            return
        if statement.text.startswith("#") and statement.end == ";":
            self.notes.append(
                f"{statement} is skipped up to its semicolon, as in MAD-X. A comment starts with !."
            )
            return
        if statement.doubt:
            raise ValueError(statement.doubt)
        if statement.end != ";":
            raise ValueError("it is a condition, a loop or a macro")
        if statement.runs_on and not statement.assignment:
            raise ValueError("a line of it ends without a comma or semicolon")
        if statement.assignment:
            self._assign(statement.assignment)
        elif self.open_sequence is not None:
            self._read_in_sequence(statement, self.sequences[self.open_sequence.name])
        elif changes_nothing(statement):
            pass
        elif statement.label:
            self._define(statement.label, statement)
        elif command in self.elements:
            self.elements[command] = self._changed(command, statement)
        elif command == "beam":
            self._beam(statement)
        elif command == "use":
            self._use(statement)
        elif command != "option" or not _only(statement, keywords.DISPLAY_OPTIONS):
            raise ValueError("it is not a definition, and may change the lattice")

    def lattice(self, name: str, requested: Beam) -> Lattice:
        elements = {label: self._element(label) for label in self.elements}
        items: list[Element | Gap]
        if name in self.sequences:
            sequence = self.sequences[name]
            entries = list(self._entries(sequence, elements))
            items = list(with_gaps(entries, self.variables.number(sequence.length)))
        else:
            members = expand_line(self.lines[name], self.lines)
            if unknown := [member for member in members if member not in elements]:
                raise ValueError(f"its member {unknown[0]} is not a defined element or line")
            items = [elements[member] for member in members]
        beam = beam_from(self.beams.get(name, self.beams.get(DEFAULT_BEAM, {})), requested)
        variables = self.variables.quantities()
        return Lattice(name, "MAD-X", items, variables, beam, CONSTANTS, notes=self.notes)

    def _entries(
        self, sequence: _Sequence, elements: dict[str, Element]
    ) -> Iterator[tuple[Element, float]]:
        for place, origin in with_origins(sequence.places):
            at = self.variables.number(sequence.places[place])
            if origin:
                to_centre = (0.5 - sequence.refer) * path_length(elements[origin.name]).value
                at += self.variables.number(sequence.places[origin]) + to_centre
            element = elements[place.name]
            yield element, at - sequence.refer * path_length(element).value

    def _assign(self, assignment: re.Match[str]) -> None:
        qualifiers = set(assignment["qualifiers"].split())
        if qualifiers - {"const", "real"} or ("const" in qualifiers and assignment["sign"] != "="):
            raise ValueError("it declares a special kind of variable")
        value = self.variables.read(assignment["sign"], assignment["value"])
        self.variables.assign(assignment["name"], value, "const" in qualifiers)

    def _define(self, label: str, statement: Statement, skip: tuple[str, ...] = ()) -> None:
        if any(label in known for known in (self.elements, self.lines, self.sequences, ATTRIBUTES)):
            raise ValueError(f"it defines {label} again")
        if re.match(rf"{NAME} ?\(", statement.text):
            raise ValueError("it has formal arguments")
        parent = str(statement.command)
        if parent == "line":
            self.lines[label] = statement.rest.removeprefix("=").strip()
        elif parent == "sequence":
            self._begin_sequence(label, statement)
        elif parent in ATTRIBUTES or parent in self.elements:
            self.elements[label] = self._changed(parent, statement, skip)
        else:
            raise ValueError(f"{parent} is not a plain element class")

    def _begin_sequence(self, label: str, statement: Statement) -> None:
        refer = statement.argument("refer") or "centre"
        length = self._number(statement, "l")
        if refer not in REFERENCE_POINTS or not _only(statement, {"l", "refer"}):
            raise ValueError("it has more than a plain l and refer")
        self.sequences[label] = _Sequence(length, REFERENCE_POINTS[refer], {})
        self.open_sequence = statement

    def _read_in_sequence(self, statement: Statement, sequence: _Sequence) -> None:
        if statement.text == "endsequence":
            self.open_sequence = None
            return
        name = statement.name
        if name != statement.command:
            self._define(name, statement, skip=("at", "from"))
        elif not _only(statement, {"at", "from"}):
            raise ValueError("it sets attributes while it places an element")
        if name not in self.elements:
            raise ValueError(f"{name} is not a defined element")
        sequence.places[statement] = self._number(statement, "at")

    def _beam(self, statement: Statement) -> None:
        if not _only(statement, {*_BEAM_NUMBERS, *keywords.INERT_IN_BEAM, "particle", "sequence"}):
            raise ValueError("it has an unusual attribute")
        given: dict[str, Any] = {
            name: self.variables.read("=", value) if name in _BEAM_NUMBERS else unquoted(value)
            for name, _, value in statement.arguments
        }
        settings = self.beams.setdefault(given.get("sequence", DEFAULT_BEAM), {})
        for key in ENERGY_KEYS if given.keys() & ENERGY_KEYS else ():
            settings.pop(key, None)
        changes = [key for key in SPECIES_KEYS if key in given and given[key] != settings.get(key)]
        if changes and settings.keys() & {*SPECIES_KEYS, *ENERGY_KEYS}:
            raise ValueError("it changes the particle of an earlier beam")
        settings.update(given)

    def _use(self, statement: Statement) -> None:
        self.used = statement.argument("sequence", "period")
        if not _only(statement, {"sequence", "period"}):
            raise ValueError("it has more than a sequence's name")
        if self.used not in self.lines and self.used not in self.sequences:
            raise ValueError(f"{self.used} is not a defined sequence or line")

    def _number(self, statement: Statement, name: str) -> Value:
        if argument := statement.last_argument(name):
            return self.variables.read(argument.sign, argument.value)
        raise ValueError(f"it has no {name}")

    def _changed(self, parent: str, statement: Statement, skip: tuple[str, ...] = ()) -> _Element:
        """The class or element `parent`, with the statement's attributes."""
        kind, inherited = self.elements.get(parent, (parent, {}))
        values = dict(inherited)
        for argument in statement.arguments:
            name = argument.name.removeprefix("-")
            if name in ATTRIBUTES[kind]:
                values[name] = self._value(name, argument)
                if name in ARRAYS:  # a shorter array replaces only the start of a longer one
                    values[name] += inherited.get(name, [])[len(values[name]) :]
            elif name not in skip:
                raise ValueError(f"{name} is not a plain attribute of a {kind}")
        return kind, values

    def _value(self, name: str, argument: Argument) -> Value | list[Value]:
        _, sign, text = argument
        if name in FLAGS and text in ("", "true", "false"):
            return float(text != "false" and not argument.name.startswith("-"))
        if name in FLAGS or not text or argument.name != name:
            raise ValueError(f"{name} has no plain value")
        if name in WORDS:
            return unquoted(text)
        if name in ARRAYS:
            parts = split_at_commas(text.removeprefix("{").removesuffix("}"))
            return [self.variables.read(sign, part.strip()) for part in parts]
        return self.variables.read(sign, text)

    def _element(self, name: str) -> Element:
        kind, values = self.elements[name]
        attributes: dict[str, Attribute] = {}
        for key, value in values.items():
            if key in ARRAYS:
                attributes[key] = [self.variables.quantity(item) for item in value]
            else:
                attributes[key] = value if key in WORDS else self.variables.quantity(value)
        return Element(name, kind, attributes)


def _only(statement: Statement, names: set[str]) -> bool:
    return all(argument.name.removeprefix("-") in names for argument in statement.arguments)
