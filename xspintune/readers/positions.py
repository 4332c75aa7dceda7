"""The gaps between elements that are placed by their positions, and how knobs move them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ..lines.frozen_knobs import POSITION_TOLERANCE
from .lattice_model import Element, Gap, Quantity, chord_over_arc

Terms = dict[str, float]  # a sum of deferred expressions, each with its factor


def path_length(element: Element, rbarc: bool = True) -> Quantity:
    """The length of the reference orbit in the element. It has an expression even if fixed."""
    if element.kind == "multipole":  # thin whatever its l
        return Quantity(0.0, "0")
    length, angle = ((element.quantities(name) or [Quantity(0)])[0] for name in ("l", "angle"))
    length_text, angle_text = (each.expression or repr(each.value) for each in (length, angle))
    if element.kind == "rbend" and rbarc:
        arc = length.value / chord_over_arc(angle.value)
        return Quantity(arc, f"({length_text})/sinc(({angle_text})/2)")
    return Quantity(length.value, length_text)


def with_gaps(entries: Iterable[tuple[Element, float]], length: float) -> Iterator[Element | Gap]:
    """A line of this length, from its elements with the s at which each begins. Raises
    ValueError if they overlap."""
    reached = 0.0
    for element, start in [*entries, (None, length)]:
        gap = start - reached
        if gap < -POSITION_TOLERANCE:
            name = element.name if element else "the end of the sequence"
            raise ValueError(f"{name} overlaps the element before it by {-gap:.6g} m")
        if gap > POSITION_TOLERANCE:
            yield Gap(gap)
        if element:
            yield element
            reached += gap + path_length(element).value


def with_moving_gaps(items: list[Element | Gap], moves: Iterator[Terms]) -> Iterator[Element | Gap]:
    """`moves` has the terms of the gap before each element, and then those of the last gap."""
    length = 0.0
    for item in [*items, None]:
        if isinstance(item, Gap):
            length += item.length
            continue
        if (terms := next(moves)) or length:
            yield Gap(length, tuple(terms.items()))
        if item:
            yield item
        length = 0.0


def weighted_sum(*parts: tuple[float, Terms]) -> Terms:
    total: Terms = defaultdict(float)
    for factor, terms in parts:
        for expression, own in terms.items():
            total[expression] += factor * own
    return {expression: factor for expression, factor in total.items() if factor}
