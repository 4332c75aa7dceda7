"""Mending a line's spin transport in place."""

import itertools

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..elements.correction import DEFAULT_ACCURACY
from . import check
from .arguments import require_accuracy, require_line
from .layout import Layout, Setting
from .measurement import measure
from .orbit_steps import refinements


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
    require_accuracy(accuracy)
    layout = Layout(_xtrack.placed_copy(line))
    report = _report(layout, float(accuracy))
    if layout.line is not line:
        line.end_compose()
        layout = Layout(line)
    finer = refinements(layout, float(accuracy))
    place_corrections(layout, float(accuracy))
    for refinement in finer.values():
        refinement.apply()
    line.configure_spin("auto")
    return report


def place_corrections(layout: Layout, accuracy: float) -> None:
    """Add the corrections that the layout's line lacks, and drop those that do not fit."""
    names, new_elements = _completed(layout, accuracy)
    # All that can fail lies behind us.
    if names != layout.names:
        layout.line.discard_tracker()
        _xtrack.element_dict(layout.line).update(new_elements)
        layout.line.element_names = names


def _report(layout: Layout, accuracy: float) -> xt.Table:
    measured = measure(layout, accuracy)
    by_action = {
        "not mended": [
            *check.beyond_mending(layout, measured, accuracy),
            *check.first_order_models(layout, measured),
        ],
        "refined": check.coarse_orbits(refinements(layout, accuracy), measured),
        "corrected": check.uncorrected(layout, measured),
        "removed": check.misplaced(layout),
        "accuracy changed": [
            check.Finding(parent, "it had another accuracy", measured[parent].error, True)
            for parent in _outdated(layout, accuracy)
        ],
    }
    actions = {id(each): action for action, findings in by_action.items() for each in findings}
    findings = check.first_of_each_name(layout, itertools.chain(*by_action.values()))
    column = np.array([actions[id(finding)] for finding in findings], dtype=object)
    return check.table(layout, findings, action=column)


def _outdated(layout: Layout, accuracy: float) -> dict[int, int]:
    """Those of the layout's corrections that have another accuracy."""
    return {
        parent: index
        for parent, index in layout.corrections.items()
        if parent in layout.mendable and layout.elements[index].accuracy != accuracy
    }


def _completed(layout: Layout, accuracy: float) -> tuple[list[str], dict[str, SpinCorrection]]:
    """The names of the completed line, and the corrections among them that are new."""
    outdated = _outdated(layout, accuracy)
    dropped = {*layout.misplaced, *outdated.values()}
    names: list[str] = []
    new_elements: dict[str, SpinCorrection] = {}
    for index, name in enumerate(layout.names):
        if index not in dropped:
            names.append(name)
        if index in outdated or (index in layout.mendable and index not in layout.corrections):
            names.append(_correction_for(layout, index, accuracy, new_elements))
    return names, new_elements


def _correction_for(
    layout: Layout, index: int, accuracy: float, new_elements: dict[str, SpinCorrection]
) -> str:
    """The name of a fitting correction, which is added to `new_elements` if there is none yet.

    None is ever changed, since other lines of the environment may hold it.
    """
    parent, setting = layout.names[index], layout.mendable[index]
    for number in itertools.count():
        # Neither end is the parent's, so that patterns such as "qf.*" select what they did before.
        name = f"spin_{parent}..correction{number or ''}"
        found = new_elements.get(name, _xtrack.element_dict(layout.line).get(name))
        if found is None and not _xtrack.holds(layout.line, name):
            buffer = _xtrack.buffer_of(layout.elements[index])
            fields = {"accuracy": accuracy, **setting._asdict()}
            new_elements[name] = SpinCorrection(parent, **fields, _buffer=buffer)
            break
        wanted = (parent, accuracy, setting)
        if isinstance(found, SpinCorrection) and wanted == _description(found):
            break
    return name


def _description(correction: SpinCorrection) -> tuple[str, float, Setting]:
    return correction.parent_name, correction.accuracy, Setting.of(correction)
