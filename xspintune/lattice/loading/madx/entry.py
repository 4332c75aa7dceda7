"""The choice between the two readers."""

import importlib
import warnings
from pathlib import Path

import xtrack as xt

from ....errors import SpinError, SpinWarning
from ..reference import Beam
from .build import build_line
from .model import Lattice
from .plain import NeedsMadx, read_plain
from .program import read_with_madx
from .script import read_script
from .statements import Statement


def read_madx(files: list[tuple[Path, str]], sequence: str | None) -> tuple[xt.Line, Beam]:
    """The line in `files` (paths with their texts), and what they say about its beam."""
    lattice = _read(read_script(files), sequence)
    line, notes = build_line(lattice)
    for note in (*lattice.notes, *notes):
        warnings.warn(note, SpinWarning, stacklevel=4)
    return line, lattice.beam


def _read(script: list[Statement], sequence: str | None) -> Lattice:
    try:
        return read_plain(script, sequence)
    except NeedsMadx as refusal:
        reason = str(refusal)
    try:
        importlib.import_module("cpymad.madx")
    except ImportError:
        raise SpinError(
            f"{reason}. Unless that is a mistake in the file, it needs MAD-X itself: "
            "install it with `pip install cpymad`."
        ) from None
    return read_with_madx(script, sequence)
