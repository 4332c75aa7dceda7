"""This module reads a line's settings of radiation, and gets twiss's radiation integrals."""

import numpy as np
import xtrack as xt
from xtrack.beam_elements.slice_base import ID_RADIATION_FROM_PARENT

from .lines import resolved

RADIATION_FROM_PARENT = ID_RADIATION_FROM_PARENT  # a slice's radiation_flag


def radiation_is_on(line: xt.Line) -> bool:
    return bool(line._radiation_model or line._beamstrahlung_model or line._bhabha_model)


def any_element_radiates(line: xt.Line) -> bool:
    """Flags set on single elements, which take effect as soon as spin is switched on."""
    elements = (resolved(line, name) for name in set(line.element_names))
    return any(
        getattr(element, "radiation_flag", 0) not in (0, RADIATION_FROM_PARENT)
        for element in elements
    )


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
