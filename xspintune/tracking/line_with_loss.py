"""This module makes a second line, in which decelerating cavities stand for the radiation.

They take the same energy from every particle, so the motion keeps its tori. For a line with
radiation on they stand beside the bends, and give the energy sawtooth. Otherwise they stand behind
the cavities. The second line shares the elements and the settings of the first, so it follows
their changes.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError
from ..transport.edits import clear_of_corrections, past_correction


class LineWithLoss(NamedTuple):
    """The second line, the `places` of the elements that it adds, and its decelerators."""

    line: xt.Line
    places: list[int]
    voltages: _xtrack.FieldOfElements

    def set_losses(self, losses: Any, reference: dict[str, float]) -> None:
        """Let the decelerators take these `losses`, in eV, from the `reference` particle."""
        self.voltages.set(losses / (abs(reference["q0"]) * reference["charge_ratio"]))


# For each tracker, the second lines with and without the sawtooth.
_built: "WeakKeyDictionary[xt.Tracker, dict[bool, LineWithLoss]]" = WeakKeyDictionary()


def cavity_indices(line: xt.Line) -> list[int]:
    """The places of the accelerating cavities and of their slices."""
    names = line.element_names
    cavities = {
        name
        for name in set(names)
        if isinstance(_xtrack.magnet_of(element := _xtrack.resolved(line, name)), xt.Cavity)
        and not type(element).__name__.startswith("Drift")
    }
    return [index for index, name in enumerate(names) if name in cavities]


def with_energy_loss(line: xt.Line, losses: np.ndarray) -> LineWithLoss:
    """Return the second line of `line`, which must have a decelerator for each of the `losses`."""
    lossy = _line_with_loss(line)
    if len(lossy.voltages.get()) != len(losses):
        raise SpinError("The line's cavities or radiation are not those that its losses were for.")
    lossy.line.particle_ref = _xtrack.reference_particle(line)
    return lossy


def sawtooth_steps(line: xt.Line) -> np.ndarray:
    """Return how many elements of a `line` with radiation on stand before each decelerator."""
    places = _line_with_loss(line).places
    return np.array(places) - np.arange(len(places))


def _line_with_loss(line: xt.Line) -> LineWithLoss:
    own, radiates = _built.setdefault(line.tracker, {}), _xtrack.radiation_is_on(line)
    if radiates not in own:
        names, added = _beside_bends(line) if radiates else _behind_cavities(line)
        elements = _xtrack.element_dict(line) | added
        elements.pop("energy_program", None)
        places = [index for index, name in enumerate(names) if name in added]
        cavities = [each for i in places if isinstance(each := added[names[i]], xt.Cavity)]
        second = _xtrack.with_settings_of(line, elements, names)
        voltages = _xtrack.FieldOfElements(cavities, "voltage", np.float64)
        own[radiates] = LineWithLoss(second, places, voltages)
    return own[radiates]


def _decelerator(line: xt.Line) -> xt.Cavity:
    return xt.Cavity(phase=-np.pi / 2, _buffer=_xtrack.buffer_of(line))


def _beside_bends(line: xt.Line) -> tuple[list[str], dict[str, Any]]:
    """Return the names with decelerators on both sides of each bend and cavity, and those."""
    names, buffer = list(line.element_names), _xtrack.buffer_of(line)
    elements = [_xtrack.resolved(line, name) for name in names]
    is_bend = [isinstance(_xtrack.magnet_of(each), xt.Bend | xt.RBend) for each in elements]
    indices = np.union1d(np.flatnonzero(is_bend | (line.attr["angle"] != 0)), cavity_indices(line))
    sides = {clear_of_corrections(line, int(index) + side) for index in indices for side in (0, 1)}
    model, added = _decelerator(line), {}
    for place in sorted(sides, reverse=True):
        names.insert(place, name := f"energy loss {place}")
        added[name] = model.copy(_buffer=buffer)
    return names, added


def _behind_cavities(line: xt.Line) -> tuple[list[str], dict[str, Any]]:
    """Return the names with a decelerator behind each cavity, and the elements that that adds."""
    names, buffer, added = list(line.element_names), _xtrack.buffer_of(line), {}
    for index in reversed(cavity_indices(line)):
        new = {(name := f"energy loss {index}"): _decelerator(line)}
        # The loss must undo the cavity's rotation of spins too, where the cavity has one.
        place = past_correction(line, index + 1)
        if place > index + 1:
            new[f"{name} correction"] = SpinCorrection(name, _buffer=buffer)
        if place > len(line.element_names):  # the cavity's own correction starts the line
            place = index + 1
            new = {f"{name} cavity": SpinCorrection(names[index], _buffer=buffer), **new}
        names[place:place] = new
        added.update(new)
    return names, added
