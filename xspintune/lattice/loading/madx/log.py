"""What MAD-X printed. It reads on after many mistakes, and says so only here."""

import re
from collections.abc import Iterator
from pathlib import Path

from ....errors import SpinError
from .staging import PREFIX
from .statements import Statement

_ENTRY = re.compile(
    rf"^ *! {PREFIX}(?P<number>\w+)"
    r"|(?:\+{6} (?:warning|error)|\+=\+=\+= fatal): *(?P<message>.*)",
    re.MULTILINE | re.IGNORECASE,
)
_SKIPPED = re.compile(r"not recogni|illegal|unknown|not found|skipped|missing|undefined|invalid")
# These do not touch the lattice, and `beams` knows more particles than MAD-X.
_HARMLESS = re.compile(r"^both .* specified|unknown particle|^tw(iss|cpin|cpgo)|^tmclor")
_REPORTS = {"twiss", "survey", "write", "print", "printf", "save", "emit", "aperture", "savebeta"}


class Log:
    def __init__(self, path: Path, statements: list[Statement]) -> None:
        self._path = path
        self._statements = statements

    def raise_for_skipped(self) -> None:
        for statement, message in self._complaints():
            if _SKIPPED.search(message.lower()):
                raise _error(statement, message)

    def failure(self) -> SpinError:
        """The error for a MAD-X that has stopped."""
        entries = list(self._entries())
        statement, message = entries[-1] if entries else (None, None)
        skipped = (entry for entry in self._complaints() if _SKIPPED.search(entry[1].lower()))
        return _error(*next(skipped, (statement, message or "it crashed")))

    def notes(self) -> list[str]:
        complaints = [f"{message}{_place(statement)}" for statement, message in self._complaints()]
        if not complaints:
            return []
        more = f", and of {len(complaints) - 3} more" if complaints[3:] else ""
        return [f"MAD-X warned of: {'; '.join(complaints[:3])}{more}. Check the file there."]

    def _complaints(self) -> Iterator[tuple[Statement | None, str]]:
        for statement, message in self._entries():
            if message and not _is_report(statement) and not _is_harmless(statement, message):
                yield statement, message

    def _entries(self) -> Iterator[tuple[Statement | None, str | None]]:
        """Each statement that MAD-X began, and each of its messages."""
        statement = None
        for entry in _ENTRY.finditer(self._path.read_text("utf-8", "replace")):
            if number := entry["number"]:
                statement = self._statements[int(number)] if number.isdigit() else None
            yield statement, entry["message"] and " ".join(entry["message"].split())


def _is_harmless(statement: Statement | None, message: str) -> bool:
    if "division by zero" in message:
        # One in a deferred expression is reported only if a knob of the line is made of it.
        defines = statement is not None and (statement.assignment or statement.label)
        return statement is None or not defines or ":=" in statement.text
    return bool(_HARMLESS.search(message.lower()))


def _is_report(statement: Statement | None) -> bool:
    if statement is not None and statement.command == "select":
        return statement.argument("flag") not in ("error", "makethin", "seqedit")
    return statement is not None and statement.command in _REPORTS


def _place(statement: Statement | None) -> str:
    return "" if statement is None else f" in {statement}"


def _error(statement: Statement | None, message: str) -> SpinError:
    return SpinError(f"MAD-X found an error{_place(statement)}: {message}. Correct the file.")
