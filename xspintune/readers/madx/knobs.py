"""MAD-X's variables and deferred expressions as xtrack knobs."""

import math
from collections.abc import Collection
from typing import Any

import xtrack as xt
from lark import LarkError

from ..._xtrack import value_of
from ...lines.frozen_knobs import Frozen
from .expressions import CONSTANTS, for_xdeps, is_random, variable_names
from .model import Quantity


class Knobs:
    """Defines variables in `env` on demand, so that each comes after those that it reads."""

    def __init__(
        self, env: xt.Environment, variables: dict[str, Quantity], elements: Collection[str]
    ) -> None:
        self.env = env
        self._variables = variables
        self._elements = elements
        self._names: dict[str, str] = {}  # in xtrack, of the variables that are defined
        self._unfollowed: set[str] = set()  # variables that xtrack has only the value of
        self._expressions: dict[str, Any] = {}
        self._visited: set[str] = set()
        self.frozen: dict[str, Frozen] = {}
        self.random: list[str] = []  # what the line has that MAD-X draws anew at each use

    def bind(self, quantity: Quantity, what: str) -> Any:
        """The xdeps expression of `quantity` if it gives MAD-X's value, and else that value."""
        if quantity.expression is None:
            return quantity.value
        expression = self._checked(quantity)
        if expression is None:
            self.freeze(quantity.expression, what)
            return quantity.value
        self._freeze_behind(quantity.expression, what)
        return expression

    def change_of(self, text: str, what: str) -> Any:
        """How far the expression `text` has moved since loading."""
        expression = self._translated(text)
        if expression is None:
            self.freeze(text, what)
            return 0.0
        self._freeze_behind(text, what)
        return expression - value_of(expression)

    def freeze(self, text: str, what: str) -> None:
        """Record that `what` keeps the present value of the expression `text`."""
        if is_random(text):
            self.random.append(what)
        for name in _knobs_in(text):
            if self._define(name) not in self.frozen:
                sources = [self._define(source) for source in self._sources(name)]
                self.frozen[self._define(name)] = Frozen(what, sources)
        self._freeze_behind(text, what)

    def renamed(self) -> dict[str, str]:
        """The variables defined so far that have another name in xtrack."""
        return {old: new for old, new in self._names.items() if old != new}

    def define_the_rest(self) -> None:
        for name in self._variables:
            self._define(name)

    def _freeze_behind(self, text: str, what: str) -> None:
        """Look through the variables that `text` is made of for any that do not follow theirs."""
        for name in _knobs_in(text):
            if name not in self._visited:
                self._visited.add(name)
                look = self.freeze if name in self._unfollowed else self._freeze_behind
                look(self._quantity(name).expression or "", what)

    def _sources(self, name: str) -> list[str]:
        """The variables that `name` is made of, the most basic ones last."""
        found = [name]
        for variable in found:
            inputs = _knobs_in(self._quantity(variable).expression or "")
            found.extend(source for source in inputs if source not in found)
        return found[1:]

    def _quantity(self, name: str) -> Quantity:
        return self._variables.get(name, Quantity(0.0))

    def _checked(self, quantity: Quantity) -> Any:
        text = quantity.expression or ""
        if not _knobs_in(text) and not is_random(text):
            return quantity.value
        expression = self._translated(text)
        if expression is None:
            return None
        agrees = math.isclose(value_of(expression), quantity.value, rel_tol=1e-9, abs_tol=1e-15)
        return expression if agrees else None

    def _translated(self, text: str) -> Any:
        """The xdeps expression, or None if xtrack cannot evaluate it."""
        if text not in self._expressions:
            try:
                expression = self.env.new_expr(for_xdeps(text, self._define))
                is_finite = math.isfinite(value_of(expression))
            except (LarkError, ValueError, ArithmeticError, TypeError):
                expression, is_finite = None, False
            self._expressions[text] = expression if is_finite else None
        return self._expressions[text]

    def _define(self, name: str) -> str:
        """The name in xtrack, where a variable cannot share one with an element."""
        if name not in self._names:
            ours = name
            while ours in self._elements or (ours != name and ours in self._variables):
                ours += "_knob"
            self._names[name] = ours
            quantity = self._quantity(name)
            expression = self._checked(quantity)
            if expression is None:
                self._unfollowed.add(name)
            self.env.vars[ours] = quantity.value if expression is None else expression
        return self._names[name]


def _knobs_in(text: str) -> list[str]:
    return [name for name in dict.fromkeys(variable_names(text)) if name not in CONSTANTS]
