"""This module reads and holds a line's settings of radiation, and gets radiation integrals."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xtrack as xt
from xtrack.beam_elements.slice_base import ID_RADIATION_FROM_PARENT

from .elements import FieldOfElements, magnet_of
from .lines import resolved

RADIATION_FROM_PARENT = ID_RADIATION_FROM_PARENT  # a slice's radiation_flag
# Further flags. xtrack tapers a magnet if its flag is not zero, and radiates only for a model's.
NO_RADIATION, MEAN_RADIATION, TAPER_ONLY = 0, 1, 4

_flags: "WeakKeyDictionary[xt.Tracker, FieldOfElements]" = WeakKeyDictionary()


def radiation_is_on(line: xt.Line) -> bool:
    return bool(line._radiation_model)


def collisions_radiate(line: xt.Line) -> bool:
    return bool(line._beamstrahlung_model or line._bhabha_model)


def any_element_radiates(line: xt.Line) -> bool:
    """Tell whether any flag is set, which takes effect with spin too. The line needs a tracker."""
    return bool(_are_set(_flags_of(line).get()).any())


def radiating_places(line: xt.Line) -> np.ndarray:
    """Tell for each place in the line whether its element is of a kind that can radiate."""
    elements = (resolved(line, name) for name in line.element_names)
    return np.array([_has_flag(magnet_of(element)) for element in elements])


@contextmanager
def radiation_held_at(line: xt.Line, flag: int) -> Iterator[None]:
    """Give this `flag` to the elements that radiate, and hide the line's model from twiss."""
    if not radiation_is_on(line):
        yield
        return
    flags, settings = _flags_of(line), (line._radiation_model, line._needs_rng)
    own = flags.get()
    try:
        line._radiation_model, line._needs_rng = None, False
        flags.set(np.where(_are_set(own), flag, own))
        yield
    finally:
        flags.set(own)
        line._radiation_model, line._needs_rng = settings


def _has_flag(element: Any) -> bool:
    return hasattr(getattr(element, "_xobject", None), "radiation_flag")


def _are_set(flags: np.ndarray) -> np.ndarray:
    return (flags != NO_RADIATION) & (flags != RADIATION_FROM_PARENT)


def _flags_of(line: xt.Line) -> FieldOfElements:
    if line.tracker not in _flags:
        elements = [resolved(line, name) for name in set(line.element_names)]
        with_parents = {id(each): each for e in elements for each in (e, magnet_of(e))}.values()
        flagged = list(filter(_has_flag, with_parents))
        _flags[line.tracker] = FieldOfElements(flagged, "radiation_flag", np.int64)
    return _flags[line.tracker]


def add_radiation_integrals(twiss: xt.TwissTable, line: xt.Line, added: list[int]) -> None:
    """For the twiss of `line` with thin elements that do not bend at the places `added`.

    Twiss's own option gathers all strengths of all elements, which takes ten times as long.
    """
    own = np.delete(np.arange(len(twiss) - 1), added)
    kinds = np.full(len(twiss), "", dtype=object)
    kinds[own] = [type(resolved(line, name)).__name__ for name in line.element_names]
    twiss["element_type"] = kinds.astype(str)
    for name in ("length", "angle", "rot_s_rad", "k1l"):
        twiss[name] = np.bincount(own, line.attr[name], len(twiss))
    twiss._get_radiation_integrals(add_to_tw=True)
