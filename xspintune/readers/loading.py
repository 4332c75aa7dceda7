"""`load`, which joins the readers and the choice of the reference particle."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import xtrack as xt

from ..errors import SpinError, warn
from ..files.safe_writing import PathLike
from .bmad import is_bmad, read_bmad
from .file_decoding import read_text
from .lattice_model import Lattice
from .limits import MAX_ELEMENTS, TIMEOUT, Limits, limits_from
from .line_builder import build_line
from .madx import read_madx
from .reference_particle import Beam, requested_beam, set_reference_particle
from .twiss_table import is_tfs, read_twiss_table
from .xsuite_json import is_json, read_json


def load(
    paths: PathLike | Iterable[PathLike],
    sequence: str | None = None,
    particle: str | xt.Particles | None = None,
    p0c: float | None = None,
    *,
    energy0: float | None = None,
    gamma0: float | None = None,
    kinetic_energy0: float | None = None,
    anomalous_magnetic_moment: float | None = None,
    max_elements: float | None = MAX_ELEMENTS,
    timeout: float | None = TIMEOUT,
) -> xt.Line:
    """Read a line from xsuite JSON, MAD-X or Bmad files or a twiss table, ready for spin tracking.

    Parameters
    ----------
    paths : path, or several
        A saved ``Line`` or ``Environment``, or lattice files in the order of their calls.
    sequence : str, optional
        The sequence or line to take. By default the one of the last ``use``, or the only one.
    particle : str or xt.Particles, optional
        "electron", "positron", "muon-", "muon+", "proton", "antiproton", "deuteron" or "helion",
        or a particle whose mass, charge, energy and anomalous moment are taken.
    p0c, energy0, kinetic_energy0 (eV), gamma0 : float, optional
        The reference energy; at most one of them.
    anomalous_magnetic_moment : float, optional
        G = g/2 − 1. By default the saved one, or where that is zero, the one of the species.
    max_elements : int or None
        A longer line is refused. None is no limit.
    timeout : float or None
        The seconds after which a script that is run in MAD-X is stopped. None is no limit.

    Returns
    -------
    xt.Line
        With spin switched on and deferred expressions as knobs. Its reference particle is the
        file's, changed only in what the arguments name.
    """
    energy = dict(p0c=p0c, energy0=energy0, gamma0=gamma0, kinetic_energy0=kinetic_energy0)
    requested = requested_beam(particle, energy, anomalous_magnetic_moment)
    if not isinstance(sequence, str | None):
        raise SpinError(f"sequence={sequence!r} is not a name. Give the sequence's name as a str.")
    limits = limits_from(max_elements, timeout)
    line, saved = _read(_as_paths(paths), sequence, requested, limits)
    set_reference_particle(line, saved, requested)
    line.configure_spin("auto")
    return line


def load_bmad_with_place(path: Path, place: str, limits: Limits) -> xt.Line:
    """A Bmad file's line with `bmad.PLACE_MARKER` at the exit of the element that Bmad calls
    `place`, or at its start if that is empty."""
    lattice = read_bmad([(path, read_text(path))], None, Beam(), limits, marked=place)
    line = _built(lattice)
    set_reference_particle(line, lattice.beam, Beam())
    line.configure_spin("auto")
    return line


def _built(lattice: Lattice) -> xt.Line:
    line, notes = build_line(lattice)
    for note in notes:
        warn(note)
    return line


def _as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    if isinstance(paths, set | frozenset):
        raise SpinError("A set of files has no order. Give a list, in the order of their calls.")
    several = isinstance(paths, Iterable) and not isinstance(paths, str)
    given = list(paths) if several and not hasattr(paths, "read") else [paths]  # type: ignore[arg-type]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise SpinError(f"paths={paths!r} names no files. Give a path, or a list of paths.")
    return [Path(path).expanduser() for path in given]  # type: ignore[arg-type]


def _read(
    paths: list[Path], sequence: str | None, requested: Beam, limits: Limits
) -> tuple[xt.Line, Beam | None]:
    files = [(path, read_text(path)) for path in paths]
    if not any(is_json(*file) for file in files):
        read: Callable[..., Lattice] = read_madx
        if any(is_tfs(*file) for file in files):
            read = read_twiss_table
        elif any(is_bmad(*file) for file in files):
            read = read_bmad
        lattice = read(files, sequence, requested, limits)
        return _built(lattice), lattice.beam
    if len(files) > 1:
        raise SpinError(
            "A JSON file holds a whole lattice and cannot be joined with other files. Load it "
            "alone, then set its variables with line.vars.load(...)."
        )
    line, saved = read_json(*files[0], sequence)
    limits.require_size(f"The line in {paths[0]}", len(line.element_names))
    return line, saved
