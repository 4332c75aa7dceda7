"""All that a Bmad file has defined so far, and what the words in its expressions stand for."""

import numpy as np
from latform.const import named_physical_constants, old_style_named_physical_constants
from scipy.special import ndtr, ndtri

from ..reference_particle import Beam
from .arithmetic import evaluate
from .attribute_setting import required_attribute
from .definitions import Definition
from .layout import SAME_PLACE, Layout, Placed
from .line_expansion import Line
from .parameters import OWNERS, Parameters
from .selection import Selection, is_single_name, matching_definitions, needs_layout
from .values import ZERO, Value, Variables
from .vocabulary import CONTROLLERS, is_dependent, suggestion

_BUILT_IN = named_physical_constants | old_style_named_physical_constants
LORDS = (*CONTROLLERS, "girder", "feedback")  # the classes that have no place in a line


class Model:
    layout: Layout
    selection: Selection

    def __init__(self, requested: Beam) -> None:
        self.variables = Variables()
        self.parameters = Parameters(requested, self.variables, self)
        self.definitions: dict[str, Definition] = {}
        self.lines: dict[str, Line] = {}
        self.is_expanded = self.undefined_is_zero = False
        self.being_set: Definition | None = None  # what % stands for
        self.draws = 0
        self._constants: dict[str, Value] = {}
        self._generators: dict[int, np.random.Generator] = {}

    def define_constant(self, name: str, text: str, may_exist: bool) -> None:
        if (text.startswith("species") and "(" in text) or text.endswith("[particle]"):
            self.parameters.species_constants[name] = self.parameters.species_in(text)
            return
        value = evaluate(text, self)
        if may_exist or name not in self._constants:
            self._constants[name] = self.variables.define(name, value)
        elif value.number != self._constants[name].number:
            raise ValueError(f"{name} has a value already. To change it, write redef: {name} = ...")

    def constant(self, name: str) -> Value:
        if name in self._constants:
            return self._constants[name]
        if name in _BUILT_IN:
            return Value(_BUILT_IN[name])
        if self.undefined_is_zero:
            return ZERO
        hint = suggestion(name, [*self._constants, *_BUILT_IN])
        raise ValueError(f"{name} has no value yet, and Bmad needs that before its use. {hint}")

    def attribute(self, owner: str, name: str) -> Value:
        if owner in OWNERS or owner in self.lines:
            return self.parameters.get(owner, name)
        if owner == "%" and self.being_set:
            return self._read(self.being_set, name)
        values = [self._read(each, name) for each in self.targets(owner, in_line_only=False)]
        if len({value.number for value in values}) != 1:
            raise ValueError(f"{owner}[{name}] has no single value. Name one element, as with ##1.")
        return values[0]

    def _read(self, target: Placed | Definition, word: str) -> Value:
        if isinstance(target, Placed) and word == "s":
            self.layout.survey()
            self.layout.rely_on(0.0, target.start + 2 * SAME_PLACE, f"{target.name}[s]")
            return Value(self.parameters.number("s") + target.start + target.length)
        element = target.definition if isinstance(target, Placed) else target
        name = required_attribute(element, word)
        if name == "l":
            value = element.length() if element.is_settled else element.given("l")
        elif name in element.variables or name in element.settings:
            value = element.given(name)
        elif name in ("harmon", "rf_frequency") and element.is_settled:
            self.layout.survey()
            rate = self.parameters.speed() / self.layout.total
            value = element.given("harmon") * rate + element.given("rf_frequency") / rate
        else:
            value = element.get(name)
            if not value and is_dependent(element.kind, name):
                raise ValueError(f"Only Bmad computes {element.name}[{name}]. Give its value.")
        return self.variables.shortened(f"{element.name}.{name}", value)

    def of_species(self, function: str, species: str) -> float:
        return self.parameters.of_species(function, species)

    def random(self, function: str, cut: float) -> float:
        seed = abs(round(self.parameters.number("ran_seed")))
        uniform = self._generators.setdefault(seed, np.random.default_rng(seed)).random()
        self.draws += 1
        if function == "ran":
            return uniform
        tail = ndtr(-cut) if cut > 0 else 0.0
        return float(ndtri(tail + uniform * (1 - 2 * tail)))

    def definition_of(self, name: str) -> Definition:
        """After the expansion, an element of the line is what its first occurrence has become."""
        occurrences = self.layout.by_name.get(name) if self.is_expanded else None
        return occurrences[0].definition if occurrences else self.definitions[name]

    def targets(self, text: str, in_line_only: bool) -> list[Placed | Definition]:
        """What `text` names. After the expansion these are occurrences and controllers, and
        unless `in_line_only`, also the elements that are not in the line."""
        if not self.is_expanded and needs_layout(text):
            raise ValueError(f"`{text}` has a meaning only after expand_lattice. Put that before.")
        defined = [] if needs_layout(text) else matching_definitions(text, self.definitions)
        placed = self.selection.placed(text) if self.is_expanded else []
        if not (defined or placed) and is_single_name(text) and ">>" not in text:
            hint = suggestion(text.partition("##")[0], self.definitions)
            raise ValueError(f"There is no element {text}. {hint}")
        if self.is_expanded:
            defined = [each for each in defined if not self.layout.by_name.get(each.name)]
        if not in_line_only and is_single_name(text):
            placed = [each for each in placed if not each.is_gone()] or placed
        return [*placed, *(each for each in defined if each.kind in LORDS or not in_line_only)]
