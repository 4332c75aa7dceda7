"""MAD-X files with all that they call, and what can be told about them without running them."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ...errors import SpinError
from ..expressions import NAME
from ..file_decoding import read_text
from ..line_choice import choose_line
from ..other_formats import refuse_other_format
from .keywords import DISPLAY_COMMANDS, STOP_COMMANDS
from .statements import STRING, Statement, split_statements, unquoted
from .syntax_checks import check_syntax

# The keyword may be left out after `call`.
FILE_ARGUMENT = re.compile(rf"(?:\bfile ?= ?|^call ?,? ?(?=[\"']))({STRING}|[^\s,]+)", re.I)
# These fill tables and files, which matter only to statements that need MAD-X anyway.
_REPORTS = {"twiss", "survey", "select", "set", "beta0", "savebeta", "print", "printf", "assign"}


class Script:
    def __init__(self, files: list[tuple[Path, str]]) -> None:
        self.calls = [  # one for each file, which holds its statements
            Statement("call", f"call, file={path}", path, 0, called=_read_file(path, text, (path,)))
            for path, text in files
        ]
        self.statements = list(flattened(self.calls))
        labelled = (statement for statement in self.statements if statement.label)
        self.definitions = [s for s in labelled if s.command in ("line", "sequence")]
        # Of lines and sequences, in MAD-X's lower case and as the script spells them.
        self.line_names = {s.name: s.spelled[: len(s.name)] for s in self.definitions}

    def edited_lines(self) -> Collection[str | None]:
        """The lines and sequences that MAD-X may have rearranged since their definition."""
        edits = (s for s in self.statements if s.name in ("seqedit", "makethin"))
        edited = {edit.argument("sequence") for edit in edits}
        # A name that is no sequence's is a macro's argument, and may stand for any.
        return edited if edited.issubset(self.line_names) else self.line_names

    def choose(self, wanted: str | None, names: list[str], used: str | None) -> str:
        """The `wanted` one of `names`, or else the `used` one, or else the outermost."""
        likely = [used] if used else self._outermost_lines() or names
        spelled = ([self.line_names.get(name, name) for name in group] for group in (names, likely))
        return choose_line(wanted, *spelled).lower()

    def _outermost_lines(self) -> list[str]:
        members: set[str | None] = set()
        for statement in self.statements:
            if statement.command == "line":
                members.update(line_members(statement))
            elif statement.argument("at") is not None:
                members.update((statement.command, statement.argument("element")))
        return [name for name in self.line_names if name not in members]


def flattened(statements: list[Statement]) -> Iterator[Statement]:
    """All statements, each call followed by those of its file."""
    for statement in statements:
        yield statement
        yield from flattened(statement.called or [])


def line_members(line: Statement) -> list[str]:
    return re.findall(NAME, line.rest)


def changes_nothing(statement: Statement) -> bool:
    if statement.label and statement.command != "beta0":
        return False
    tapers = statement.argument("tapering") is not None
    return statement.command in DISPLAY_COMMANDS | _REPORTS and not tapers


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
    """`callers` ends with `path`. A missing file is an error only once its call is reached."""
    statements = []
    try:
        for statement in split_statements(path, text):
            check_syntax(statement)
            statements.append(statement)
            if statement.command in ("return", *STOP_COMMANDS) and statement.depth == 0:
                break
            is_call = statement.command == "call"
            if is_call and (file := locate(file_name(statement) or "", callers)):
                if any(file.samefile(caller) for caller in callers):
                    raise SpinError(
                        f"{statement} calls a file that is being read. Remove the circular call."
                    )
                statement.called = _read_file(file, read_text(file), (*callers, file))
    except SpinError:
        refuse_other_format(path, text)
        raise
    return statements


def missing_file(statement: Statement) -> SpinError:
    return SpinError(
        f"The file {file_name(statement)!r}, named in {statement}, does not exist beside the "
        "calling files or in the working folder. Check the path."
    )
