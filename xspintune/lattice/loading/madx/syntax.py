"""Mistakes that MAD-X would read past, keeping a part of the statement."""

import re
from collections.abc import Iterator

from .keywords import ATTRIBUTES, DISPLAY_COMMANDS, STOP_COMMANDS, WORDS
from .statements import NAME, STRING, Statement

# Their arguments are free text, patterns, or lists of names.
_FREE_FORM = {"title", "print", "printf", "system", "select", "exec", "help", "show", "value"}
# MAD-X never sees these as they stand, so it cannot object to a statement that they swallow.
_NEVER_RUN = {*DISPLAY_COMMANDS, *STOP_COMMANDS, "call", "return", "assign", "system"}
_NUMERIC = {"at", "energy", "pc", "gamma", "mass", "dkn", "dks"}.union(*ATTRIBUTES.values()) - WORDS
_GAP = re.compile(r"[-+*/^] ?(?:$|[,)}/^])|(?:^|[-+/^({,]) ?[*/^,]")
_STRAY = re.compile(r"[\\#@?~|`]|(?<![\w.$%])\d[\d.]*(?![\d.]|[ed][+-]?\d)[a-z_]\w*")
_OPERAND_PAIR = re.compile(r"[\w.)}] [\w.]|\) ?[\w.(]|(?<![\w.])[\d.]+ ?\(")


def check_syntax(statement: Statement) -> None:
    """Raise for a lost semicolon, bracket, operator or value."""
    if statement.runs_on and statement.command in _NEVER_RUN:
        raise statement.error("a semicolon is missing at the end of a line")
    if statement.end != ";" or statement.command in _FREE_FORM:
        return
    code = re.sub(STRING, "", statement.text)
    if not code.isascii():
        strange = next(character for character in code if not character.isascii())
        raise statement.error(f"the character {strange!r} belongs in a comment or string only")
    for opening, closing in ("()", "{}"):
        if code.count(opening) != code.count(closing):
            raise statement.error(f"its {opening} and {closing} do not match")
    for value in _values(statement):
        _check_value(statement, value)


def check_signs(statement: Statement) -> None:
    """Raise for ``a - -b`` and its like, of which MAD-X makes zero without a word."""
    for value in _values(statement):
        if re.search(r"[-+*/^] ?[-+]", value):
            raise statement.error(f"MAD-X needs parentheses around the signed term in `{value}`")


def _values(statement: Statement) -> Iterator[str]:
    """The statement's arithmetic expressions."""
    if statement.assignment:
        yield statement.assignment["value"]
    elif statement.end == ";" and statement.command not in _FREE_FORM:
        for name, sign, value in statement.arguments:
            if sign and name in _NUMERIC:
                # The comma before the next attribute may be left out.
                yield re.split(rf" {NAME} ?:?=", value)[0]


def _check_value(statement: Statement, value: str) -> None:
    if not value or _GAP.search(value):
        raise statement.error("a value is missing")
    if re.search("[=:]", value) or _OPERAND_PAIR.search(value):
        raise statement.error(f"a semicolon, comma or operator is missing in `{value}`")
    stray = _STRAY.search(re.sub(r"tab\w+ ?\([^()]*\)", "", value))  # a table's rows have any name
    if stray:
        raise statement.error(f"`{stray[0]}` is no number, name or operator")
