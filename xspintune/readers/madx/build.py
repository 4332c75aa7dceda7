"""Making the xtrack line of a MAD-X lattice."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import xobjects as xo
import xtrack as xt
from xdeps.refs import is_ref

from ... import _xtrack
from ..._xtrack import drift_of_length, value_of
from ...errors import SpinError
from ...lines.frozen_knobs import record_frozen
from ...transport.orbit_models import use_second_order_models
from .apertures import aperture
from .convert import Recipe, convert
from .knobs import Knobs
from .model import Element, Gap, Lattice
from .pole_faces import face_sextupole
from .settings import Settings, is_zero
from .thin_bends import exit_corrections


def build_line(lattice: Lattice) -> tuple[xt.Line, list[str]]:
    """The line, and notes on what it lacks."""
    if not lattice.items:
        raise SpinError(f"The sequence {lattice.name} is empty. Choose another with sequence=.")
    builder = _Builder(lattice)
    names = [name for item in lattice.items for name in builder.names_of(item)]
    notes = builder.notes()
    for expression, what in lattice.frozen.items():
        builder.knobs.freeze(expression, what)
    builder.knobs.define_the_rest()
    line = builder.line
    pairs = pairwise([*names, "the end of the sequence"])
    gaps = {name: following for name, following in pairs if name in builder.moving_gaps}
    record_frozen(line, builder.knobs.frozen, gaps, builder.length_moves and builder.has_harmonic)
    line.element_names = names
    use_second_order_models(line)
    if lattice.name not in line.env:
        line.env.lines[lattice.name] = line
    return line, notes


class _Builder:
    def __init__(self, lattice: Lattice) -> None:
        self.line = xt.Environment().new_line()
        self._taken = {item.name for item in lattice.items if isinstance(item, Element)}
        self.knobs = Knobs(self.line.env, lattice.variables, self._taken)
        self.moving_gaps: set[str] = set()
        self.length_moves = self.has_harmonic = False
        self._gaps: dict[Gap, str] = {}
        self._lattice = lattice
        self._buffer = xo.context_default.new_buffer()
        self._names: dict[str, list[str]] = {}
        self._left_out: dict[str, list[str]] = defaultdict(list)

    def names_of(self, item: Element | Gap) -> list[str]:
        """The names that stand for an element or gap in the line. They are defined on first use."""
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

    def notes(self) -> list[str]:
        notes = []
        if self._left_out:
            cases = (f"{what} ({_some(names)})" for what, names in self._left_out.items())
            notes.append(
                f"These MAD-X attributes are not applied: {'; '.join(cases)}. Set them to zero "
                "in the file, or add their effect to the line."
            )
        if self.knobs.random:
            notes.append(
                f"A deferred random number sets {_some(self.knobs.random)}. MAD-X draws it anew at "
                "each use, and the line keeps one draw. Write = for := to have the same in both."
            )
        if renamed := self.knobs.renamed():
            notes.append(
                "In xtrack a variable cannot share its name with an element, so "
                f"{_some([f'the variable {old} is called {new}' for old, new in renamed.items()])}."
            )
        return notes

    def _drift(self, gap: Gap) -> str:
        if not gap.terms:
            return drift_of_length(self.line.env, gap.length)
        if gap not in self._gaps:
            what = "the position of an element"
            changes = (factor * self.knobs.change_of(text, what) for text, factor in gap.terms)
            name = self._gaps[gap] = self._free_name(f"gap_{len(self._gaps) + 1}")
            self._add(name, (xt.Drift, {"length": sum(changes, gap.length)}))
            self.moving_gaps.add(name)
        return self._gaps[gap]

    def _free_name(self, name: str) -> str:
        while name in self._taken or name in self._lattice.variables or name in self.line.vars:
            name += "_"
        self._taken.add(name)
        return name

    def _define(self, element: Element) -> list[str]:
        species = self._lattice.beam.species
        settings = Settings(element, self.knobs, self._lattice.rbarc, species.q0 if species else 1)
        limit = aperture(settings)
        recipe = convert(settings)
        made = self._add(element.name, recipe)
        before = {"aper": limit, "entry_face": face_sextupole(settings, recipe[1], "entry")}
        after = {"exit_face": face_sextupole(settings, recipe[1], "exit")}
        after |= exit_corrections(settings, recipe[1])
        for attribute in settings.unused():
            self._left_out[f"{element.kind} {attribute}"].append(element.name)
        names = [*self._add_all(element, before), element.name, *self._add_all(element, after)]
        if limit is not None:
            made.name_associated_aperture = names[0]
        return names

    def _add_all(self, owner: Element, recipes: dict[str, Recipe | None]) -> Iterator[str]:
        """Add the elements that belong to `owner`, named after it."""
        for ending, recipe in recipes.items():
            if recipe is not None:
                name = self._free_name(f"{owner.name}_{ending}")
                self._add(name, recipe)
                yield name

    def _add(self, name: str, recipe: Recipe) -> Any:
        cls, fields = recipe
        lengths = ("length_straight", "angle") if cls is xt.RBend else ("length",)
        self.length_moves |= any(is_ref(fields.get(key)) for key in lengths)
        self.has_harmonic |= not is_zero(fields.get("harmonic", 0.0))
        element = cls(**{key: _values(item) for key, item in fields.items()}, _buffer=self._buffer)
        _xtrack.element_dict(self.line)[name] = element
        reference = self.line.element_refs[name]
        for key, item in fields.items():
            if is_ref(item):
                setattr(reference, key, item)
            elif isinstance(item, list):
                _connect(getattr(reference, key), item)
        return element


def _values(item: Any) -> Any:
    return [_values(part) for part in item] if isinstance(item, list) else value_of(item)


def _connect(array: Any, items: list[Any], row: tuple[int, ...] = ()) -> None:
    for index, item in enumerate(items):
        if isinstance(item, list):
            _connect(array, item, (index,))
        elif is_ref(item):
            array[(*row, index) if row else index] = item


def _some(names: list[str], most: int = 3) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:most]) + (f" and {len(unique) - most} more" if unique[most:] else "")
