"""An element's attributes as numbers or knob expressions, and arithmetic that serves both."""

import math
from typing import Any

from xdeps.refs import is_ref

from ...errors import SpinError
from ..lattice_model import Element, Lattice, Quantity
from .knobs import Knobs

Recipe = tuple[type, dict[str, Any]]  # an xtrack class, and its fields as numbers or expressions


class Attributes:
    """Records what is asked for, so that the rest can be reported as `unused`.

    An attribute that is asked for as a number cannot follow its knobs, and is recorded as frozen.
    """

    def __init__(self, element: Element, lattice: Lattice, knobs: Knobs) -> None:
        self.name, self.kind, self.lattice = element.name, element.kind, lattice
        self._element, self._knobs = element, knobs
        self._used: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._element.attributes

    def __getitem__(self, name: str) -> Any:
        return self.get(name, 0.0)

    def get(self, name: str, default: float) -> Any:
        return next(iter(self.array(name)), default)

    def number(self, name: str, default: float = 0.0) -> float:
        return next(iter(self.numbers(name)), default)

    def array(self, name: str) -> list[Any]:
        return [self._knobs.bind(item, self._what(name)) for item in self._take(name)]

    def numbers(self, name: str) -> list[float]:
        self._freeze(name)
        return [item.value for item in self._take(name)]

    def word(self, name: str, default: str) -> str:
        self.ignore(name)
        return str(self._element.attributes.get(name, default))

    def ignore(self, *names: str) -> None:
        """For attributes that make no difference to this element."""
        self._used.update(names)

    def reject(self, name: str) -> None:
        """For an attribute that was looked at and cannot be applied."""
        self._used.discard(name)

    def unused(self) -> list[str]:
        """The attributes that are not zero and have not been asked for. Those that a knob may
        yet move away from zero are recorded as frozen."""
        given = self._element.attributes
        left = [name for name in given if name not in self._used]
        for name in left:
            self._freeze(name)
        values = {n: [item.value for item in self._element.quantities(n)] for n in left}
        return [name for name in left if any(values[name] or given[name])]

    def functions(self, *arguments: Any) -> Any:
        """Where sin, cos and the others for these arguments are found."""
        return self._knobs.env.functions if any(map(is_ref, arguments)) else math

    def first_set(self, value: Any, fallback: Any) -> Any:
        """`value` whenever it is not zero, and else `fallback`."""
        if is_zero(fallback) or not is_ref(value):
            return fallback if is_zero(value) else value
        return value + self.one_if_zero(value) * fallback

    def one_if_zero(self, value: Any) -> Any:
        """1 if `value` is zero, and else 0. xtrack's expressions have no conditions."""
        if not is_ref(value):
            return float(value == 0)
        functions = self.functions(value)
        return 1 - functions.ceil(functions.tanh(functions.abs(value)))

    def _what(self, name: str) -> str:
        return f"the attribute {name} of {self.name}"

    def _freeze(self, name: str) -> None:
        for item in self._element.quantities(name):
            self._knobs.freeze(item.expression or "", self._what(name))

    def _take(self, name: str) -> list[Quantity]:
        self._used.add(name)
        for item in (items := self._element.quantities(name)):
            if not math.isfinite(item.value):
                raise SpinError(f"{name} of {self.name} is {item.value}. Check its expression.")
        return items


def is_zero(value: Any) -> bool:
    """Whether `value` is zero, and no knob can change that."""
    return not is_ref(value) and value == 0
