"""What can be told about MAD-X commands without running them."""

import re
from collections.abc import Collection

from ..choice import choose_line
from .keywords import DISPLAY_COMMANDS
from .script import flattened
from .statements import NAME, Statement

# These fill tables and files, which matter only to statements that need MAD-X anyway.
_REPORTS = {"twiss", "survey", "select", "set", "beta0", "savebeta", "print", "printf", "assign"}
_EDITS = ("seqedit", "makethin")


def changes_nothing(statement: Statement) -> bool:
    if statement.label and statement.command != "beta0":
        return False
    tapers = statement.argument("tapering") is not None
    return statement.command in DISPLAY_COMMANDS | _REPORTS and not tapers


def defined_lines(script: list[Statement]) -> list[str]:
    """The names of the lines and sequences that the script defines."""
    definitions = (s for s in flattened(script) if s.command in ("line", "sequence"))
    return list(dict.fromkeys(s.label for s in definitions if s.label))


def edited_lines(script: list[Statement]) -> set[str | None]:
    """The lines and sequences that MAD-X may have rearranged since their definition."""
    defined: set[str | None] = {*defined_lines(script)}
    edits = (s for s in flattened(script) if s.command in _EDITS and not s.label)
    edited = {s.argument("sequence") for s in edits}
    # A name that is no sequence's is a macro's argument, and may stand for any.
    return edited if edited <= defined else defined


def choose_sequence(
    script: list[Statement], wanted: str | None, names: Collection[str], likely: Collection[str]
) -> str:
    """The name in MAD-X's lower case. Messages have the names as the script spells them."""
    definitions = (s for s in flattened(script) if s.command in ("line", "sequence"))
    spelled = {s.label: s.spelled[: len(s.label)] for s in definitions if s.label}
    names, likely = ([spelled.get(name, name) for name in group] for group in (names, likely))
    return choose_line(wanted, names, likely).lower()


def line_members(line: Statement) -> list[str]:
    return re.findall(NAME, line.rest)


def outermost_lines(script: list[Statement]) -> list[str]:
    """The lines and sequences that are not part of another."""
    members: set[str | None] = set()
    for statement in flattened(script):
        if statement.command == "line":
            members.update(line_members(statement))
        elif statement.argument("at") is not None:
            members.update((statement.command, statement.argument("element")))
    return [name for name in defined_lines(script) if name not in members]
