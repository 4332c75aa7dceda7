"""Numbers that remember how they depend on the file's variables.

Bmad evaluates each expression at once. Here the expression is kept too, so that the line can
follow a variable to the ring that the file would give with its new value.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from ..lattice_model import Quantity

# An expression that is read back gets a variable of its own beyond this many characters, since
# each attribute that is made of two others would double the text.
_LONGEST_COPY = 400
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{
        name: getattr(math, name)
        for stem in ("sin", "cos", "tan")
        for name in (stem, f"a{stem}", f"{stem}h", f"a{stem}h")
    },
    **{name: getattr(math, name) for name in ("sqrt", "log", "exp", "atan2", "floor", "ceil")},
    "abs": abs,
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
    "factorial": lambda x: math.gamma(round(x) + 1),
    "int": math.trunc,
    "nint": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "sign": lambda x: (x > 0) - (x < 0),
}
_COMPOSED: dict[str, Callable[..., "Value"]] = {
    "cot": lambda x: call("cos", x) / call("sin", x),
    "coth": lambda x: 1 / call("tanh", x),
    "acoth": lambda x: call("atanh", 1 / x),
    "ceiling": lambda x: call("ceil", x),
    "modulo": lambda a, p: a - call("floor", a / p) * p,
}


@dataclass(frozen=True, slots=True)
class Value:
    """It is true unless it is zero whatever the variables are."""

    number: float
    text: str | None = None  # as `expressions` spells them, and safe to use as a factor

    def __bool__(self) -> bool:
        return bool(self.number or self.text)

    def __str__(self) -> str:
        return self.text or (f"({self.number!r})" if self.number < 0 else repr(abs(self.number)))

    def quantity(self) -> Quantity:
        return Quantity(self.number, self.text)

    def _joined(self, sign: str, other: "Value", number: float) -> "Value":
        return Value(number, f"({self}{sign}{other})" if self.text or other.text else None)

    def __neg__(self) -> "Value":
        return Value(0.0 - self.number, self.text and f"(-{self})")

    def __add__(self, other: "Value | float") -> "Value":
        other = as_value(other)
        if not (self and other):
            return self or other
        return self._joined("+", other, self.number + other.number)

    def __sub__(self, other: "Value | float") -> "Value":
        other = as_value(other)
        if not (self and other):
            return self or -other
        return self._joined("-", other, self.number - other.number)

    def __mul__(self, other: "Value | float") -> "Value":
        other = as_value(other)
        if not (self and other):
            return ZERO
        if ONE in (self, other):
            return self if other == ONE else other
        return self._joined("*", other, self.number * other.number)

    def __truediv__(self, other: "Value | float") -> "Value":
        other = as_value(other)
        if not other.number:
            raise ValueError("This divides by zero. Check the divisor.")
        return self._joined("/", other, self.number / other.number) if self else ZERO

    def __pow__(self, other: "Value") -> "Value":
        return self._joined("^", other, _checked(math.pow, "A power", self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Value":
        return as_value(other) - self

    def __rtruediv__(self, other: float) -> "Value":
        return as_value(other) / self


ZERO, ONE = Value(0.0), Value(1.0)


def as_value(number: Value | float) -> Value:
    return number if isinstance(number, Value) else Value(float(number))


def call(name: str, *arguments: Value) -> Value:
    try:
        if name in _COMPOSED:
            return _COMPOSED[name](*arguments)
        if name not in _FUNCTIONS:
            raise ValueError(f"The function {name} is not known. Check its spelling.")
        number = _checked(_FUNCTIONS[name], name, *arguments)
    except TypeError:
        raise ValueError(f"{name} does not take {len(arguments)} arguments. Check them.") from None
    is_driven = any(argument.text for argument in arguments)
    return Value(number, f"{name}({','.join(map(str, arguments))})" if is_driven else None)


def _checked(function: Callable[..., float], name: str, *arguments: Value) -> float:
    numbers = [argument.number for argument in arguments]
    try:
        return float(function(*numbers))
    except (ValueError, OverflowError):
        given = " and ".join(f"{number:g}" for number in numbers)
        raise ValueError(f"{name} of {given} has no value. Check the expression.") from None


class Variables:
    """The variables of the line, and the expressions that it cannot follow."""

    def __init__(self) -> None:
        self.quantities: dict[str, Quantity] = {}
        self.frozen: dict[str, str] = {}
        self._copies: dict[str, Value] = {}

    def define(self, name: str, value: Value) -> Value:
        """A new variable. A name that is taken gets a number."""
        name = stem = re.sub(r"[^a-z0-9_.]", "_", name)
        count = 1
        while name in self.quantities:
            name = f"{stem}.{(count := count + 1)}"
        self.quantities[name] = value.quantity()
        return Value(value.number, name)

    def shortened(self, name: str, value: Value) -> Value:
        if not value.text or len(value.text) <= _LONGEST_COPY:
            return value
        if value.text not in self._copies:
            self._copies[value.text] = self.define(name, value)
        return self._copies[value.text]

    def freeze(self, value: Value, what: str) -> float:
        """The number of `value`, which `what` keeps whatever the variables are set to."""
        if value.text:
            self.frozen.setdefault(value.text, what)
        return value.number
