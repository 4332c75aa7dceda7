"""The reader that runs MAD-X itself, through cpymad, in a scratch folder."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from ....errors import SpinError
from ..choice import choose_line
from .commands import defined_lines, outermost_lines
from .extract import extract_lattice
from .log import Log
from .model import Lattice
from .script import STOP_COMMANDS, missing_file
from .staging import PREFIX, Staging
from .statements import Statement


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
    numbers = (re.fullmatch(rf"{PREFIX}reached_(\d+)", name) for name in madx.globals)
    reached = [staging.statements[int(number[1])] for number in numbers if number]
    notes = _notes(reached)
    name = _chosen(madx, script, sequence)
    # A second `use` would wipe the errors that the script has assigned.
    if name not in madx.sequence or not madx.sequence[name].is_expanded:
        madx.input(f"! {PREFIX}end\nuse, sequence={name};")
        log.raise_for_skipped()
    beams = [statement for statement in reached if statement.command == "beam"]
    lattice = extract_lattice(madx, name, beams)
    lattice.notes += [*notes, *log.notes()]
    return lattice


def _notes(reached: list[Statement]) -> list[str]:
    """Notes on the statements that MAD-X came to and did not run as they stand."""
    notes = []
    for statement in reached:
        if statement.command in ("call", "readtable", "readmytable"):
            raise missing_file(statement)
        if statement.command in STOP_COMMANDS and statement.depth > 0:
            notes.append(f"The script stopped early, in {statement}. Check that it is meant to.")
        elif statement.command in ("system", "chdir", "renamefile", "copyfile"):
            notes.append(f"{statement} was not run. If the lattice depends on it, run it first.")
    return notes


def _chosen(madx: Any, script: list[Statement], sequence: str | None) -> str:
    names = list(dict.fromkeys([*defined_lines(script), *madx.sequence]))
    try:
        likely = [madx.sequence().name]
    except (RuntimeError, ValueError):  # no `use`
        likely = outermost_lines(script) or names
    return choose_line(sequence, names, likely)
