"""Which end of its bend a ``dipedge`` stands at. The optics do not depend on it, but spin does."""

from collections import defaultdict
from dataclasses import replace

from .model import Element, Quantity


def with_edge_sides(items: list[Element | float]) -> list[Element | float]:
    """The items, with ``entrance`` set on every dipedge.

    Where the file does not set it, the edges alternate, starting with an entry. A dipedge that
    serves at both ends gets a second name for the exit, with ``:exit``.
    """
    edges = {i: e for i, e in enumerate(items) if isinstance(e, Element) and e.kind == "dipedge"}
    entries: dict[int, bool] = {}
    sides = defaultdict(set)
    inside = False
    for index, edge in edges.items():
        flag = edge.attributes.get("entrance")
        inside = entries[index] = bool(flag.value) if isinstance(flag, Quantity) else not inside
        sides[edge.name].add(inside)
    result = list(items)
    for index, edge in edges.items():
        suffix = ":exit" if len(sides[edge.name]) > 1 and not entries[index] else ""
        attributes = {**edge.attributes, "entrance": Quantity(float(entries[index]))}
        result[index] = replace(edge, name=edge.name + suffix, attributes=attributes)
    return result
