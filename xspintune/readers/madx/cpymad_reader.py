"""The reader that runs MAD-X itself, through cpymad, in a scratch folder."""

import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import SpinError
from ..lattice_model import Lattice
from ..limits import Limits
from ..reference_particle import Beam
from .beam_statements import beam_commands
from .cpymad_lattice import extract_lattice
from .error_log import ErrorLog
from .keywords import STOP_COMMANDS
from .line_sizes import require_small
from .script import Script, changes_nothing, missing_file
from .script_rewriting import ERROR_COMMANDS, PREFIX, READERS, ScriptCopy
from .statements import ARROW, Statement


def read_with_madx(
    script: Script, sequence: str | None, requested: Beam, limits: Limits, reason: str
) -> Lattice:
    """`reason` says why the script cannot be read without MAD-X."""
    try:
        from cpymad.madx import Madx
    except ImportError:
        raise SpinError(
            f"{reason}. Unless that is a mistake in the file, it needs MAD-X itself: "
            "install it with `pip install cpymad`."
        ) from None
    require_small(script, limits)  # MAD-X writes out the repetitions of every line that it meets
    other_lines = script.line_names.keys() - {sequence.lower()} if sequence else set()
    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch, "log"), "wb") as output:
        copy = ScriptCopy(Path(scratch), requested, other_lines)
        log = ErrorLog(Path(output.name), copy.statements)
        madx = Madx(stdout=output, stderr=subprocess.STDOUT, cwd=scratch)
        process = madx._process  # noqa: SLF001
        try:
            with _time_limit(process, limits.timeout, log):
                # `use` needs a beam. MAD-X's defaults are never taken for the file's.
                madx.input(f"option, -info; {beam_commands(None, requested)}")
                for call in script.calls:
                    madx.input(copy.outermost_command_for(call))
                reached = copy.reached(madx.globals)
                notes = _notes(reached)
                names = list(dict.fromkeys([*script.line_names, *madx.sequence]))
                name = script.choose(sequence, names, getattr(madx.sequence(), "name", None))
                notes += _expand(madx, script, name, reached)
            limits.require_size(f"The line {name}", len(madx.sequence[name].expanded_elements) - 2)
            beams = [s for s in reached if s.command in ("beam", "resbeam")]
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
def _time_limit(process: subprocess.Popen[bytes], seconds: float, log: ErrorLog) -> Iterator[None]:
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


def _expand(madx: Any, script: Script, name: str, reached: list[Statement]) -> list[str]:
    """Bring the sequence up to date, and return notes. Only `use` can, but it wipes the errors."""
    errors = next((s for s in reversed(reached) if s.command in ERROR_COMMANDS), None)
    if errors and _keeps_errors(madx, name, reached[reached.index(errors) :]):
        return []
    madx.input(f'print, text="! {PREFIX}end";')  # ends the script's part of the log
    # MAD-X fixes a line's positions at its first use. Defined again, it takes the last lengths.
    match [statement for statement in script.statements if statement.label == name]:
        case [Statement(command="line", depth=0) as line] if name not in script.edited_lines():
            madx.input(f"{line.text};")
    madx.input(f"use, sequence={name};")
    note = (
        f"The line is without the errors of {errors}: they are on another sequence, or a "
        "later use or edit has wiped them. To keep them, assign them last."
    )
    return [note] if errors else []


def _keeps_errors(madx: Any, name: str, later: list[Statement]) -> bool:
    others = {*madx.sequence} - {name}
    edits = (s for s in later if s.command in ("use", "seqedit", "makethin"))
    # A name that is no sequence's is a macro's argument, and may stand for this one.
    untouched = all(edit.argument("sequence", "period") in others for edit in edits)
    return untouched and name in madx.sequence and madx.sequence[name].is_expanded


def _dangling_arrows(madx: Any, script: Script) -> list[str]:
    """A note on the first ``a->b`` that names nothing. MAD-X takes it as zero."""
    labels = {"beam", *(statement.label for statement in script.statements)}
    for statement in script.statements:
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
