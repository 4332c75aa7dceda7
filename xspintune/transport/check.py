"""Finding the elements whose spin transport falls short."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements.correction import DEFAULT_ACCURACY
from . import kinds
from .arguments import require_accuracy, require_line
from .first_order import shortfalls
from .layout import Layout
from .measurement import Measurement, measure
from .orbit_steps import Refinement, refinements

_ROUNDING = 1e-11  # radians


class Finding(NamedTuple):
    place: int
    reason: str
    size: float
    mendable: bool


def check_spin_transport(line: xt.Line, accuracy: float = DEFAULT_ACCURACY) -> xt.Table:
    """List the elements whose spin transport is missing, wrong or too coarse.

    Those whose orbit model is right only to first order are listed too, with the remedy.

    Probe particles are tracked through a copy of each element, with offsets of up to 1 mm,
    0.1 mrad, 1 cm in zeta and 0.001 in delta. The line is left unchanged, and need not be a ring.

    Parameters
    ----------
    line : xt.Line
        Without a reference particle, the probes are protons of 10 GeV/c.
    accuracy : float
        Errors are listed from this fraction of the rotation that the probes' deflection brings.

    Returns
    -------
    xt.Table
        One row for each name, in the order of the line:

        - ``name``, ``element_type``
        - ``reason``: what falls short
        - ``size``: the largest error of a probe's spin in radians; NaN if it is unknown
        - ``mendable``: whether ``complete_spin_transport`` mends it
    """
    require_line(line)
    require_accuracy(accuracy)
    layout = Layout(_xtrack.placed_copy(line))
    measured = measure(layout, accuracy)
    findings = [*misplaced(layout), *beyond_mending(layout, measured, accuracy)]
    findings += first_order_models(layout, measured)
    findings += [
        finding
        for finding in uncorrected(layout, measured)
        if _exceeds(finding.size, measured[finding.place], accuracy)
    ]
    findings += coarse_orbits(refinements(layout, accuracy), measured)
    findings = first_of_each_name(layout, findings)
    return table(layout, findings, mendable=np.array([f.mendable for f in findings], dtype=bool))


def uncorrected(layout: Layout, measured: dict[int, Measurement]) -> list[Finding]:
    """All elements that lack their correction, however small it would be."""
    return [
        Finding(i, kinds.shortcoming(layout.elements[i], layout.whole(i)), measured[i].error, True)
        for i in layout.mendable
        if i not in layout.corrections
    ]


def coarse_orbits(wanted: dict[int, Refinement], measured: dict[int, Measurement]) -> list[Finding]:
    reason = "the steps of the orbit are too coarse"
    return [
        Finding(index, reason, refinement.error * measured[index].scale, True)
        for index, refinement in wanted.items()
    ]


def misplaced(layout: Layout) -> list[Finding]:
    reason = "the line was edited, and this correction no longer fits the element before it"
    return [Finding(index, reason, np.nan, True) for index in layout.misplaced]


def beyond_mending(
    layout: Layout, measured: dict[int, Measurement], accuracy: float
) -> list[Finding]:
    findings = []
    for index, result in measured.items():
        if result.failure:
            findings.append(Finding(index, f"cannot be tested: {result.failure}", np.nan, False))
        elif _exceeds(result.error_left, result, accuracy):
            is_idle = result.error_left > 0.5 * result.scale and index not in layout.mendable
            reason = "the kick turns no spin" if is_idle else "the spin does not follow the kick"
            findings.append(Finding(index, reason, result.error_left, False))
    return findings


def first_order_models(layout: Layout, measured: dict[int, Measurement]) -> list[Finding]:
    """Their own size shows only in the whole ring. That of a missing correction is given."""
    reasons: dict[str, dict[str, int]] = defaultdict(dict)
    for each in shortfalls(layout):
        reasons[layout.names[each.place]].setdefault(f"{each.reason}: {each.remedy}", each.place)
    findings = []
    for places in reasons.values():
        place = min(places.values())
        size = np.nan if place in layout.corrections else measured[place].error
        findings.append(Finding(place, ". Also, ".join(places), size, False))
    return findings


def first_of_each_name(layout: Layout, findings: Iterable[Finding]) -> list[Finding]:
    """In the order of the line. Of two findings on one element, the earlier one given is kept."""
    first: dict[str, Finding] = {}
    for finding in sorted(findings, key=lambda finding: finding.place):
        first.setdefault(layout.names[finding.place], finding)
    return list(first.values())


def table(layout: Layout, findings: list[Finding], **columns: np.ndarray) -> xt.Table:
    types = [type(layout.elements[finding.place]).__name__ for finding in findings]
    return xt.Table(
        {
            "name": np.array([layout.names[finding.place] for finding in findings], dtype=object),
            "element_type": np.array(types, dtype=object),
            "size": np.array([finding.size for finding in findings], dtype=float),
            **columns,
            "reason": np.array([finding.reason for finding in findings], dtype=object),
        }
    )


def _exceeds(error: float, result: Measurement, accuracy: float) -> bool:
    return error > accuracy * result.scale + _ROUNDING
