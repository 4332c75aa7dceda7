"""What MAD-X printed. It reads on after many mistakes, and says so only here."""

import mmap
import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import SpinError
from .script_rewriting import PREFIX
from .statements import Statement

_ENTRY = re.compile(
    rf"^ *! {PREFIX}(?P<number>\w+)"
    r"|(?:\+{6} (?:warning|error)|\+=\+=\+= fatal): *(?P<message>.*)",
    re.MULTILINE | re.IGNORECASE,
)
# These do not touch the lattice, and `beam_statements` knows more particles than MAD-X.
_HARMLESS = re.compile(r"^both .* specified|unknown particle|^tw(iss|cpin|cpgo)|^tmclor")
_REPORTS = {"twiss", "survey", "write", "print", "printf", "save", "emit", "aperture", "savebeta"}
_LATTICE_FLAGS = ("error", "makethin", "seqedit")  # any other `select` is for a report


class ErrorLog:
    def __init__(self, path: Path, statements: list[Statement]) -> None:
        self._path = path
        self._statements = statements

    def failure(self) -> SpinError:
        """The error for a MAD-X that has stopped."""
        entries = list(self._entries())
        statement, message = entries[-1] if entries else (None, None)
        earlier = [text for place, text in self._findings().items() if place is not statement]
        cause = _describe(statement, message or "it crashed")
        return SpinError(
            f"MAD-X found an error{cause}. Correct the file."
            + (f" Before that it warned{earlier[0]}." if earlier else "")
        )

    def last_place(self) -> str:
        """Where MAD-X is. The log of an endless loop is too long to be read whole."""
        with self._path.open("rb") as file:
            if self._path.stat().st_size == 0:
                return ""
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as log:
                start = max(log.rfind(f"! {PREFIX}".encode()), 0)
                mark = re.match(rf"! {PREFIX}(\d+)".encode(), log[start : start + 40])
        return f" in {self._statements[int(mark[1])]}" if mark else ""

    def notes(self, most: int = 5) -> list[str]:
        findings = self._findings()
        notes = [f"MAD-X warned{text}. Check the file there." for text in findings.values()][:most]
        if len(findings) > most:
            notes[-1] += f" It warned of {len(findings) - most} more statements."
        # Blocks have no marks of their own, and MAD-X reads past some mistakes without a word.
        doubted = [s for s in self._statements if s.doubt and s not in findings]
        return notes + [f"Check {s}: {s.doubt}. It is read as MAD-X does." for s in doubted[:most]]

    def _findings(self) -> dict[Statement | None, str]:
        """The first complaint about each statement."""
        findings: dict[Statement | None, str] = {}
        for statement, message in self._entries():
            if message and not _is_harmless(statement, message):
                findings.setdefault(statement, _describe(statement, message))
        return findings

    def _entries(self) -> Iterator[tuple[Statement | None, str | None]]:
        """Each statement that MAD-X began, and each of its messages."""
        statement = None
        for entry in _ENTRY.finditer(self._path.read_text("utf-8", "replace")):
            if number := entry["number"]:
                statement = self._statements[int(number)] if number.isdigit() else None
            yield statement, entry["message"] and " ".join(entry["message"].split())


def _is_harmless(statement: Statement | None, message: str) -> bool:
    if statement is None:  # our own commands after the script, which may define a line again
        ours = "division by zero" in message or "macro redefined" in message
        return ours or bool(_HARMLESS.search(message.lower()))
    selects = statement.command == "select" and statement.argument("flag") not in _LATTICE_FLAGS
    if selects or statement.command in _REPORTS:
        return True
    if "division by zero" in message:
        # One in a deferred expression is reported only if a knob of the line is made of it.
        return not (statement.assignment or statement.label) or ":=" in statement.text
    return bool(_HARMLESS.search(message.lower()))


def _describe(statement: Statement | None, message: str) -> str:
    if statement is None:
        return f": {message}"
    return f" in {statement}: {message}" + (f" ({statement.doubt})" if statement.doubt else "")
