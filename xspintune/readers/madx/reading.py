"""The choice between the two readers."""

import importlib
import warnings
from pathlib import Path

import xtrack as xt

from ...errors import SpinError, SpinWarning
from ..limits import Limits
from ..other_formats import refuse_other_format
from ..reference import Beam
from ..text import read_text
from .build import build_line
from .model import Lattice
from .plain import NeedsMadx, read_plain
from .program import read_with_madx
from .script import flattened, read_script
from .statements import Statement


def read_madx(
    files: list[tuple[Path, str]], sequence: str | None, requested: Beam, limits: Limits
) -> tuple[xt.Line, Beam]:
    """The line in `files` (paths with their texts), and what they say about its beam."""
    script = read_script(files)
    try:
        lattice = _read(script, sequence, requested, limits)
    except SpinError:
        for path in dict.fromkeys(s.path for s in flattened(script)):
            refuse_other_format(path, dict(files).get(path) or read_text(path))
        raise
    line, notes = build_line(lattice)
    for note in (*lattice.notes, *notes):
        warnings.warn(note, SpinWarning, stacklevel=4)
    return line, lattice.beam


def _read(
    script: list[Statement], sequence: str | None, requested: Beam, limits: Limits
) -> Lattice:
    try:
        return read_plain(script, sequence, requested, limits)
    except NeedsMadx as refusal:
        reason = str(refusal)
    try:
        importlib.import_module("cpymad.madx")
    except ImportError:
        raise SpinError(
            f"{reason}. Unless that is a mistake in the file, it needs MAD-X itself: "
            "install it with `pip install cpymad`."
        ) from None
    return read_with_madx(script, sequence, requested, limits)
