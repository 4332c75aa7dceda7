"""Reading MAD-X into the lattice model.

`direct_reader` takes files that only define things, and `cpymad_reader` runs all others in MAD-X.
"""

from pathlib import Path

from ...errors import SpinError
from ..file_decoding import read_text
from ..lattice_model import Element, Lattice
from ..limits import Limits
from ..other_formats import refuse_other_format
from ..reference_particle import Beam
from .cpymad_reader import read_with_madx
from .direct_reader import NeedsMadx, read_directly
from .keywords import INERT
from .script import Script


def read_madx(
    files: list[tuple[Path, str]], sequence: str | None, requested: Beam, limits: Limits
) -> Lattice:
    """The lattice in `files`, which are paths with their texts."""
    script = Script(files)
    try:
        lattice = _read(script, sequence, requested, limits)
    except SpinError:
        for path in dict.fromkeys(statement.path for statement in script.statements):
            refuse_other_format(path, dict(files).get(path) or read_text(path))
        raise
    for element in (item for item in lattice.items if isinstance(item, Element)):
        for name in INERT.intersection(element.attributes):
            del element.attributes[name]
    return lattice


def _read(script: Script, sequence: str | None, requested: Beam, limits: Limits) -> Lattice:
    try:
        return read_directly(script, sequence, requested, limits)
    except NeedsMadx as refusal:
        reason = str(refusal)
    return read_with_madx(script, sequence, requested, limits, reason)
