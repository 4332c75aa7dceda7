"""The table of what falls short in a line, for the check and for the completion."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..files.tables import Table
from . import kinds
from .first_order import first_order_models
from .layout import Layout
from .measurement import measure
from .orbit_steps import refinements

_NOT_MENDED = "not mended"


def report(layout: Layout, accuracy: float, of_completion: bool) -> Table:
    """One row for each name, in the order of the line."""
    first: dict[str, tuple[int, float, str, str]] = {}
    for row in sorted(_rows(layout, accuracy, of_completion), key=lambda row: row[0]):
        first.setdefault(layout.names[row[0]], row)
    places, sizes, actions, reasons = np.array(list(first.values()), dtype=object).reshape(-1, 4).T
    types = [type(layout.elements[place]).__name__ for place in places]
    return Table(
        {
            "name": np.array(list(first), dtype=object),
            "element_type": np.array(types, dtype=object),
            "size": sizes.astype(float),
            **({"action": actions} if of_completion else {"mendable": actions != _NOT_MENDED}),
            "reason": reasons,
        }
    )


def _rows(
    layout: Layout, accuracy: float, of_completion: bool
) -> Iterator[tuple[int, float, str, str]]:
    """(place, size, action, reason). Of two rows for one place, the first is the one to show."""
    measured = measure(layout, accuracy)
    for place, result in measured.items():
        if result.failure:
            yield place, np.nan, _NOT_MENDED, f"cannot be tested: {result.failure}"
        elif result.error_left > result.tolerance(accuracy):
            is_idle = result.error_left > 0.5 * result.scale and place not in layout.mendable
            reason = "the kick turns no spin" if is_idle else "the spin does not follow the kick"
            yield place, result.error_left, _NOT_MENDED, reason

    # A model's own size shows only in the whole ring. That of a missing correction is given.
    by_name: dict[str, dict[str, int]] = defaultdict(dict)
    for model in first_order_models(layout):
        reason = f"{model.reason}: {model.remedy}"
        by_name[layout.names[model.place]].setdefault(reason, model.place)
    for reasons in by_name.values():
        place = min(reasons.values())
        size = np.nan if place in layout.corrections else measured[place].error
        yield place, size, _NOT_MENDED, ". Also, ".join(reasons)

    refined, corrected = [], []
    reason = "the steps of the orbit are too coarse"
    for place, refinement in refinements(layout, accuracy).items():
        refined.append((place, refinement.error * measured[place].scale, "refined", reason))
    for place in layout.mendable.keys() - layout.corrections.keys():
        if of_completion or measured[place].error > measured[place].tolerance(accuracy):
            reason = kinds.shortcoming(layout.elements[place], layout.whole(place))
            corrected.append((place, measured[place].error, "corrected", reason))
    yield from refined + corrected if of_completion else corrected + refined
    reason = "the line was edited, and this correction no longer fits the element before it"
    for place in layout.misplaced:
        yield place, np.nan, "removed", reason
    for place in layout.with_other_accuracy(accuracy) if of_completion else ():
        yield place, measured[place].error, "accuracy changed", "it had another accuracy"
