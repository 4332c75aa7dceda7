"""The reader that runs MAD-X itself, through cpymad, in a scratch folder."""

import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import SpinError
from ..limits import Limits
from ..reference import Beam
from .beams import beam_commands
from .commands import changes_nothing, choose_sequence, defined_lines, edited_lines, outermost_lines
from .extract import extract_lattice
from .keywords import STOP_COMMANDS
from .log import Log
from .model import Lattice
from .script import flattened, missing_file
from .sizes import require_small
from .staging import ERROR_COMMANDS, PREFIX, READERS, Staging
from .statements import ARROW, Statement


def read_with_madx(
    script: list[Statement], sequence: str | None, requested: Beam, limits: Limits
) -> Lattice:
    from cpymad.madx import Madx

    require_small(script, limits)  # MAD-X writes out the repetitions of every line that it meets
    other_lines = {*defined_lines(script)} - {sequence.lower()} if sequence else set()
    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch, "log"), "wb") as output:
        staging = Staging(Path(scratch), requested, other_lines)
        log = Log(Path(output.name), staging.statements)
        madx = Madx(stdout=output, stderr=subprocess.STDOUT, cwd=scratch)
        process = madx._process  # noqa: SLF001
        try:
            with _time_limit(process, limits.timeout, log):
                name, notes = _run(madx, script, sequence, requested, staging)
            limits.require_size(f"The line {name}", len(madx.sequence[name].expanded_elements) - 2)
            beams = [s for s in _reached(madx, staging) if s.command in ("beam", "resbeam")]
            lattice = extract_lattice(madx, name, script, beams, requested)
            lattice.notes += [*notes, *_dangling_arrows(madx, script), *log.notes()]
            return lattice
        except RuntimeError as error:  # MAD-X ends its process on a fatal error
            raise log.failure() from error
        except SpinError as error:  # a skipped statement may be the cause
            if notes := [] if process.poll() is not None else log.notes(most=1):
                raise SpinError(f"{error} {notes[0]}") from error
            raise
        finally:
            process.kill()  # a MAD-X that is still busy would not answer a request to quit
            madx.quit()


@contextmanager
def _time_limit(process: subprocess.Popen[bytes], seconds: float, log: Log) -> Iterator[None]:
    expired = threading.Event()

    def expire() -> None:
        expired.set()
        process.kill()

    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), expire)
    timer.start()
    try:
        yield
    except RuntimeError:
        if not expired.is_set():
            raise
    finally:
        timer.cancel()
        timer.join()
    if expired.is_set():
        process.wait()
        raise SpinError(
            f"MAD-X was still running after {seconds:g} s, and was stopped{log.last_place()}. "
            "Look for a loop that never ends, or raise timeout= in load."
        )


def _run(
    madx: Any, script: list[Statement], sequence: str | None, requested: Beam, staging: Staging
) -> tuple[str, list[str]]:
    """Run the script and expand the chosen sequence. Returns its name, and notes."""
    # `use` needs a beam. MAD-X's defaults are never taken for the file's.
    madx.input(f"option, -info; {beam_commands(None, requested)}")
    for call in script:
        madx.input(staging.outermost_command_for(call))
    reached = _reached(madx, staging)
    notes = _notes(reached)
    name = _chosen(madx, script, sequence)
    errors = _last_errors(reached)
    # Only `use` brings the expansion up to date, but it wipes the errors.
    if errors is None or not _keeps_errors(madx, name, reached[reached.index(errors) :]):
        mark = f'print, text="! {PREFIX}end";'  # ends the script's part of the log
        madx.input(f"{mark} {_definition_again(script, name)} use, sequence={name};")
        if errors is not None:
            notes.append(
                f"The line is without the errors of {errors}: they are on another sequence, or a "
                "later use or edit has wiped them. To keep them, assign them last."
            )
    return name, notes


def _definition_again(script: list[Statement], name: str) -> str:
    """MAD-X fixes a line's positions at its first use. Defined again, it takes the last lengths."""
    definitions = [s for s in flattened(script) if s.label == name]
    if len(definitions) != 1 or name in edited_lines(script):
        return ""
    (line,) = definitions
    return f"{line.text};" if line.command == "line" and line.depth == 0 else ""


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
    return choose_sequence(script, sequence, names, likely)
