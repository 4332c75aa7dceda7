"""The reader that runs MAD-X itself, through cpymad, in a scratch folder."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from ....errors import SpinError
from ..choice import choose_line
from .commands import changes_nothing, defined_lines, outermost_lines
from .extract import extract_lattice
from .keywords import STOP_COMMANDS
from .log import Log
from .model import Lattice
from .script import flattened, missing_file
from .staging import ERROR_COMMANDS, PREFIX, READERS, Staging
from .statements import ARROW, Statement


def read_with_madx(script: list[Statement], sequence: str | None) -> Lattice:
    from cpymad.madx import Madx

    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch, "log"), "wb") as output:
        staging = Staging(Path(scratch))
        log = Log(Path(output.name), staging.statements)
        madx = Madx(stdout=output, stderr=subprocess.STDOUT, cwd=scratch)
        try:
            return _run(madx, script, sequence, staging, log)
        except RuntimeError as error:  # MAD-X ends its process on a fatal error
            raise log.failure() from error
        finally:
            madx.quit()


def _run(
    madx: Any, script: list[Statement], sequence: str | None, staging: Staging, log: Log
) -> Lattice:
    madx.input("beam;")  # `use` needs one. Its defaults are never taken for the file's.
    for call in script:
        madx.input(staging.outermost_command_for(call))
        log.raise_for_skipped()
    reached = _reached(madx, staging)
    notes = _notes(reached)
    name = _chosen(madx, script, sequence)
    errors = _last_errors(reached)
    # Only `use` brings the expansion up to date, but it wipes the errors.
    if errors is None or not _keeps_errors(madx, name, reached[reached.index(errors) :]):
        madx.input(f"! {PREFIX}end\nuse, sequence={name};")
        log.raise_for_skipped()
        if errors is not None:
            notes.append(
                f"The line is without the errors of {errors}: they are on another sequence, or a "
                "later use or edit has wiped them. To keep them, assign them last."
            )
    lattice = extract_lattice(madx, name, [s for s in reached if s.command in ("beam", "resbeam")])
    _require_beam_where_read(script, lattice)
    lattice.notes += [*notes, *_dangling_arrows(madx, script), *log.notes()]
    return lattice


def _reached(madx: Any, staging: Staging) -> list[Statement]:
    """The statements that were marked in staging and that MAD-X came to, in that order."""
    prefix = f"{PREFIX}reached_"
    marks = sorted((name for name in madx.globals if name.startswith(prefix)), key=madx.globals.get)
    return [staging.statements[int(mark.removeprefix(prefix))] for mark in marks]


def _last_errors(reached: list[Statement]) -> Statement | None:
    return next((s for s in reversed(reached) if s.command in ERROR_COMMANDS), None)


def _keeps_errors(madx: Any, name: str, later: list[Statement]) -> bool:
    others = {*madx.sequence} - {name}
    edits = (s for s in later if s.command in ("use", "seqedit", "makethin"))
    # A name that is no sequence's is a macro's argument, and may stand for this one.
    untouched = all(edit.argument("sequence", "period") in others for edit in edits)
    return untouched and name in madx.sequence and madx.sequence[name].is_expanded


def _require_beam_where_read(script: list[Statement], lattice: Lattice) -> None:
    for statement in flattened(script) if not lattice.beam.energy else ():
        if re.search(r"\bbeam(%[\w.]+)? ?->", statement.text) and not changes_nothing(statement):
            raise SpinError(
                f"{statement} reads the beam, and would get MAD-X's default of a 1 GeV positron. "
                "Put a beam statement with an energy before it."
            )


def _dangling_arrows(madx: Any, script: list[Statement]) -> list[str]:
    """A note on the first ``a->b`` that names nothing. MAD-X takes it as zero."""
    labels = {"beam", *(statement.label for statement in flattened(script))}
    for statement in flattened(script):
        skipped = statement.depth > 0 or changes_nothing(statement)
        for owner, attribute, _ in [] if skipped else ARROW.findall(statement.text):
            if owner.partition("%")[0] not in labels and owner not in madx.elements:
                return [f"{owner}->{attribute} in {statement} is zero: {owner} is not defined."]
    return []


def _notes(reached: list[Statement]) -> list[str]:
    """Notes on the statements that MAD-X came to and did not run as they stand."""
    notes = []
    for statement in reached:
        if statement.command in READERS:
            raise missing_file(statement)
        if statement.command in STOP_COMMANDS and statement.depth > 0:
            notes.append(f"The script stopped early, in {statement}. Check that it is meant to.")
        elif statement.command == "use" and statement.argument("range") not in (None, "#s/#e"):
            notes.append(f"The range in {statement} is not applied. Use line.select for a part.")
        elif statement.command in ("system", "chdir", "renamefile", "copyfile"):
            notes.append(f"{statement} was not run. If the lattice depends on it, run it first.")
    return notes


def _chosen(madx: Any, script: list[Statement], sequence: str | None) -> str:
    names = list(dict.fromkeys([*defined_lines(script), *madx.sequence]))
    used = madx.sequence()
    likely = [used.name] if used is not None else outermost_lines(script) or names
    return choose_line(sequence, names, likely)
