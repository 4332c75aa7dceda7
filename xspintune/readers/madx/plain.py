"""The reader for files that only define variables, elements, lines, sequences and a beam.

It works without MAD-X, and refuses everything that it does not know to mean the same there.
"""

import re
from collections.abc import Iterator
from typing import Any

from ..limits import Limits
from ..reference import Beam
from .beams import DEFAULT_BEAM, ENERGY_KEYS, SPECIES_KEYS, beam_from
from .commands import changes_nothing, choose_sequence, outermost_lines
from .keywords import (
    ARRAYS,
    ATTRIBUTES,
    DISPLAY_OPTIONS,
    FLAGS,
    INERT_IN_BEAM,
    STOP_COMMANDS,
    WORDS,
)
from .layout import REFERENCE_POINTS, Place, Sequence, expand_line, expand_sequence
from .model import Attribute, Element, Gap, Lattice
from .positions import connect_gaps
from .script import missing_file
from .sizes import require_small
from .statements import NAME, Argument, Statement, split_at_commas, unquoted
from .variables import Value, Variables

_BEAM_NUMBERS = {*ENERGY_KEYS, "mass", "charge", "bv"}


class NeedsMadx(Exception):
    """The input has something that only MAD-X can read, or find the mistake in."""


def read_plain(
    script: list[Statement], sequence: str | None, requested: Beam, limits: Limits
) -> Lattice:
    reader = _Reader()
    for call in script:
        for statement in _executed(call.called or []):
            if statement.command in STOP_COMMANDS:
                break
            try:
                reader.read(statement)
            except ValueError as error:
                raise NeedsMadx(f"Cannot read {statement}: {error}") from error
    if reader.open_sequence is not None:
        raise reader.open_sequence.error("this sequence has no endsequence")
    likely = [reader.used] if reader.used else outermost_lines(script)
    name = choose_sequence(script, sequence, [*reader.lines, *reader.sequences], likely)
    require_small(script, limits, only=name)
    try:
        lattice = reader.lattice(name, requested)
    except (ValueError, RecursionError) as error:
        raise NeedsMadx(f"Cannot build the sequence {name}: {error}") from error
    connect_gaps(lattice, script)
    return lattice


def _executed(statements: list[Statement]) -> Iterator[Statement]:
    for statement in statements:
        if statement.command == "call":
            if statement.called is None:
                raise missing_file(statement)
            yield from _executed(statement.called)
        elif statement.command != "return":
            yield statement


class _Reader:
    """Takes statements in order. Raises ValueError for those that it cannot take."""

    def __init__(self) -> None:
        self.variables = Variables()
        self.elements: dict[str, tuple[str, dict[str, Any]]] = {}
        self.lines: dict[str, str] = {}
        self.sequences: dict[str, Sequence] = {}
        self.beams: dict[str, dict[str, Any]] = {}
        self.open_sequence: Statement | None = None
        self.used: str | None = None
        self.notes: list[str] = []

    def read(self, statement: Statement) -> None:
        command = statement.command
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
            self._read_in_sequence(statement, self.sequences[str(self.open_sequence.label)])
        elif changes_nothing(statement):
            pass
        elif statement.label:
            self._define(statement.label, statement)
        elif command in self.elements:
            kind, values = self.elements[command]
            self.elements[command] = kind, _changed(values, self._attributes(kind, statement))
        elif command == "beam":
            self._beam(statement)
        elif command == "use":
            self._use(statement)
        elif command != "option" or not _only(statement, DISPLAY_OPTIONS):
            raise ValueError("it is not a definition, and may change the lattice")

    def lattice(self, name: str, requested: Beam) -> Lattice:
        elements = {label: self._element(label) for label in self.elements}
        items: list[Element | Gap]
        if name in self.sequences:
            items = list(expand_sequence(self.sequences[name], elements, self.variables))
        else:
            members = expand_line(self.lines[name], self.lines)
            if unknown := [member for member in members if member not in elements]:
                raise ValueError(f"its member {unknown[0]} is not a defined element or line")
            items = [elements[member] for member in members]
        beam = beam_from(self.beams.get(name, self.beams.get(DEFAULT_BEAM, {})), requested)
        return Lattice(name, items, self.variables.quantities(), beam, notes=self.notes)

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
            kind, inherited = self.elements.get(parent, (parent, {}))
            self.elements[label] = (
                kind,
                _changed(inherited, self._attributes(kind, statement, skip)),
            )
        else:
            raise ValueError(f"{parent} is not a plain element class")

    def _begin_sequence(self, label: str, statement: Statement) -> None:
        refer = statement.argument("refer") or "centre"
        length = self._number(statement, "l")
        if refer not in REFERENCE_POINTS or not _only(statement, {"l", "refer"}):
            raise ValueError("it has more than a plain l and refer")
        self.sequences[label] = Sequence(length, refer)
        self.open_sequence = statement

    def _read_in_sequence(self, statement: Statement, sequence: Sequence) -> None:
        if statement.text == "endsequence":
            self.open_sequence = None
            return
        name = statement.label or str(statement.command)
        if name != statement.command:
            self._define(name, statement, skip=("at", "from"))
        elif not _only(statement, {"at", "from"}):
            raise ValueError("it sets attributes while it places an element")
        if name not in self.elements:
            raise ValueError(f"{name} is not a defined element")
        at = self._number(statement, "at")
        sequence.places.append(Place(name, at, statement.argument("from")))

    def _beam(self, statement: Statement) -> None:
        if not _only(statement, {*_BEAM_NUMBERS, *INERT_IN_BEAM, "particle", "sequence"}):
            raise ValueError("it has an unusual attribute")
        given: dict[str, Any] = {
            name: self.variables.read("=", value) if name in _BEAM_NUMBERS else unquoted(value)
            for name, _, value in statement.arguments
        }
        settings = self.beams.setdefault(given.get("sequence", DEFAULT_BEAM), {})
        if given.keys() & ENERGY_KEYS:
            for key in ENERGY_KEYS:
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
        for argument in reversed(statement.arguments):
            if argument.name == name:
                return self.variables.read(argument.sign, argument.value)
        raise ValueError(f"it has no {name}")

    def _attributes(
        self, kind: str, statement: Statement, skip: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        attributes = {}
        for argument in statement.arguments:
            name = argument.name.removeprefix("-")
            if name in ATTRIBUTES[kind]:
                attributes[name] = self._value(name, argument)
            elif name not in skip:
                raise ValueError(f"{name} is not a plain attribute of a {kind}")
        return attributes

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


def _changed(values: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """In MAD-X, a shorter array replaces only the start of a longer one."""
    tails = {key: given[key] + values.get(key, [])[len(given[key]) :] for key in ARRAYS & {*given}}
    return values | given | tails


def _only(statement: Statement, names: set[str]) -> bool:
    return all(argument.name.removeprefix("-") in names for argument in statement.arguments)
