"""Rewriting a script so that MAD-X can run it in a scratch folder, and tell where it failed."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ..reference_particle import Beam
from .beam_statements import beam_commands
from .keywords import DISPLAY_COMMANDS, DISPLAY_OPTIONS, STOP_COMMANDS
from .script import FILE_ARGUMENT, file_name, locate
from .solenoid_knobs import SolenoidStrengths
from .statements import STRING, Statement

# Starts our own variables and log marks.
PREFIX = "xspintune_"
_STOPPED = f"{PREFIX}stopped"
_CLOCK = f"{PREFIX}clock"
_REACHED = f"{PREFIX}reached_"
ERROR_COMMANDS = {"ealign", "efcomp", "seterr", "correct", "readcorr", "setcorr"}
_TRACED = {"beam", "resbeam", "use", "seqedit", "makethin", *ERROR_COMMANDS}
_OTHER_OUTPUTS = re.compile(rf"\b(sectorfile|clist|mlist) ?= ?(?:{STRING}|[^\s,]+)", re.I)
READERS = {"call", "readtable", "readmytable"}
# They act on the user's folders. Skipping them is reported, since a later call may depend on it.
_OUTSIDE = {"system", "chdir", "removefile", "renamefile", "copyfile"}


class ScriptCopy:
    """Writes a copy of each file into `folder`, with a statement on each line."""

    def __init__(self, folder: Path, requested: Beam, other_lines: set[str]) -> None:
        """What is `requested` replaces the settings of all beams but those of `other_lines`."""
        self._requested, self._other_lines = requested, other_lines
        self._solenoids = SolenoidStrengths()
        self._folder = folder
        self._written: dict[str, str] = {}  # our names for the files that the script writes
        self._calls = 0
        self.statements: list[Statement] = []  # in the order of their numbers

    def command_for(self, call: Statement, callers: tuple[Path, ...] = ()) -> str:
        """Write the called file, and return the command that runs it."""
        self._calls += 1
        name = f"{PREFIX}{self._calls}.madx"
        lines = []
        for statement in call.called or []:
            self.statements.append(statement)
            # Comments are echoed, except from within blocks. Their heads stand in for those.
            if statement.depth == 0:
                lines.append(f"! {PREFIX}{len(self.statements) - 1}")
            lines.extend(self._rewritten(statement, (*callers, statement.path)))
        (self._folder / name).write_text("\n".join([*lines, ""]), "utf-8")
        return f'call, file="{name}";'

    def outermost_command_for(self, call: Statement) -> str:
        """As `command_for`. A stop in an earlier file of the user's list ends only that file."""
        return f"{_STOPPED} = 0; {self.command_for(call)}"

    def reached(self, variables: Mapping[str, float]) -> list[Statement]:
        """The marked statements that MAD-X came to, in that order, from its variables."""
        marks = sorted((variables[name], name) for name in variables if name.startswith(_REACHED))
        return [self.statements[int(name.removeprefix(_REACHED))] for _, name in marks]

    def _rewritten(self, statement: Statement, callers: tuple[Path, ...]) -> Iterator[str]:
        command = None if statement.label else statement.command
        # The clock orders the statements that were reached, also in loops and macros.
        reached = f"{_CLOCK} = {_CLOCK} + 1; {_REACHED}{len(self.statements) - 1} = {_CLOCK};"
        if command in STOP_COMMANDS:
            yield f"{_STOPPED} = 1; {reached} return;"
        elif command in _OUTSIDE:
            yield reached
        elif command == "option":
            yield from _lattice_options(statement)
        elif command in READERS:
            yield from self._reading(statement, callers, reached)
        elif command in ("beam", "resbeam") and self._is_overridden(statement):
            reset = f"{statement.spelled}; " if command == "resbeam" else ""
            yield f"{reached} {reset}{beam_commands(statement, self._requested)}"
        elif command in _TRACED:
            yield f"{reached} {self._writing(statement)};"
        elif command not in DISPLAY_COMMANDS and command != "assign":  # it would divert the log
            arguments, afterwards = self._solenoids.additions(statement)
            yield self._writing(statement) + arguments + statement.end
            yield from afterwards

    def _is_overridden(self, beam: Statement) -> bool:
        is_requested = bool(self._requested.species or self._requested.energy)
        return is_requested and beam.argument("sequence") not in self._other_lines

    def _reading(self, statement: Statement, callers: tuple[Path, ...], mark: str) -> Iterator[str]:
        name = file_name(statement) or ""
        if name in self._written:
            yield _with_file(statement, self._written[name]) + ";"
        elif statement.called is not None:
            yield self.command_for(statement, callers)
            yield f"if ({_STOPPED} == 1) {{ return; }}"
        elif path := locate(name, callers):
            yield _with_file(statement, str(path.absolute())) + ";"
        else:
            yield f"{_STOPPED} = 1; {mark} return;"

    def _writing(self, statement: Statement) -> str:
        text = statement.spelled
        if statement.assignment:
            return text
        if (name := file_name(statement)) is not None:
            ours = self._written.setdefault(name, f"{PREFIX}output_{len(self._written)}")
            text = _with_file(statement, ours)
        return _OTHER_OUTPUTS.sub(r"\1=\1", text)


def _with_file(statement: Statement, name: str) -> str:
    def renamed(match: re.Match[str]) -> str:
        return match[0].removesuffix(match[1]) + f'"{name}"'

    return FILE_ARGUMENT.sub(renamed, statement.spelled, count=1)


def _lattice_options(statement: Statement) -> Iterator[str]:
    """The options, without those that would hide errors from us."""
    ours = {*DISPLAY_OPTIONS, "no_fatal_stop"}
    kept = ["".join(a) for a in statement.arguments if a.name.removeprefix("-") not in ours]
    if kept:
        yield f"option, {', '.join(kept)};"
