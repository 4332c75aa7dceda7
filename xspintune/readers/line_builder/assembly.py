"""Putting the elements, their apertures and the drifts between them into a line."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import xobjects as xo
import xtrack as xt
from xdeps.refs import is_ref

from ... import _xtrack
from ...errors import SpinError
from ...lines.frozen_knobs import record_frozen
from ...transport.orbit_models import use_second_order_models
from ..lattice_model import Element, Gap, Lattice
from .apertures import aperture
from .attributes import Attributes, Recipe, is_zero
from .bend_corrections import face_sextupole, thin_bend_exit
from .element_classes import convert
from .knobs import Knobs


def build_line(lattice: Lattice) -> tuple[xt.Line, list[str]]:
    """The line, and notes on what it lacks."""
    if not lattice.items:
        raise SpinError(f"The sequence {lattice.name} is empty. Choose another with sequence=.")
    return _Builder(lattice).build()


class _Builder:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._line = xt.Environment().new_line()
        self._buffer = xo.context_default.new_buffer()
        self._taken = {item.name for item in lattice.items if isinstance(item, Element)}
        self._knobs = Knobs(self._line.env, lattice, self._taken)
        self._names: dict[str, list[str]] = {}  # that stand for each element in the line
        self._moving_gaps: dict[Gap, str] = {}
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._length_moves = self._has_harmonic = False

    def build(self) -> tuple[xt.Line, list[str]]:
        lattice, line = self._lattice, self._line
        names = [name for item in lattice.items for name in self._names_of(item)]
        notes = self._notes()  # before the variables that the line does not read are defined
        for expression, what in lattice.frozen.items():
            self._knobs.freeze(expression, what)
        for variable in lattice.variables:
            self._knobs.define(variable)
        moving = set(self._moving_gaps.values())
        pairs = pairwise([*names, "the end of the sequence"])
        gaps = {name: following for name, following in pairs if name in moving}
        record_frozen(line, self._knobs.frozen, gaps, self._length_moves and self._has_harmonic)
        line.element_names = names
        line.metadata = {**line.metadata, **lattice.metadata}
        use_second_order_models(line)
        if lattice.name not in line.env:
            line.env.lines[lattice.name] = line
        return line, notes

    def _names_of(self, item: Element | Gap) -> list[str]:
        if isinstance(item, Gap):
            # Rounding lets gaps that differ by rounding errors share one drift.
            return [self._drift(Gap(round(item.length, 12), item.terms))]
        if item.name not in self._names:
            try:
                self._names[item.name] = self._define(item)
            except (ValueError, AssertionError, ArithmeticError) as error:
                raise SpinError(
                    f"xtrack refuses the {item.kind} {item.name}: {error}. Check its attributes."
                ) from error
        return self._names[item.name]

    def _notes(self) -> list[str]:
        notes, code = list(self._lattice.notes), self._lattice.format
        if cases := [f"{what} ({_some(names)})" for what, names in self._left_out.items()]:
            notes.append(
                f"These {code} attributes are not applied: {'; '.join(cases)}. Set them to zero "
                "in the file, or add their effect to the line."
            )
        if self._knobs.random:
            notes.append(
                f"A deferred random number sets {_some(self._knobs.random)}. {code} draws it anew "
                "at each use, and the line keeps one draw. Write = for := to have the same in both."
            )
        names = self._knobs.names.items()
        renamed = [f"the variable {old} is called {new}" for old, new in names if old != new]
        if renamed and self._lattice.warns_of_renaming:
            notes.append(
                f"In xtrack a variable cannot share its name with an element, so {_some(renamed)}."
            )
        return notes

    def _drift(self, gap: Gap) -> str:
        if not gap.terms:
            return _xtrack.drift_of_length(self._line.env, gap.length)
        if gap not in self._moving_gaps:
            what = "the position of an element"
            changes = (factor * self._knobs.change_of(text, what) for text, factor in gap.terms)
            name = self._moving_gaps[gap] = self._free_name(f"gap_{len(self._moving_gaps) + 1}")
            self._add(name, (xt.Drift, {"length": sum(changes, gap.length)}))
        return self._moving_gaps[gap]

    def _free_name(self, name: str) -> str:
        while name in self._taken or name in self._lattice.variables or name in self._line.vars:
            name += "_"
        self._taken.add(name)
        return name

    def _define(self, element: Element) -> list[str]:
        attributes = Attributes(element, self._lattice, self._knobs)
        limit = aperture(attributes)
        if limit and element.kind == "aperture":
            return [self._add(element.name, limit)]
        _, fields = recipe = convert(attributes)
        self._add(element.name, recipe)
        before = {"aper": limit, "entry_face": face_sextupole(attributes, fields, "entry")}
        after = {"exit_face": face_sextupole(attributes, fields, "exit")}
        after |= thin_bend_exit(attributes, fields)
        for attribute in attributes.unused():
            self._left_out[f"{element.kind} {attribute}"].append(element.name)
        names = [*self._add_all(element, before), element.name, *self._add_all(element, after)]
        if limit:
            _xtrack.element_dict(self._line)[element.name].name_associated_aperture = names[0]
        return names

    def _add_all(self, owner: Element, recipes: dict[str, Recipe | None]) -> list[str]:
        """Add the elements that belong to `owner`, named after it."""
        needed = {f"{owner.name}_{ending}": recipe for ending, recipe in recipes.items() if recipe}
        return [self._add(self._free_name(name), recipe) for name, recipe in needed.items()]

    def _add(self, name: str, recipe: Recipe) -> str:
        cls, fields = recipe
        lengths = ("length_straight", "angle") if cls is xt.RBend else ("length",)
        self._length_moves |= any(is_ref(fields.get(key)) for key in lengths)
        self._has_harmonic |= not is_zero(fields.get("harmonic", 0.0))
        values = {key: _values(item) for key, item in fields.items()}
        _xtrack.element_dict(self._line)[name] = cls(**values, _buffer=self._buffer)
        reference = self._line.element_refs[name]
        for key, item in fields.items():
            if is_ref(item):
                setattr(reference, key, item)
            elif isinstance(item, list):
                _connect(getattr(reference, key), item)
        return name


def _values(item: Any) -> Any:
    return [_values(part) for part in item] if isinstance(item, list) else _xtrack.value_of(item)


def _connect(array: Any, items: list[Any], row: tuple[int, ...] = ()) -> None:
    for index, item in enumerate(items):
        if isinstance(item, list):
            _connect(array, item, (index,))
        elif is_ref(item):
            array[(*row, index) if row else index] = item


def _some(names: list[str], most: int = 3) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:most]) + (f" and {len(unique) - most} more" if unique[most:] else "")
