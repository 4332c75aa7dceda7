"""Looking at particles on their way round the ring."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ... import _xtrack
from ...field.spin_field import SpinField, confirmed_turn, require_field
from ...files.tables import Table
from ...tracking.turn import SPINS, Turn
from ...transport.edits import past_correction

_STOPS_A_BLOCK = 32  # even, so that the two ends of an element stay together


def turn_of(field: SpinField) -> Turn:
    """The turn of a field that a user has handed in."""
    require_field(field)
    return confirmed_turn(field)


def row_stops(turn: Turn) -> np.ndarray:
    """For each row of twiss's table, the number of elements to track from the turn's start."""
    count = turn.n_elements
    in_turn = range(turn.start, turn.start + count)
    # Between a magnet and its correction the spin is only half-way to its true value.
    settled = np.flatnonzero([*(past_correction(turn.line, i) == i for i in in_turn), True])
    distances = np.arange(count + 1) - turn.start
    distances[distances < 0] += count
    return settled[np.searchsorted(settled, distances)]


def track_to_stops(
    turn: Turn,
    coordinates: np.ndarray,
    spins: np.ndarray,
    stops: np.ndarray,
    names: Sequence[str] = SPINS,
) -> Iterator[np.ndarray]:
    """The particles' attributes `names` at the rising `stops`, in blocks (stops, names, n)."""
    particles, reached = turn.probes(coordinates), 0
    for name, values in zip(SPINS, spins, strict=True):
        setattr(particles, name, values)
    for block in np.split(stops, range(_STOPS_A_BLOCK, len(stops), _STOPS_A_BLOCK)):
        yield turn.recorded(particles, block, names, reached)
        reached = int(block[-1])


def element_table(turn: Turn, columns: dict[str, np.ndarray], **scalars: Any) -> Table:
    """A table with twiss's rows."""
    count = turn.n_elements
    places = [_xtrack.entry_position(turn.line, index) for index in range(count)]
    columns = {
        "name": np.array([*_xtrack.unique_names(turn.line)[:count], "_end_point"]),
        "s": np.array([*places, turn.line.get_length()]),
        **columns,
    }
    columns = {name: np.delete(values, turn.loss_places) for name, values in columns.items()}
    # As in twiss's table, "::" is part of a repeated element's name and no count of rows.
    return Table({**columns, **scalars}, col_names=list(columns), sep_count="::::")


def components(name: str, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of vectors (rows, 3)."""
    return {f"{name}_{axis}": vectors[:, index].copy() for index, axis in enumerate("xys")}
