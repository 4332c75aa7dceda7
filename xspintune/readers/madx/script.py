"""Reading MAD-X files with all that they call."""

import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import SpinError
from ..other_formats import refuse_other_format
from ..text import read_text
from .keywords import STOP_COMMANDS
from .statements import STRING, Statement, split_statements, unquoted
from .syntax import check_syntax

# The keyword may be left out after `call`.
FILE_ARGUMENT = re.compile(rf"(?:\bfile ?= ?|^call ?,? ?(?=[\"']))({STRING}|[^\s,]+)", re.I)


def read_script(files: list[tuple[Path, str]]) -> list[Statement]:
    """A ``call`` for each file, which holds its statements."""
    calls = []
    for path, text in files:
        call = Statement("call", f"call, file={path}", path, 0)
        call.called = _read_file(path, text, callers=())
        calls.append(call)
    return calls


def flattened(script: list[Statement]) -> Iterator[Statement]:
    """All statements, each call followed by those of its file."""
    for statement in script:
        yield statement
        yield from flattened(statement.called or [])


def file_name(statement: Statement) -> str | None:
    match = FILE_ARGUMENT.search(statement.spelled)
    return unquoted(match[1]) if match else None


def locate(name: str, callers: tuple[Path, ...]) -> Path | None:
    """The file `name` as seen from the innermost calling file, the outer ones, or from here."""
    folders = [*(caller.parent for caller in reversed(callers)), Path()]
    # MAD-X lowers the case of a name without quotes, and Windows paths have backslashes.
    spellings = (name, name.lower(), name.replace("\\", "/"))
    paths = (folder / spelling for folder in folders for spelling in spellings)
    return next((path for path in paths if path.is_file()), None)


def _read_file(path: Path, text: str, callers: tuple[Path, ...]) -> list[Statement]:
    try:
        return _statements(path, text, (*callers, path))
    except SpinError:
        refuse_other_format(path, text)
        raise


def _statements(path: Path, text: str, callers: tuple[Path, ...]) -> list[Statement]:
    statements = []
    for statement in split_statements(path, text):
        check_syntax(statement)
        statements.append(statement)
        if statement.command == "call":
            _follow(statement, callers)
        elif statement.command in ("return", *STOP_COMMANDS) and statement.depth == 0:
            break
    return statements


def _follow(call: Statement, callers: tuple[Path, ...]) -> None:
    """Read the called file. One that is missing is an error only once the call is reached."""
    path = locate(file_name(call) or "", callers)
    if path is None:
        return
    if any(path.samefile(caller) for caller in callers):
        raise SpinError(f"{call} calls a file that is being read. Remove the circular call.")
    call.called = _read_file(path, read_text(path), callers)


def missing_file(statement: Statement) -> SpinError:
    return SpinError(
        f"The file {file_name(statement)!r}, named in {statement}, does not exist beside the "
        "calling files or in the working folder. Check the path."
    )
