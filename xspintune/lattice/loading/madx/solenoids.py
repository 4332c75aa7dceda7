"""Keeping a solenoid's deferred strength in MAD-X, which replaces it by its value on definition.

A later modification does keep the expression. So each strength is also put into an attribute
that MAD-X inherits and twiss does not read, and ks is set to that after the definition.
"""

from .expressions import as_number
from .statements import Statement

SPARE_ATTRIBUTE = "f2"


class SolenoidStrengths:
    """Takes the statements in order."""

    def __init__(self) -> None:
        self._solenoids: set[str | None] = {"solenoid"}
        self._deferred: set[str | None] = set()
        self._waiting: list[str] = []
        self._in_sequence = False  # where a modification would place the element

    def additions(self, statement: Statement) -> tuple[str, list[str]]:
        """What to add to the statement's arguments, and the statements to run after it."""
        if statement.command in ("sequence", "endsequence"):
            self._in_sequence = statement.command == "sequence"
        arguments = self._strength(statement) if statement.command in self._solenoids else ""
        if self._in_sequence:
            return arguments, []
        due, self._waiting = self._waiting, []
        return arguments, [f"{name}, ks := {name}->{SPARE_ATTRIBUTE};" for name in due]

    def _strength(self, statement: Statement) -> str:
        name = statement.label or statement.command
        self._solenoids.add(name)
        given = {a.name: a for a in statement.arguments if as_number(a.value) != 0}
        _, sign, value = next((a for a in statement.arguments[::-1] if a.name == "ks"), ("",) * 3)
        if "ks" not in given and statement.command == "solenoid" and {"ksi", "l"} <= {*given}:
            sign, value = given["ksi"].sign, f"({given['ksi'].value})/({given['l'].value})"
        if sign == ":=" or (not sign and statement.command in self._deferred):
            self._deferred.add(name)
            if statement.label:
                self._waiting.append(statement.label)
        return f", {SPARE_ATTRIBUTE} {sign} {value}" if sign else ""
