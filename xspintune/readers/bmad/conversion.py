"""The elements of the lattice model for an expanded Bmad line."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ..lattice_model import Attribute, Element
from .definitions import Definition
from .element_bodies import aperture_of, body_of
from .layout import SAME_PLACE, Segment
from .magnets import Body
from .model import Model
from .pieces import has_field, overlap, piece, with_steps
from .reading import Reading
from .statements import located
from .values import Value


class _Whole(NamedTuple):
    body: Body
    aperture: Body | None
    aperture_at: str


class Conversion:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._wholes: dict[Definition, _Whole] = {}
        self._left_out: dict[str, list[str]] = {}

    def segments(self) -> list[list[Element]]:
        """The elements for each of Bmad's indices. The beginning, at 0, has none."""
        layout, known = self._model.layout, {}
        for girder in (each for each in self._model.definitions.values() if each.kind == "girder"):
            if (reading := Reading(girder, self._model.variables)).is_on:
                reading.finish()  # one that is not moved does nothing
        found: list[list[Element]] = [[]]
        for segment, name in list(zip(layout.segments, layout.names(), strict=True))[1:]:
            placed = segment.parts[0].placed
            key = segment if placed.is_fixed else (name, placed.definition)
            if key not in known:
                with located(segment.parts[-1].placed.definition.where):
                    known[key] = list(self._elements(segment, name))
            found.append(known[key])
        return _with_distinct_names(found)

    def notes(self) -> list[str]:
        return [
            f"The aperture that {what} gives to {names[0]}"
            + f" and {len(names) - 1} more" * (len(names) > 1)
            + " is not applied. It only decides which particles are lost."
            for what, names in self._left_out.items()
        ]

    def _whole(self, definition: Definition) -> _Whole:
        if definition not in self._wholes:
            reading = Reading(definition, self._model.variables)
            with located(definition.where):
                body = body_of(reading, self._model.layout.total)
                self._wholes[definition] = _Whole(body, *aperture_of(reading, self._left_out))
                reading.finish()
        return self._wholes[definition]

    def _elements(self, segment: Segment, name: str) -> Iterator[Element]:
        bodies, before, after = {}, [], []
        for placed, offset in segment.parts:
            body, aperture, ends = self._whole(placed.definition)
            if placed.is_fixed:
                self._model.variables.freeze(body.attributes["l"], f"the length of {name}")
                body = piece(body, offset, segment.length)
            bodies[placed] = body
            if aperture and offset <= SAME_PLACE and ends != "exit_end":
                before.append(_element(f"{placed.name}_entry_aper", aperture))
            is_last = offset + segment.length >= placed.length - 2 * SAME_PLACE
            if aperture and is_last and ends != "entrance_end":
                after.append(_element(f"{placed.name}_aper", aperture))
        acting = {placed: body for placed, body in bodies.items() if has_field(body)}
        if len(acting) > 1:
            body = overlap(list(acting.values()), name, self._model.variables)
        elif acting:
            ((placed, body),) = acting.items()
            if abs(placed.length - segment.length) <= 2 * SAME_PLACE:
                name = placed.name  # a whole magnet keeps its name inside a pipe
        yield from before
        yield from (
            _patch(name, body) if body.kind == "patch" else [_element(name, with_steps(body))]
        )
        yield from after


def _patch(name: str, patch: Body) -> Iterator[Element]:
    """The new origin is reached along the old axes, and the frame turns there."""
    given = patch.attributes
    steps = {
        "drift": {"l": given["l"]},
        "translation": {"dx": given["dx"], "dy": given["dy"], "ds": given["ds"] - given["l"]},
        "delay": {"delay": given["delay"]},
    }
    for kind, attributes in steps.items():
        if any(attributes.values()):
            yield _element(f"{name}_{kind}", Body(kind, attributes))
    yield _element(name, Body("rotation", {n: given[n] for n in ("dtheta", "dphi", "dpsi")}))


def _element(name: str, body: Body) -> Element:
    def converted(item: Value | list[Value] | str) -> Attribute:
        if isinstance(item, list):
            return [value.quantity() for value in item]
        return item if isinstance(item, str) else item.quantity()

    given = dict(body.attributes)
    if body.poles:
        given["knl"], given["ksl"] = map(list, zip(*body.poles, strict=True))
    return Element(name, body.kind, {key: converted(item) for key, item in given.items()})


def _with_distinct_names(segments: list[list[Element]]) -> list[list[Element]]:
    """Of different elements with one name, the commonest keeps it. The others are called name:n
    after their first occurrence, counted from 1."""
    distinct = {id(element): element for segment in segments for element in segment}
    contents = {key: repr((each.kind, each.attributes)) for key, each in distinct.items()}
    variants: dict[str, Counter[str]] = defaultdict(Counter)
    first: dict[tuple[str, str], int] = {}
    for element in (each for segment in segments for each in segment):
        counts, content = variants[element.name], contents[id(element)]
        counts[content] += 1
        if (element.name, content) not in first:
            first[element.name, content] = counts.total()
    commonest = {name: counts.most_common(1)[0][0] for name, counts in variants.items()}

    def named(element: Element) -> Element:
        name, content = element.name, contents[id(element)]
        if content == commonest[name]:
            return element
        return Element(f"{name}:{first[name, content]}", element.kind, element.attributes)

    return [[named(element) for element in segment] for segment in segments]
