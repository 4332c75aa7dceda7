"""The places of the rows along the ring. A table may leave out drifts, and its S may be that of
each element's exit or, after ``twiss, centre``, that of its middle."""

import re
from collections.abc import Iterator

from ...errors import SpinError
from ...lines.frozen_knobs import POSITION_TOLERANCE
from ..lattice_model import Element, Gap
from .elements import plain_name
from .tfs import Row, Tfs

Layout = list[Element | Gap]
AT_EXIT, AT_CENTRE = 1.0, 0.5  # the part of an element that lies before its S
_FILLING = re.compile(r"drift_\d+")  # MAD-X's name for the space between a sequence's elements


def layouts(table: Tfs, elements: list[Element]) -> dict[float, Layout]:
    """The readings of S in which no rows overlap."""
    found, errors = {}, []
    for share in (AT_EXIT, AT_CENTRE):
        try:
            gaps = list(_gaps(table, share))
        except SpinError as error:
            errors.append(error)
            continue
        found[share] = list(_items(table, elements, gaps))
        if not any(gaps):
            return {share: found[share]}
    if not found:
        raise errors[0]
    return found


def _gaps(table: Tfs, share: float) -> Iterator[float]:
    """Before each row, and after the last. One that may be only rounding is none."""
    first = table.rows[0]
    start = reached = first.number("s") if plain_name(first).endswith("$start") else 0.0
    doubt = table.rounding(start)
    for row in table.rows:
        length = row.number("l")
        s = row.number("s", reached + share * length)
        own = table.rounding(s) + table.rounding(length)
        yield _gap(s - share * length - reached, doubt + own, row, plain_name(row))
        reached, doubt = s + (1 - share) * length, own if "s" in row.cells else doubt + own
    end = start + table.header.number("length", reached - start)
    gap = _gap(end - reached, doubt + table.rounding(end), table.header, "the LENGTH in its header")
    if gap and "s" not in table.columns:
        raise SpinError(
            f"The rows of {first.path} are {gap:.6g} m short of its LENGTH, and it lacks the "
            "column S that would tell where. Write it with that column, or with all rows."
        )
    yield gap


def _gap(length: float, doubt: float, row: Row, name: str) -> float:
    if abs(length) <= doubt + POSITION_TOLERANCE:
        return 0.0
    if length < 0:
        raise SpinError(
            f"{row.place}: {name} overlaps the row before it by {-length:.6g} m. Give one twiss "
            "table with its rows in their order, and each element once."
        )
    return length


def _items(table: Tfs, elements: list[Element], gaps: list[float]) -> Iterator[Element | Gap]:
    for row, element, gap in zip(table.rows, elements, gaps, strict=False):
        name, is_bare = plain_name(row), element.attributes.keys() == {"l"}
        if gap:
            yield Gap(gap)
        if element.kind == "drift" and is_bare and _FILLING.fullmatch(name):
            yield Gap(row.number("l"))
        elif not (element.kind == "marker" and name.endswith(("$start", "$end"))):
            yield element
    if gaps[-1]:
        yield Gap(gaps[-1])
