"""Keeping a solenoid's deferred strength in MAD-X, which replaces it by its value on definition.

A later modification does keep the expression. So each strength is also put into an attribute
that MAD-X inherits and twiss does not read, and ks is set to that after the definition.
"""

from ..expressions import as_number
from .statements import Argument, Statement

SPARE_ATTRIBUTE = "f2"


class SolenoidStrengths:
    """Takes the statements in order."""

    def __init__(self) -> None:
        self._solenoids: dict[str | None, dict[str, Argument]] = {"solenoid": {}}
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
        given = {a.name: a for a in statement.arguments if a.name in ("ks", "ksi", "l")}
        known = self._solenoids[statement.command] | given
        nonzero = {name for name, argument in known.items() if as_number(argument.value) != 0}
        if statement.label and nonzero == {"ksi", "l"}:  # only a definition derives ks from ksi
            _, sign, ksi = known["ksi"]
            known["ks"] = given["ks"] = Argument("ks", sign, f"({ksi})/({known['l'].value})")
        self._solenoids[statement.label or statement.command] = known
        if statement.label and "ks" in known and known["ks"].sign == ":=":
            self._waiting.append(statement.label)
        if "ks" not in given:
            return ""
        return f", {SPARE_ATTRIBUTE} {given['ks'].sign} {given['ks'].value}"
