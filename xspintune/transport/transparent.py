"""Elements that the user wants left as they are."""

import re
from collections.abc import Iterable

import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError
from ..lines.names import require_line


def declare_spin_transparent(line: xt.Line, names: str | Iterable[str]) -> None:
    """Declare that these elements are meant to steer particles without turning their spins.

    They are then neither reported nor mended, and lose any correction that they had. This does not
    stop xtrack from turning spins in its own magnets. The names are saved with the line.

    Parameters
    ----------
    line : xt.Line
    names : str or several
        Element names. Each stands for all its occurrences, replicas and slices, and for the clones
        that ``line.replace_all_repeated_elements`` puts in its place.
    """
    require_line(line)
    chosen = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    placed = _xtrack.placed_copy(line)
    known = {origin for name in set(placed.element_names) for origin in origins(placed, name)}
    unknown = [name for name in chosen if not isinstance(name, str) or name not in known]
    if unknown:
        raise SpinError(
            f"The line has no element called {unknown[0]!r}. Give names from line.element_names."
        )
    # New containers, since a shallow copy of the line shares the old ones.
    ours = dict(line.metadata.get("xspintune", {}))
    ours["spin_transparent"] = sorted(declared(line) | set(map(str, chosen)))
    line.metadata = {**line.metadata, "xspintune": ours}
    if placed is line:
        _drop_corrections(line)


def declared(line: xt.Line) -> set[str]:
    """The declared names, and those of the numbered clones that have taken their places."""
    names = set(line.metadata.get("xspintune", {}).get("spin_transparent", ()))
    if not names:
        return names
    present = {origin for name in set(line.element_names) for origin in origins(line, name)}
    for name, element in _xtrack.element_dict(line).items():
        prototype = getattr(element, "prototype", None)
        if prototype is None or prototype in present or names.isdisjoint(origins(line, prototype)):
            continue
        if re.fullmatch(rf"{re.escape(prototype)}[\W_]+\d+", name):
            names.add(name)
    return names


def origins(line: xt.Line, name: str) -> list[str]:
    """`name`, and the names of the elements that it is a replica or a slice of."""
    elements = _xtrack.element_dict(line)
    chain = [name]
    while (parent := getattr(elements.get(chain[-1]), "parent_name", None)) and parent not in chain:
        chain.append(parent)
    return chain


def _drop_corrections(line: xt.Line) -> None:
    transparent, names = declared(line), line.element_names
    elements = [_xtrack.resolved(line, name) for name in names]
    kept = [
        name
        for index, (name, element) in enumerate(zip(names, elements, strict=True))
        if not isinstance(element, SpinCorrection)
        or (parent := element.parent_place(elements, index)) is None
        or transparent.isdisjoint(origins(line, names[parent]))
    ]
    if len(kept) < len(line.element_names):
        line.discard_tracker()
        line.element_names = kept
