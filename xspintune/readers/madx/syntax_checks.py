"""Mistakes that MAD-X would read past, keeping a part of the statement."""

import re
from collections.abc import Iterator

from ..expressions import NAME, TABLE_ACCESS
from .keywords import ATTRIBUTES, DISPLAY_COMMANDS, STOP_COMMANDS, WORDS
from .statements import STRING, Statement

# Their arguments are free text, patterns, or lists of names.
_FREE_FORM = {"title", "print", "printf", "system", "select", "exec", "help", "show", "value"}
# MAD-X never sees these as they stand, so it cannot object to a statement that they swallow.
_NEVER_RUN = {*DISPLAY_COMMANDS, *STOP_COMMANDS, "call", "return", "assign", "system"}
_NUMERIC = {"at", "energy", "pc", "gamma", "mass", "dkn", "dks"}.union(*ATTRIBUTES.values()) - WORDS
_GAP = re.compile(r"[-+*/^] ?(?:$|[,)}/^])|(?:^|[-+/^({,]) ?[*/^,]")
_STRAY = re.compile(r"[\\#@?~|`]|(?<![\w.$%])\d[\d.]*(?![\d.]|[ed][+-]?\d)[a-z_]\w*")
_OPERAND_PAIR = re.compile(r"[\w.)}] [\w.]|\) ?[\w.(]|(?<![\w.])[\d.]+ ?\(")


def check_syntax(statement: Statement) -> None:
    """Raise for a mistake that would swallow other statements unseen, and note any other doubt."""
    if statement.runs_on and statement.command in _NEVER_RUN:
        raise statement.error("a semicolon is missing at the end of a line")
    if statement.end != ";" or statement.command in _FREE_FORM:
        return
    code = re.sub(STRING, "", statement.text)
    if code.count("{") != code.count("}"):
        raise statement.error("its { and } do not match")
    statement.doubt = next(_doubts(statement, code), None)


def _doubts(statement: Statement, code: str) -> Iterator[str]:
    """A lost semicolon, bracket, operator or value."""
    if code.startswith("#"):
        yield "it is skipped up to its semicolon, since a comment starts with ! and not #"
    if not code.isascii():
        strange = next(character for character in code if not character.isascii())
        yield f"the character {strange!r} belongs in a comment or string only"
    if code.count("(") != code.count(")"):
        yield "its ( and ) do not match"
    for value in _values(statement):
        arithmetic = TABLE_ACCESS.sub("x", value)
        if not value or _GAP.search(arithmetic):
            yield "a value is missing"
        if re.search("[=:]", arithmetic) or _OPERAND_PAIR.search(arithmetic):
            yield f"a semicolon, comma or operator is missing in `{value}`"
        if stray := _STRAY.search(arithmetic):
            yield f"`{stray[0]}` is no number, name or operator"
        if re.search(r"[-+*/^] ?[-+]", arithmetic):
            yield f"MAD-X needs parentheses around the signed term in `{value}`"
        if "**" in arithmetic:
            yield "MAD-X writes a power as ^"


def _values(statement: Statement) -> list[str]:
    """The statement's arithmetic expressions."""
    if statement.assignment:
        return [statement.assignment["value"]]
    values = (value for name, sign, value in statement.arguments if sign and name in _NUMERIC)
    # The comma before the next attribute may be left out.
    return [re.split(rf" {NAME} ?:?=", value)[0] for value in values]
