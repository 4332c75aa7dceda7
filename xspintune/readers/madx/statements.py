"""Cutting MAD-X text into statements, and statements into their parts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...errors import SpinError
from ..expressions import NAME
from .keywords import STOP_COMMANDS

STRING = r""""[^"]*"|'[^'\n]*'"""
ARROW = re.compile(rf"(?<![\w.$%])({NAME}) ?-> ?({NAME})(\[\d+\])?")
ASSIGNMENT = re.compile(
    rf"(?P<qualifiers>(?:(?:const|real|int|shared) )*)"
    rf"(?P<name>{NAME}) ?(?P<sign>:?=) ?(?P<value>.*)"
)
_TOKEN = re.compile(
    rf"(?P<comment>(?:!|//)[^\n]*|/\*.*?\*/)|(?P<string>{STRING})|(?P<unclosed>/\*|[\"'])"
    r"|(?P<mark>[;{}])|[^!/\"';{}]+|/",
    re.DOTALL,
)
_BLOCK_HEAD = re.compile(r"(?:if|elseif|while) ?\(.*\)|else|.*: ?macro ?=")
_HEAD = re.compile(rf"(?:(?P<label>{NAME}) ?(?:\([^()]*\))? ?:(?!=) ?)?(?P<command>{NAME})?")
_ARGUMENT = re.compile(rf"(?:{STRING}|\{{[^{{}}]*\}}|[^,\"'{{])+")
_CONTINUATION = re.compile(r"&[ \t]*(?=\n|$)")


class Argument(NamedTuple):
    """``name sign value``. A flag has only the name."""

    name: str
    sign: str
    value: str


@dataclass(eq=False)
class Statement:
    """One statement on one line, in lower case, without comments or its semicolon."""

    text: str
    spelled: str  # in the original case, which matters in file names
    path: Path
    line: int
    depth: int = 0  # the number of blocks around it
    end: str = ";"  # "{" for the head of a block, and "}" for its end, which has no text
    runs_on: bool = False  # one of its lines ends, and the next begins, as whole statements do
    doubt: str | None = None  # what looks like a mistake, although MAD-X may read past it
    called: list["Statement"] | None = None

    def __str__(self) -> str:
        text = self.spelled if len(self.spelled) <= 80 else self.spelled[:77] + "..."
        return f"{self.path}, line {self.line} (`{text}`)"

    @cached_property
    def _head(self) -> re.Match[str]:
        return _HEAD.match(self.text)  # type: ignore[return-value]

    @property
    def label(self) -> str | None:
        return self._head["label"]

    @cached_property
    def assignment(self) -> re.Match[str] | None:
        return ASSIGNMENT.fullmatch(self.text)

    @property
    def command(self) -> str | None:
        """The command, class or element name that the statement starts with, after its label."""
        return None if self.assignment else self._head["command"]

    @property
    def name(self) -> str:
        """What the statement defines, places or changes."""
        return str(self.label or self.command)

    @property
    def rest(self) -> str:
        return self.text[self._head.end() :].strip()

    @cached_property
    def arguments(self) -> list[Argument]:
        parts = (part.strip() for part in split_at_commas(self.rest))
        matches = (re.fullmatch(r"(.*?) ?(?:(:?=) ?(.*))?", part) for part in parts if part)
        return [Argument(*match.groups("")) for match in matches if match]

    def last_argument(self, *names: str) -> Argument | None:
        return next((a for a in reversed(self.arguments) if a.name in names), None)

    def argument(self, *names: str) -> str | None:
        """The value of the last argument with one of these names, without quotes."""
        found = self.last_argument(*names)
        return unquoted(found.value) if found else None

    def error(self, cause: str) -> SpinError:
        return SpinError(f"MAD-X syntax error in {self}: {cause}. Correct the file.")


def unquoted(text: str) -> str:
    return text.strip("\"'").strip()


def split_at_commas(text: str) -> list[str]:
    """Split at the commas that are outside quotes, braces and parentheses."""
    parts: list[str] = []
    for piece in _ARGUMENT.findall(text):
        last = re.sub(STRING, "", parts[-1]) if parts else ""
        if last.count("(") > last.count(")"):
            parts[-1] += "," + piece
        else:
            parts.append(piece)
    return parts


def split_statements(path: Path, text: str) -> Iterator[Statement]:
    """The statements of a file. It is read lazily, since anything may follow a ``return``."""
    pieces: list[str] = []
    blocks: list[Statement] = []
    line = start = 1
    in_array = False
    for token in _TOKEN.finditer(text):
        piece = " " if token["comment"] else token[0]
        if not pieces:
            start = line + piece[: len(piece) - len(piece.lstrip())].count("\n")
        line += token[0].count("\n")
        if token["unclosed"]:
            raise _statement([*pieces, piece], path, line).error(f"this {piece} is never closed")
        if token["mark"]:
            statement = _statement(pieces, path, start, len(blocks), piece)
            if piece == "}" and in_array:
                in_array = False
            elif piece == "{" and not _BLOCK_HEAD.fullmatch(statement.text):
                in_array = True
            else:
                yield from _ended(statement, blocks)
                pieces, in_array = [], False
                continue
        if pieces or piece.strip():
            pieces.append(piece if token["string"] else _CONTINUATION.sub("", piece))
    last = _statement(pieces, path, start)
    is_remark = all(row.strip()[:1] in "#" for row in "".join(pieces).splitlines())
    if last.text not in ("return", *STOP_COMMANDS) and not is_remark:
        raise last.error("the file ends without a semicolon")
    if blocks:
        raise blocks[-1].error("its { is never closed")


def _ended(statement: Statement, blocks: list[Statement]) -> Iterator[Statement]:
    if statement.end == "{":
        blocks.append(statement)
    elif statement.end == "}":
        if not blocks:
            raise statement.error("this } closes nothing")
        if statement.text:
            raise statement.error("a semicolon is missing before the }")
        blocks.pop()
    if statement.text or statement.end != ";":
        yield statement


def _statement(
    pieces: list[str], path: Path, line: int, depth: int = 0, end: str = ";"
) -> Statement:
    # MAD-X's own `save` breaks lines inside exponents.
    joined = re.sub(r"(?<![\w.])([\d.]+[eE][+-]?)\n\s*(?=[+-]?\d)", r"\1", "".join(pieces))
    parts = re.split(f"({STRING})", joined)
    runs_on = bool(re.search(r"[\w)}] *\n\s*[A-Za-z]", "s".join(parts[::2]).replace("\t", " ")))
    parts[::2] = (re.sub(r": =", ":=", re.sub(r"\s+", " ", part)) for part in parts[::2])
    spelled = "".join(parts).replace("\n", " ").strip()
    return Statement(spelled.lower(), spelled, path, line, depth, end, runs_on)
