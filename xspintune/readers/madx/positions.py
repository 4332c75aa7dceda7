"""How the gaps of a sequence depend on knobs, through its positions and its elements' lengths.

Both readers give the gaps' lengths. MAD-X does not tell the expressions of its positions, so
for both these come from the script.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from .commands import edited_lines, line_members
from .expressions import CONSTANTS, variable_names
from .layout import REFERENCE_POINTS
from .model import Element, Gap, Lattice, Quantity
from .script import flattened
from .statements import Statement

Terms = dict[str, float]  # a sum of deferred expressions, each with its factor


class _CannotFollow(Exception):
    """The script does not show where MAD-X has put the elements."""


def connect_gaps(
    lattice: Lattice, script: list[Statement], resolve: Callable[[str], str] = str
) -> None:
    """Give the gaps their terms, or else list what the positions depend on as frozen.

    `resolve` replaces each ``a->b`` in an expression.
    """
    layout = _Layout(lattice, script, resolve)
    try:
        lattice.items = layout.items()
    except _CannotFollow:
        lattice.frozen |= dict.fromkeys(layout.all_expressions(), "the position of an element")


class _Layout:
    def __init__(
        self, lattice: Lattice, script: list[Statement], resolve: Callable[[str], str]
    ) -> None:
        statements = list(flattened(script))
        self._lattice, self._statements, self._resolve = lattice, statements, resolve
        self._elements = {_defined_name(e): e for e in lattice.items if isinstance(e, Element)}
        self._definitions = Counter(s.label for s in statements if s.command == "sequence")
        self._sequences = dict(_sequences(statements))
        self._edited = edited_lines(script)

    def items(self) -> list[Element | Gap]:
        name, items = self._lattice.name, self._lattice.items
        lines = [s for s in self._statements if s.command == "line" and s.label]
        if name not in self._definitions and any(line.label == name for line in lines):
            members = {member for line in lines for member in line_members(line)}
            if name in self._edited or members & {*self._definitions}:
                raise _CannotFollow
            return items
        entries = list(self._entries(name))
        elements = [item for item in items if isinstance(item, Element)]
        if [member for member, _ in entries] != [_defined_name(e) for e in elements]:
            raise _CannotFollow
        starts = [*(entry for _, entry in entries), self._length(name)]
        return list(self._with_terms(iter(starts)))

    def all_expressions(self) -> Iterator[str]:
        for name in self._elements:
            yield from self._length(name)
        # Slicing leaves no trace of the thick elements, whose lengths have placed the slices.
        rbends: set[str | None] = {"rbend"}
        for statement in self._statements:
            for key in ("at", "by", "to", "l"):
                yield from self._terms(statement, key)
            if statement.command in rbends and self._lattice.rbarc:
                rbends.add(statement.label or statement.command)
                yield from self._terms(statement, "angle")

    def _with_terms(self, starts: Iterator[Terms]) -> Iterator[Element | Gap]:
        gap = Gap(0.0)
        reached: Terms = {}
        for item in [*self._lattice.items, None]:
            if isinstance(item, Gap):
                gap = Gap(gap.length + item.length)
                continue
            start = next(starts)
            terms = _sum((1, start), (-1, reached))
            if gap.length or terms:
                yield replace(gap, terms=tuple(terms.items()))
            if item is not None:
                yield item
                gap, reached = Gap(0.0), _sum((1, start), (1, self._length(_defined_name(item))))

    def _entries(self, name: str) -> Iterator[tuple[str, Terms]]:
        """Each element of the sequence, with the place where it begins."""
        if name not in self._sequences or self._definitions[name] > 1 or name in self._edited:
            raise _CannotFollow
        head, *places = self._sequences[name]
        refer = REFERENCE_POINTS.get(head.argument("refer") or "centre")
        if refer is None or any(head.argument(key) for key in ("refpos", "add_pass")):
            raise _CannotFollow
        by_name = defaultdict(list)
        for place in places:
            by_name[place.label or place.command].append(place)
        for place in places:
            member = str(place.label or place.command)
            if place.depth > 0 or place.argument("at") is None:
                raise _CannotFollow
            entry = _sum((1, self._terms(place, "at")), (-refer, self._length(member)))
            if origin := place.argument("from"):
                origins = by_name[origin]
                if len(origins) != 1 or origins[0].argument("from") or origin in self._definitions:
                    raise _CannotFollow
                at = self._terms(origins[0], "at")
                entry = _sum((1, entry), (1, at), (0.5 - refer, self._length(origin)))
            inner = self._entries(member) if member in self._definitions else [(member, {})]
            yield from ((element, _sum((1, entry), (1, terms))) for element, terms in inner)

    def _length(self, name: str) -> Terms:
        if name not in self._elements:
            return self._terms(self._sequences[name][0], "l") if name in self._sequences else {}
        element = self._elements[name]
        length, angle = (_text(element, key) for key in ("l", "angle"))
        if element.kind == "rbend" and self._lattice.rbarc:
            length = f"({length})/sinc(({angle})/2)"
        return {} if element.kind == "multipole" else _single(length)

    def _terms(self, statement: Statement, key: str) -> Terms:
        given = [a for a in statement.arguments if a.name == key and not statement.assignment]
        return _single(self._resolve(given[-1].value)) if given and given[-1].sign == ":=" else {}


def _sequences(statements: list[Statement]) -> Iterator[tuple[str, list[Statement]]]:
    """The head of each sequence, followed by the statements that place something in it."""
    body: list[Statement] = []
    for statement in statements:
        if statement.command == "sequence":
            body = [statement] if statement.depth == 0 else []
        elif body and statement.command == "endsequence":
            yield str(body[0].label), body
            body = []
        elif body and not statement.assignment and statement.command not in ("call", "return"):
            body.append(statement)


def _defined_name(element: Element) -> str:
    return element.name.partition(":")[0]


def _text(element: Element, key: str) -> str:
    quantity = element.attributes.get(key)
    return (quantity.expression or repr(quantity.value)) if isinstance(quantity, Quantity) else "0"


def _single(expression: str) -> Terms:
    return {expression: 1.0} if {*variable_names(expression)} - {*CONSTANTS} else {}


def _sum(*parts: tuple[float, Terms]) -> Terms:
    total: Terms = defaultdict(float)
    for factor, terms in parts:
        for expression, own in terms.items():
            total[expression] += factor * own
    return {expression: factor for expression, factor in total.items() if factor}
