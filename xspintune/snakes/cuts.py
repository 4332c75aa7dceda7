"""Cutting a thick element in two, so that particles move through it as they did before."""

import itertools
from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError, warn
from ..transport import complete_spin_transport, declare_spin_transparent
from ..transport.edits import past_correction
from ..transport.layout import Layout
from ..transport.transparent import declared, origins
from .cut_trial import Cutter, CutTrial, difference, kicks_field, refine

S_TOLERANCE = 1e-9
# Changes of the motion, as fractions of the probes' amplitudes of 1 mm and 0.1 mrad.
_ROUNDING = 1e-7  # of hundreds of steps through a weak bend
_NOTICEABLE = 1e-5  # moves a tune by about 1e-6
# Whole steps of the integrator of sixth order, which has seven kicks.
_KICKS = tuple(7 * 2**power for power in range(8))
_IN_PROPORTION = ("length", "hxl", "knl", "ksl")
_IN_COMMON = (
    *("knl_rel", "ksl_rel", "shift_x", "shift_y", "shift_s", "rot_shift_anchor"),
    *("rot_x_rad", "rot_y_rad", "rot_s_rad", "rot_s_rad_no_frame"),
)


def cut(line: xt.Line, index: int, s: float) -> None:
    """Cut the element at `index` at the position `s`, or refuse and leave the line as it is."""
    name, names = line.element_names[index], line.element_names
    element = _xtrack.resolved(line, name)
    last = _xtrack.resolved(line, names[(past_correction(line, index + 1) - 1) % len(names)])
    if isinstance(element, xt.Drift):
        # xtrack would replace a drift that it has named itself by two plain ones.
        is_plain = element.model == "adaptive" and not _xtrack.driven_fields(line)[id(element)]
        (_into_copies if name.startswith("||") and not is_plain else _into_slices)(line, index, s)
        return
    start, end = line.get_table().s[index : index + 2].tolist()

    def refusal(cause: str) -> SpinError:
        return SpinError(
            f"at={s} is inside {name!r}, which xtrack cannot cut{cause}. The nearest good places "
            f"are its ends, at={round(start, 10)} and at={round(end, 10)}."
        )

    if not _xtrack.has_thick_slices(element):
        raise refusal("")
    for marker in (f"{name}_entry", f"{name}_exit"):
        if not isinstance(_xtrack.element_dict(line).get(marker, xt.Marker()), xt.Marker):
            raise refusal(f" without replacing the element {marker!r}")
    trial = CutTrial(line, index, s - start)
    cutters = [_into_slices, _into_copies] if type(element) is xt.Multipole else [_into_slices]
    cutter = next((each for each in cutters if _keeps_the_field(trial, each)), None)
    if cutter is None:
        knobs = ", ".join(sorted({field for field, _ in trial.idle_knobs}))
        is_right_now = _keeps_the_field(trial, _into_slices, with_knobs=False)
        when = f" once a knob moves its {knobs}" if is_right_now else ""
        raise refusal(f" without changing the orbit{when}")

    kicks = _kicks_needed(trial, cutter)
    if (change := difference(trial.ends(), trial.ends(cutter, kicks))) > _NOTICEABLE:
        remedy = "It now has more steps" if kicks else "Raise its number of kicks first"
        warn(
            f"xtrack integrates {name!r} coarsely, so cutting it at s={s} shifts the optics, by "
            f"{change:.0e} of an amplitude of 1 mm. {remedy}; to keep the coarse model, use "
            f"at={round(start, 10)} or at={round(end, 10)}."
        )
    if kicks:
        refine(trial.magnet, kicks)
    cutter(line, index, s)
    if isinstance(last, SpinCorrection):  # it stands for the whole magnet, not for its parts
        complete_spin_transport(line, last.accuracy)


def _keeps_the_field(trial: CutTrial, cutter: Cutter, with_knobs: bool = True) -> bool:
    """Whether the parts differ from the whole by no more than the error of the integration."""
    return all(
        any(trial.change(cutter, kicks, on) <= _ROUNDING for kicks in (0, _KICKS[3], _KICKS[-1]))
        for on in (False, with_knobs)
    )


def _kicks_needed(trial: CutTrial, cutter: Cutter) -> int:
    """The kicks with which it no longer matters where the cut is; 0 to leave them as they are."""

    def change(kicks: int) -> float:
        return max(trial.change(cutter, kicks, on) for on in (False, True))

    if kicks_field(trial.magnet) is None or change(0) <= _NOTICEABLE:
        return 0
    kicks = next((kicks for kicks in _KICKS if change(kicks) <= _ROUNDING), _KICKS[-1])
    # More steps would change the magnet at its other places too, by more than the cut does here.
    changes_it = difference(trial.ends(), trial.ends(None, kicks)) > _ROUNDING
    return 0 if changes_it and _is_shared(trial) else kicks


def _is_shared(trial: CutTrial) -> bool:
    """Whether the line passes through the magnet more than once."""
    layout = Layout(trial.line)
    thick = (index for index in range(len(layout.names)) if layout.length(index))
    return sum(layout.share(i) for i in thick if layout.whole(i) is trial.magnet) > 1.5


def _into_slices(line: xt.Line, index: int, s: float) -> None:
    known = set(line.element_names)
    taper = getattr(_xtrack.resolved(line, line.element_names[index]), "delta_taper", 0.0)
    line.cut_at_s([s], s_tol=S_TOLERANCE, with_progress=False)
    for name in set(line.element_names) - known if taper else ():
        if _xtrack.parent_name(part := _xtrack.resolved(line, name)):
            part.delta_taper = taper  # which xtrack does not hand on


def _into_copies(line: xt.Line, index: int, s: float) -> None:
    """Two shorter elements, which follow the whole one by expressions.

    This is for a multipole with `hxl`, since xtrack gives all of that to each thick slice.
    """
    chain = origins(line, line.element_names[index])
    whole, start = _xtrack.element_dict(line)[chain[-1]], line.get_table().s[index]
    share = float((s - start) / whole.length)
    numbered = (f"{chain[0].lstrip('|')}..{number}" for number in itertools.count())
    parts = list(itertools.islice((n for n in numbered if not _xtrack.holds(line, n)), 2))
    line.discard_tracker()
    for part, offset, weight in zip(parts, (0.0, share), (share, 1 - share), strict=True):
        line.env.elements[part] = whole.copy(_buffer=_xtrack.buffer_of(whole))
        _follow(line, part, chain[-1], offset, weight)
    line.element_names = [*line.element_names[:index], *parts, *line.element_names[index + 1 :]]
    if not declared(line).isdisjoint(chain):
        declare_spin_transparent(line, parts)


def _follow(line: xt.Line, part: str, whole: str, offset: float, weight: float) -> None:
    elements = _xtrack.element_dict(line)
    holder: Any = line.element_refs or elements  # there are no expressions in an optimized line
    fields = (*_IN_PROPORTION, *_IN_COMMON)
    for field in ("length",) if isinstance(elements[whole], xt.Drift) else fields:
        factor = weight if field in _IN_PROPORTION else 1.0
        source, value = getattr(holder[whole], field), getattr(elements[whole], field)
        if np.ndim(value):
            for order in range(len(value)):
                getattr(holder[part], field)[order] = factor * source[order]
        elif field == "rot_shift_anchor":
            setattr(holder[part], field, source - offset * holder[whole].length)
        else:
            setattr(holder[part], field, factor * source)
