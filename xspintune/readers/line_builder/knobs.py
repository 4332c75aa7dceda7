"""A lattice's variables and deferred expressions as xtrack knobs."""

import math
from collections.abc import Collection
from typing import Any

import xtrack as xt
from lark import LarkError

from ..._xtrack import value_of
from ...lines.frozen_knobs import Frozen
from ..expressions import for_xdeps, is_random, variable_names
from ..lattice_model import Lattice, Quantity


class Knobs:
    """Defines variables in `env` on demand, so that each comes after those that it reads."""

    def __init__(self, env: xt.Environment, lattice: Lattice, elements: Collection[str]) -> None:
        self.env = env
        self.names: dict[str, str] = {}  # in xtrack, of the variables that are defined
        self.frozen: dict[str, Frozen] = {}
        self.random: list[str] = []  # what the line has that the file draws anew at each use
        self._variables, self._constants = lattice.variables, lattice.constants
        self._elements = elements
        self._unfollowed: set[str] = set()  # variables that xtrack has only the value of
        self._expressions: dict[str, Any] = {}
        self._visited: set[str] = set()

    def bind(self, quantity: Quantity, what: str) -> Any:
        """The xdeps expression of `quantity` if it gives the reader's value, or else that value."""
        if quantity.expression is None:
            return quantity.value
        expression = self._checked(quantity)
        self.freeze(quantity.expression, what, is_followed=expression is not None)
        return quantity.value if expression is None else expression

    def change_of(self, text: str, what: str) -> Any:
        """How far the expression `text` has moved since loading."""
        expression = self._translated(text)
        self.freeze(text, what, is_followed=expression is not None)
        return 0.0 if expression is None else expression - value_of(expression)

    def freeze(self, text: str, what: str, is_followed: bool = False) -> None:
        """Record that `what` keeps the present value of the expression `text`. If the line
        follows that, only of those variables behind it that do not follow their own."""
        pending = [(text, is_followed)]
        for each, follows in pending:
            if not follows:
                self._record_frozen(each, what)
            for name in self._knobs_in(each):
                if name not in self._visited:
                    self._visited.add(name)
                    self.define(name)
                    pending.append((self._text(name), name not in self._unfollowed))

    def _record_frozen(self, text: str, what: str) -> None:
        if is_random(text):
            self.random.append(what)
        for name in self._knobs_in(text):
            if self.define(name) not in self.frozen:
                sources = [self.define(source) for source in self._sources(name)]
                self.frozen[self.define(name)] = Frozen(what, sources)

    def define(self, name: str) -> str:
        """The name in xtrack, where a variable cannot share one with an element."""
        # Without recursion, since a file may make each of thousands of positions from the last.
        pending, opened = [name], set()
        while pending:
            if (each := pending[-1]) in self.names:
                pending.pop()
            elif each in opened:
                self._define_alone(pending.pop())
            else:
                opened.add(each)
                pending += (n for n in self._knobs_in(self._text(each)) if n not in opened)
        return self.names[name]

    def _define_alone(self, name: str) -> None:
        ours = name
        while ours in self._elements or (ours != name and ours in self._variables):
            ours += "_knob"
        self.names[name] = ours
        quantity = self._variables.get(name, Quantity(0.0))
        expression = self._checked(quantity)
        if expression is None:
            self._unfollowed.add(name)
        self.env.vars[ours] = quantity.value if expression is None else expression

    def _sources(self, name: str) -> list[str]:
        """The variables that `name` is made of, the most basic ones last."""
        found, known = [name], {name}
        for variable in found:
            found += (new := [n for n in self._knobs_in(self._text(variable)) if n not in known])
            known.update(new)
        return found[1:]

    def _text(self, name: str) -> str:
        return self._variables.get(name, Quantity(0.0)).expression or ""

    def _knobs_in(self, text: str) -> list[str]:
        return [name for name in variable_names(text) if name not in self._constants]

    def _checked(self, quantity: Quantity) -> Any:
        text = quantity.expression or ""
        if not self._knobs_in(text) and not is_random(text):
            return quantity.value
        expression = self._translated(text)
        value = math.nan if expression is None else value_of(expression)
        agrees = math.isclose(value, quantity.value, rel_tol=1e-9, abs_tol=1e-15)
        return expression if agrees else None

    def _translated(self, text: str) -> Any:
        """The xdeps expression, or None if xtrack cannot evaluate it."""
        if text not in self._expressions:
            try:
                expression = self.env.new_expr(for_xdeps(text, self.define))
                is_finite = math.isfinite(value_of(expression))
            except (LarkError, ValueError, ArithmeticError, TypeError):
                expression, is_finite = None, False
            self._expressions[text] = expression if is_finite else None
        return self._expressions[text]
