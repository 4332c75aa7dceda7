"""A second line that takes the radiated energy out behind each cavity.

It shares the elements and the settings of the first, so it follows their changes.
"""

from weakref import WeakKeyDictionary

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError
from ..transport.edits import past_correction

# For each tracker: the second line, its decelerating cavities, and the places that it adds.
_built: "WeakKeyDictionary[xt.Tracker, tuple[xt.Line, list[xt.Cavity], list[int]]]"
_built = WeakKeyDictionary()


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


def with_energy_loss(line: xt.Line, losses: np.ndarray) -> tuple[xt.Line, list[int]]:
    """The line that loses `losses` (eV) behind the cavities of `line`, and its added places."""
    if line.tracker not in _built:
        _built[line.tracker] = _with_decelerators(line)
    lossy, decelerators, places = _built[line.tracker]
    if len(decelerators) != len(losses):
        raise SpinError("The line has other cavities than those that the energy loss was for.")
    lossy.particle_ref = reference = _xtrack.reference_particle(line)
    charge = abs(reference.q0) * reference.charge_ratio[0]  # type: ignore[union-attr]
    for decelerator, loss in zip(decelerators, losses, strict=True):
        decelerator.voltage = loss / charge
    return lossy, places


def _with_decelerators(line: xt.Line) -> tuple[xt.Line, list[xt.Cavity], list[int]]:
    names, elements = list(line.element_names), dict(_xtrack.element_dict(line))
    buffer, added = _xtrack.buffer_of(line), {}
    decelerators: list[xt.Cavity] = []
    for index in reversed(cavity_indices(line)):
        decelerators.insert(0, xt.Cavity(phase=-np.pi / 2, _buffer=buffer))
        new = {(name := f"energy loss {index}"): decelerators[0]}
        # The loss must undo the cavity's rotation of spins too, where the cavity has one.
        place = past_correction(line, index + 1)
        if place > index + 1:
            new[f"{name} correction"] = SpinCorrection(name, _buffer=buffer)
        if place > len(line.element_names):  # the cavity's own correction starts the line
            place = index + 1
            new = {f"{name} cavity": SpinCorrection(names[index], _buffer=buffer), **new}
        names[place:place] = new
        added.update(new)
    elements.pop("energy_program", None)
    places = [index for index, name in enumerate(names) if name in added]
    return _xtrack.with_settings_of(line, elements | added, names), decelerators, places
