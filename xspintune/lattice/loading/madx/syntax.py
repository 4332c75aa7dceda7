"""Mistakes that MAD-X would read past, keeping a part of the statement."""

import re

from .statements import STRING, Statement

# Their arguments are free text, patterns, or lists of names.
_FREE_FORM = {"title", "print", "printf", "system", "select", "exec", "help", "show", "value"}
_OPERAND_PAIR = re.compile(r"[\w.)] [\w.]|\) ?[\w.(]|(?<![\w.])[\d.]+ ?\(")


def check_syntax(statement: Statement) -> None:
    """Raise for a lost semicolon, bracket, operator or value."""
    if statement.end != ";" or statement.command in _FREE_FORM:
        return
    code = re.sub(STRING, "", statement.text)
    if not code.isascii():
        strange = next(character for character in code if not character.isascii())
        raise statement.error(f"the character {strange!r} belongs in a comment or string only")
    for opening, closing in ("()", "{}"):
        if code.count(opening) != code.count(closing):
            raise statement.error(f"its {opening} and {closing} do not match")
    if statement.assignment:
        _check_value(statement, statement.assignment["value"])


def _check_value(statement: Statement, value: str) -> None:
    if not value:
        raise statement.error("a value is missing")
    if re.search("[=:]", value) or _OPERAND_PAIR.search(value):
        raise statement.error(f"a semicolon, comma or operator is missing in `{value}`")
