"""Reading a saved xtrack Line or Environment."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import xtrack as xt

from .. import _xtrack, elements
from ..errors import SpinError, warn
from .json_screening import CodeInFileError, require_no_code
from .line_choice import choose_line
from .reference_particle import Beam, beam_of


def is_json(path: Path, text: str) -> bool:
    return path.name.lower().endswith((".json", ".json.gz")) or text.lstrip().startswith("{")


def read_json(path: Path, text: str, sequence: str | None) -> tuple[xt.Line, Beam | None]:
    """The saved line, and its beam if it has a reference particle."""
    data = _parse(path, text)
    try:
        # FutureWarnings advise whoever wrote the elements, and not the reader of a saved file.
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(action="ignore", category=FutureWarning),
        ):
            require_no_code(data)
            line = _line(data, sequence)
            if line.mode == "compose":
                line.end_compose()
    except SpinError:
        raise
    except CodeInFileError as error:
        raise SpinError(
            f"{path} holds {str(error)[:200]!r}, which xtrack would run as code, so it is not "
            "loaded. Only arithmetic, variables, fields of elements and the known functions are "
            "accepted. Remove that entry, or if you trust the file, read it with xt.load."
        ) from None
    except Exception as error:
        raise SpinError(
            f"xtrack cannot rebuild the line in {path} ({type(error).__name__}: {error}). Save it "
            "again with to_json, or install the package and version that its elements come from."
        ) from error
    note = printed.getvalue().replace("Done loading line from dict.", "")  # of a line in a line
    if note := note.strip():  # as when the file is from a later version
        warn(f"{path}: {note.removeprefix('Warning: ')}")
    particle = _xtrack.reference_particle(line)
    return line, None if particle is None else beam_of(particle)


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        data = xt.json.load(string=text)
    except ValueError as error:
        raise SpinError(f"{path} is not valid JSON: {error}. Save it again.") from error
    if isinstance(data, dict) and isinstance(data.get("line"), dict):
        data = data["line"]  # older scripts saved a line and particles side by side
    if not isinstance(data, dict) or "elements" not in data:
        raise SpinError(
            f"{path} holds no xtrack Line or Environment. Give a file written by their to_json."
        )
    return data


def _line(data: dict[str, Any], sequence: str | None) -> xt.Line:
    options = {"classes": elements.element_classes, "with_progress": False}
    if "lines" not in data:
        return xt.Line.from_dict(data, verbose=False, **options)
    name = choose_line(sequence, data["lines"], likely=data["lines"])
    env = xt.Environment.from_dict(data, **options)
    line = env.lines[name]
    if line.particle_ref is None and env.particle_ref is not None:
        line.particle_ref = env.particle_ref.copy()
    return line
