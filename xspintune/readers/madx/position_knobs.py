"""How the gaps of a sequence depend on knobs, through its positions and its elements' lengths.

Both readers give the gaps' lengths. MAD-X does not tell the expressions of its positions, so
for both these come from the script.
"""

from collections import Counter
from collections.abc import Callable, Iterator

from ..expressions import variable_names
from ..lattice_model import Element, Gap, Lattice
from ..positions import Terms, path_length, weighted_sum, with_moving_gaps
from .keywords import CONSTANTS
from .line_expansion import REFERENCE_POINTS, UnknownPosition, with_origins
from .script import Script, line_members
from .statements import Statement


def connect_gaps(lattice: Lattice, script: Script, resolve: Callable[[str], str] = str) -> None:
    """Give the gaps their terms, or else list what the positions depend on as frozen.

    `resolve` replaces each ``a->b`` in an expression.
    """
    positions = _Positions(lattice, script, resolve)
    try:
        lattice.items = positions.items()
    except UnknownPosition:
        lattice.frozen |= dict.fromkeys(positions.all_expressions(), "the position of an element")


class _Positions:
    def __init__(self, lattice: Lattice, script: Script, resolve: Callable[[str], str]) -> None:
        self._lattice, self._script, self._resolve = lattice, script, resolve
        # Without the number that an occurrence with errors has.
        named = [(e.name.partition(":")[0], e) for e in lattice.items if isinstance(e, Element)]
        self._names, self._elements = [name for name, _ in named], dict(named)
        self._definitions = Counter(s.name for s in script.definitions if s.command == "sequence")
        self._sequences = dict(_sequences(script.statements))
        self._edited = script.edited_lines()

    def items(self) -> list[Element | Gap]:
        name, items = self._lattice.name, self._lattice.items
        if name not in self._definitions and name in self._script.line_names:
            lines = (s for s in self._script.definitions if s.command == "line")
            members = {member for line in lines for member in line_members(line)}
            if name in self._edited or members & {*self._definitions}:
                raise UnknownPosition
            return items
        entries = list(self._entries(name))
        if [member for member, _ in entries] != self._names:
            raise UnknownPosition
        starts = [*(start for _, start in entries), self._length(name)]
        ends = [{}, *(weighted_sum((1, start), (1, self._length(n))) for n, start in entries)]
        moves = (
            weighted_sum((1, start), (-1, end)) for start, end in zip(starts, ends, strict=True)
        )
        return list(with_moving_gaps(items, moves))

    def all_expressions(self) -> Iterator[str]:
        for name in self._elements:
            yield from self._length(name)
        # Slicing leaves no trace of the thick elements, whose lengths have placed the slices.
        rbends = {"rbend"}
        for statement in self._script.statements:
            for key in ("at", "by", "to", "l"):
                yield from self._terms(statement, key)
            if statement.command in rbends and self._lattice.rbarc:
                rbends.add(statement.name)
                yield from self._terms(statement, "angle")

    def _entries(self, name: str) -> Iterator[tuple[str, Terms]]:
        """Each element of the sequence, with the place where it begins."""
        if name not in self._sequences or self._definitions[name] > 1 or name in self._edited:
            raise UnknownPosition
        head, *places = self._sequences[name]
        refer = REFERENCE_POINTS.get(head.argument("refer") or "centre")
        if refer is None or any(head.argument(key) for key in ("refpos", "add_pass")):
            raise UnknownPosition
        for place, origin in with_origins(places):
            from_sequence = origin and origin.name in self._definitions
            if place.depth > 0 or place.argument("at") is None or from_sequence:
                raise UnknownPosition
            entry = weighted_sum((1, self._terms(place, "at")), (-refer, self._length(place.name)))
            if origin:
                at, length = self._terms(origin, "at"), self._length(origin.name)
                entry = weighted_sum((1, entry), (1, at), (0.5 - refer, length))
            is_sequence = place.name in self._definitions
            for member, terms in self._entries(place.name) if is_sequence else [(place.name, {})]:
                yield member, weighted_sum((1, entry), (1, terms))

    def _length(self, name: str) -> Terms:
        if name in self._elements:
            return _single(path_length(self._elements[name], self._lattice.rbarc).expression or "")
        return self._terms(self._sequences[name][0], "l") if name in self._sequences else {}

    def _terms(self, statement: Statement, key: str) -> Terms:
        given = None if statement.assignment else statement.last_argument(key)
        return _single(self._resolve(given.value)) if given and given.sign == ":=" else {}


def _sequences(statements: list[Statement]) -> Iterator[tuple[str, list[Statement]]]:
    """The head of each sequence, followed by the statements that place something in it."""
    body: list[Statement] = []
    for statement in statements:
        if statement.command == "sequence":
            body = [statement] if statement.depth == 0 else []
        elif body and statement.command == "endsequence":
            yield body[0].name, body
            body = []
        elif body and not statement.assignment and statement.command not in ("call", "return"):
            body.append(statement)


def _single(expression: str) -> Terms:
    return {expression: 1.0} if variable_names(expression) - CONSTANTS.keys() else {}
