"""From a table to the one lattice that has its optics."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import SpinError
from ..lattice_model import Element, Lattice, Quantity
from ..limits import Limits
from ..line_choice import choose_line
from ..madx.beam_statements import MADX_SPECIES, beam_from
from ..reference_particle import Beam
from . import columns
from .elements import close_the_ring, elements_of, is_defined
from .header_check import Comparison, compared, has_tunes
from .layout import AT_CENTRE, layouts
from .tfs import Tfs, parse_tfs

_NO_FRINGES = {"kill_ent_fringe": Quantity(1.0), "kill_exi_fringe": Quantity(1.0)}
_NOTICEABLE_SPIN_TUNE = 1e-5
_NOT_IN_TABLES = (
    "A table holds no misalignments, field errors, results of `correct`, tapering or switches of "
    "fringe fields, and its rows may be only a selection"
)


def read_twiss_table(
    files: list[tuple[Path, str]], sequence: str | None, requested: Beam, limits: Limits
) -> Lattice:
    """The lattice in `files`, which must be one path with its text."""
    if len(files) > 1:
        raise SpinError(
            "A twiss table holds a whole ring and cannot be joined with other files. Load it alone."
        )
    table = parse_tfs(*files[0])
    columns.require_columns(table)
    own_name = table.header.word("sequence") or sequence or "ring"
    name = choose_line(sequence, [own_name], [own_name])
    limits.require_size(f"The table in {files[0][0]}", len(table.rows))
    close_the_ring(table)
    bare = Lattice(name, "twiss table", [], {}, _beam(table, requested), rbarc=False)
    readings = {
        share: replace(bare, items=items)
        for share, items in layouts(table, list(elements_of(table))).items()
    }
    if has_tunes(table):
        lattice, comparison = _likeliest(readings, table)
        notes = list(_verdict(comparison, table))
    else:
        lattice, notes = next(iter(readings.values())), [_unchecked(table, len(readings) > 1)]
    # A separator at work would show in the closed orbit.
    is_orbit_checked = not notes and "ycomax" in table.header.cells
    notes += [*_notes_on_classes(table, is_orbit_checked), *columns.notes_on_columns(table)]
    return replace(lattice, notes=[*notes, *_notes_on_digits(table, lattice.beam)])


def _beam(table: Tfs, requested: Beam) -> Beam:
    header = table.header
    settings: dict[str, Any] = {"particle": header.word("particle")}
    numbers = () if settings["particle"] in MADX_SPECIES else ("mass", "charge")
    # A round one is what the file gave, and exact. Otherwise γ holds whatever the mass's digits.
    energies = [key for key in ("gamma", "pc", "energy") if key in header.cells]
    energies.sort(key=lambda key: not table.is_round(header.number(key)))
    if header.number("energy") == 1:  # MAD-X's default, where the file set none
        energies = []
        if settings["particle"] == "positron":
            settings["particle"] = ""
    settings |= {
        key: header.number(key) for key in (*numbers, *energies[:1]) if key in header.cells
    }
    return beam_from({**settings, "bv": header.number("bv_flag", 1)}, requested)


def _likeliest(readings: dict[float, Lattice], table: Tfs) -> tuple[Lattice, Comparison]:
    """No column says whether the bends' fringe fields are switched off, but the optics do."""
    tried = []
    for share, lattice in readings.items():
        plain = compared(lattice, table, share == AT_CENTRE)
        if not plain.is_same and (other := _without_fringes(lattice)).items != lattice.items:
            comparison = compared(other, table, share == AT_CENTRE)
            if comparison.is_same or (plain.differences and not comparison.differences):
                return other, comparison
        tried.append((lattice, plain))
        if not plain.differences:
            break
    return min(tried, key=lambda pair: (pair[1].is_other_ring, len(pair[1].differences)))


def _without_fringes(lattice: Lattice) -> Lattice:
    items = [
        replace(item, attributes=item.attributes | _NO_FRINGES)
        if isinstance(item, Element) and item.kind in columns.BENDS
        else item
        for item in lattice.items
    ]
    return replace(lattice, items=items)


def _verdict(comparison: Comparison, table: Tfs) -> Iterator[str]:
    if not comparison.differences:
        return
    found = "; ".join(comparison.differences)
    text = f"The ring in the rows of {table.header.path} is not that of its header: {found}."
    remedy = "To take the rows as they are, delete the header's line with Q1."
    if missing := columns.missing_optional(table):
        raise SpinError(
            f"{text} The table lacks the columns {columns.listed(missing)}. {columns.REWRITE} "
            f"{remedy}"
        )
    if blind := [row for row in table.rows if not is_defined(row)]:
        text += f" The table does not say what {columns.some(blind)} do."
    text += f" {_NOT_IN_TABLES} or have too few digits. Load the MAD-X files if you can."
    if comparison.is_other_ring:
        raise SpinError(f"{text} {remedy}")
    yield text


def _unchecked(table: Tfs, may_be_centred: bool) -> str:
    text = (
        f"The header of {table.header.path} has no tunes of a periodic solution, so the ring "
        f"cannot be checked. {_NOT_IN_TABLES}."
    )
    if missing := columns.missing_optional(table):
        text += f" The columns {columns.listed(missing)} are missing, and taken as zero."
    return text + " S is taken to be at the exit of each element." * may_be_centred


def _notes_on_classes(table: Tfs, is_orbit_checked: bool) -> Iterator[str]:
    rows = [row for row in table.rows if not is_defined(row)]
    if rows := [r for r in rows if not (is_orbit_checked and r.word("keyword") == "elseparator")]:
        kinds = ", ".join(dict.fromkeys(row.word("keyword") for row in rows))
        yield (
            f"A twiss table does not hold the settings of these classes: {kinds} "
            f"({columns.some(rows)}). They are loaded without any field. Load the MAD-X files, or "
            "add their effect to the line."
        )


def _notes_on_digits(table: Tfs, beam: Beam) -> Iterator[str]:
    """A whole turn's angle is known, but not that between two snakes."""
    angles = (row.number("angle") or row.number("k0l") for row in table.rows)
    turns = sum(table.rounding(angle) for angle in angles if angle) / math.tau
    species, gamma = beam.species, table.header.number("gamma")
    error = abs(species.anomalous_magnetic_moment) * gamma * turns if species else 0
    if error > _NOTICEABLE_SPIN_TUNE:
        yield (
            f"The table has so few digits that the rounding of its angles may move the spin tune "
            f'by up to {error:.0e}. Have MAD-X write it after set, format="24.16g".'
        )
