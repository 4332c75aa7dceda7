"""Finding or making the place for a new thin element, as an index into ``element_names``."""

import warnings
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError, SpinWarning
from . import _xtrack
from ._xtrack import magnet_of
from .elements import SpinCorrection
from .names import element_index
from .transport import complete_spin_transport

_S_TOLERANCE = 1e-9


def gap_before(line: xt.Line, name: str) -> int:
    """The place before the element that twiss calls `name`. It needs no tracker."""
    index = element_index(line, name)
    while isinstance(_element(line, index), SpinCorrection):  # it must stay next to its magnet
        index += 1
    return index


def gap_at(line: xt.Line, s: float) -> int:
    """The place at `s`, before any thin elements there. A thick element across it is cut."""
    starts = line.get_table().s
    if not -_S_TOLERANCE <= s <= starts[-1] + _S_TOLERANCE:
        raise SpinError(f"at={s} is outside the line. Give an s from 0 to {starts[-1]} m.")
    if np.abs(starts - s).min() > _S_TOLERANCE:
        _cut(line, int(np.argmax(starts > s)) - 1, s)
        starts = line.get_table().s
    index = int(np.argmax(starts >= s - _S_TOLERANCE))
    while _closes_a_magnet(line, index):
        index += 1
    return index


def _element(line: xt.Line, index: int) -> Any:
    names = line.element_names
    return _xtrack.resolved(line, names[index]) if index < len(names) else None


def _closes_a_magnet(line: xt.Line, index: int) -> bool:
    element = _element(line, index)
    if isinstance(element, xt.Marker):
        return line.element_names[index].endswith("_exit")  # as slicing names them
    if isinstance(element, xt.DipoleEdge):
        return element.side == "exit"
    return isinstance(element, SpinCorrection) or type(element).__name__.endswith("Exit")


def _cut(line: xt.Line, index: int, s: float) -> None:
    name = line.element_names[index]
    following = _element(line, index + 1)
    if _focuses_in_kicks(magnet_of(_element(line, index))):
        warnings.warn(
            f"xtrack applies a part of the gradient of {name!r} as thin kicks, so cutting it at "
            f"s={s} shifts the optics. Raise its num_multipole_kicks first, or use an end of it.",
            SpinWarning,
            stacklevel=4,
        )
    names, known = list(line.element_names), set(_xtrack.element_dict(line))
    try:
        line.cut_at_s([s], s_tol=_S_TOLERANCE, with_progress=False)
    except Exception as error:
        line.discard_tracker()
        line.element_names = names
        for added in set(_xtrack.element_dict(line)) - known:
            del _xtrack.element_dict(line)[added]
        raise SpinError(
            f"at={s} is inside {name!r}, which xtrack cannot cut. Choose an s at one of its ends."
        ) from error
    if isinstance(following, SpinCorrection):  # it stands for the whole magnet, not for its parts
        complete_spin_transport(line, following.accuracy)


def _focuses_in_kicks(magnet: Any) -> bool:
    """Whether it is left to xtrack's default steps, which are exact only for k1."""
    if isinstance(magnet, xt.Bend | xt.RBend) or getattr(magnet, "num_multipole_kicks", 1) > 1:
        return False  # a bend's default steps are fine enough
    gradients = [*getattr(magnet, "knl", ())[1:2], *getattr(magnet, "ksl", ())[1:2]]
    return any([getattr(magnet, "k1s", 0), *gradients])
