"""MAD-X's variables and deferred expressions as xtrack knobs."""

import math
from typing import Any

import xtrack as xt
from lark import LarkError

from ..._xtrack import value_of
from .expressions import for_xdeps, variable_names
from .model import Quantity


class Knobs:
    """Defines variables in `env` on demand, so that each comes after those that it reads."""

    def __init__(self, env: xt.Environment, variables: dict[str, Quantity]) -> None:
        self.env = env
        self._variables = variables
        self._defined: set[str] = set()
        self.frozen: list[str] = []  # expressions that had to be replaced by their values

    def bind(self, quantity: Quantity) -> Any:
        """The xdeps expression of `quantity` if it gives MAD-X's value, and else that value."""
        if quantity.expression is None or not variable_names(quantity.expression):
            return quantity.value
        try:
            text = for_xdeps(quantity.expression)
            for name in variable_names(text):
                self._define(name)
            expression = self.env.new_expr(text)
            if math.isclose(value_of(expression), quantity.value, rel_tol=1e-9, abs_tol=1e-15):
                return expression
        except (LarkError, ValueError, ArithmeticError, TypeError):
            pass
        self.frozen.append(quantity.expression)
        return quantity.value

    def define_the_rest(self) -> None:
        for name in self._variables:
            self._define(name)

    def _define(self, name: str) -> None:
        if name not in self._defined:
            self._defined.add(name)
            self.env.vars[name] = self.bind(self._variables.get(name, Quantity(0.0)))
