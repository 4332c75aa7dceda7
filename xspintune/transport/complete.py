"""Mending a line's spin transport in place."""

import itertools
from typing import Any

import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..elements.correction import ACCURACIES, DEFAULT_ACCURACY
from ..lines.names import require_line
from ..numerics.arguments import require_limit
from .layout import Layout, Surroundings
from .orbit_steps import refinements
from .report import report


def complete_spin_transport(line: xt.Line, accuracy: float = DEFAULT_ACCURACY) -> xt.Table:
    """Give every magnet, edge, solenoid and cavity its full spin rotation, and switch spin on.

    A thin ``SpinCorrection`` is placed after each of them, also where the strength is zero for now.
    The orbit changes only where xtrack integrates a magnet's focusing too coarsely: that magnet
    gets more steps. A model that is right only to first order is kept, and reported with its
    remedy. Call this again after slicing the line or adding elements; on a line that is complete
    it changes nothing.

    Parameters
    ----------
    line : xt.Line
        Changed in place, and only if the call succeeds.
    accuracy : float
        The largest error of a thick magnet's rotation, as a fraction of 1 + |G·γ| times the
        particle's deflection from the magnet's axis. Each magnet takes the fewest steps for it.

    Returns
    -------
    xt.Table
        One row for each name that was dealt with or is left wanting:

        - ``name``, ``element_type``, ``reason``, ``size``: as from ``check_spin_transport``
        - ``action``: "corrected", "refined" (more orbit steps too), "accuracy changed",
          "removed" or "not mended"
    """
    require_line(line)
    require_limit("accuracy", accuracy, *ACCURACIES)
    layout = Layout(_xtrack.placed_copy(line))
    table = report(layout, float(accuracy), of_completion=True)
    if layout.line is not line:
        line.end_compose()
        layout = Layout(line)
    finer = refinements(layout, float(accuracy))
    place_corrections(layout, float(accuracy))
    for refinement in finer.values():
        refinement.apply()
    _xtrack.switch_spin_on(line)
    return table


def place_corrections(layout: Layout, accuracy: float) -> None:
    """Put a correction right after each element that needs one, and drop those that do not fit."""
    outdated = layout.with_other_accuracy(accuracy)
    names: list[str] = []
    new_elements: dict[str, SpinCorrection] = {}
    for index, name in enumerate(layout.names):
        if not isinstance(layout.elements[index], SpinCorrection):
            names.append(name)
        if index in layout.corrections and index not in outdated:
            names.append(layout.names[layout.corrections[index]])
        elif index in layout.mendable:
            names.append(_correction_for(layout, index, accuracy, new_elements))
    # All that can fail lies behind us.
    if names != layout.names:
        layout.line.discard_tracker()
        _xtrack.element_dict(layout.line).update(new_elements)
        layout.line.element_names = names


def _correction_for(
    layout: Layout, index: int, accuracy: float, new_elements: dict[str, SpinCorrection]
) -> str:
    """The name of a fitting correction, which is added to `new_elements` if there is none yet.

    None is ever changed, since other lines of the environment may hold it.
    """
    parent, surroundings = layout.names[index], layout.mendable[index]
    for number in itertools.count():
        # Neither end is the parent's, so that patterns such as "qf.*" select what they did before.
        name = f"spin_{parent}..correction{number or ''}"
        found: Any = new_elements.get(name, _xtrack.element_dict(layout.line).get(name))
        if found is None and not _xtrack.holds(layout.line, name):
            buffer = _xtrack.buffer_of(layout.elements[index])
            fields = {"accuracy": accuracy, **surroundings._asdict()}
            new_elements[name] = SpinCorrection(parent, **fields, _buffer=buffer)
            break
        is_ours = isinstance(found, SpinCorrection) and found.parent_name == parent
        if is_ours and (found.accuracy, Surroundings.of(found)) == (accuracy, surroundings):
            break
    return name
