"""MAD-X's variables, for the reader that works without MAD-X."""

import math

from lark import LarkError
from xdeps.madxutils import MadxEval
from xtrack.functions import Functions

from ..expressions import as_number, for_xdeps, variable_names
from ..lattice_model import Quantity
from .keywords import CONSTANTS

Value = float | str  # a number, or a deferred expression


class Variables:
    """Raises ValueError for all that cannot be evaluated. An undefined variable is zero."""

    def __init__(self) -> None:
        self._values: dict[str, Value] = dict(CONSTANTS)
        self._constants = set(CONSTANTS)
        self._evaluate = MadxEval(self, Functions(), {}).eval

    def __getitem__(self, name: str) -> float:
        return self.number(self._values.get(name, 0.0))

    def assign(self, name: str, value: Value, constant: bool) -> None:
        if name in self._constants:
            if isinstance(value, str) or not math.isclose(value, self[name], rel_tol=1e-6):
                raise ValueError(f"it changes the constant {name}")
            return
        self._values[name] = value
        if constant:
            self._constants.add(name)

    def read(self, sign: str, expression: str) -> Value:
        """The right side of ``=`` or ``:=``."""
        number = as_number(expression)
        if number is not None:
            return number
        deferred = sign == ":=" and variable_names(for_xdeps(expression))
        return expression if deferred else self.number(expression)

    def number(self, value: Value) -> float:
        if not isinstance(value, str):
            return value
        try:
            return float(self._evaluate(for_xdeps(value)))
        except (LarkError, ArithmeticError, TypeError, RecursionError) as error:
            raise ValueError(f"`{value}` cannot be evaluated") from error

    def quantity(self, value: Value) -> Quantity:
        return Quantity(self.number(value), value if isinstance(value, str) else None)

    def quantities(self) -> dict[str, Quantity]:
        return {name: self.quantity(value) for name, value in self._values.items()}
