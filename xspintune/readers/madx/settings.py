"""An element's attributes, with a record of which ones were used."""

import math
from typing import Any

from xdeps.refs import is_ref

from ...errors import SpinError
from .keywords import INERT
from .knobs import Knobs
from .model import Element, Quantity


class Settings:
    """Gives attributes as knob expressions or numbers. What is never asked for is `unused`.

    An attribute that is asked for as a number cannot follow its knobs, and is recorded as frozen.
    """

    def __init__(self, element: Element, knobs: Knobs, rbarc: bool, charge: float) -> None:
        self.name, self.kind = element.name, element.kind
        self.rbarc, self.charge = rbarc, charge
        self.functions = knobs.env.functions
        self._attributes: dict[str, Any] = element.attributes
        self._knobs = knobs
        self._used = set(INERT)

    def __contains__(self, name: str) -> bool:
        return name in self._attributes

    def __getitem__(self, name: str) -> Any:
        return self.get(name, 0.0)

    def get(self, name: str, default: float) -> Any:
        return self._knobs.bind(self._take(name, Quantity(default)), self._what(name))

    def number(self, name: str, default: float = 0.0) -> float:
        self._freeze(name)
        return self._take(name, Quantity(default)).value

    def array(self, name: str) -> list[Any]:
        return [self._knobs.bind(item, self._what(name)) for item in self._take(name, [])]

    def numbers(self, name: str) -> list[float]:
        self._freeze(name)
        return [item.value for item in self._take(name, [])]

    def first_set(self, value: Any, fallback: Any) -> Any:
        """`value` whenever it is not zero, and else `fallback`."""
        if is_zero(fallback) or not is_ref(value):
            return fallback if is_zero(value) else value
        return value + self.one_if_zero(value) * fallback

    def one_if_zero(self, value: Any) -> Any:
        """1 if `value` is zero, and else 0. xtrack's expressions have no conditions."""
        if not is_ref(value):
            return float(value == 0)
        return 1 - self.functions.ceil(self.functions.tanh(self.functions.abs(value)))

    def word(self, name: str, default: str) -> str:
        return self._take(name, default)

    def ignore(self, *names: str) -> None:
        """For attributes that make no difference to this element."""
        self._used.update(names)

    def reject(self, *names: str) -> None:
        """For attributes that were looked at and cannot be applied."""
        self._used.difference_update(names)

    def unused(self) -> list[str]:
        """The attributes that are not zero and have not been asked for. Those that a knob may
        yet move away from zero are recorded as frozen."""
        left = {name: item for name, item in self._attributes.items() if name not in self._used}
        for name in left:
            self._freeze(name)
        return [name for name, item in left.items() if _is_set(item)]

    def _what(self, name: str) -> str:
        return f"the attribute {name} of {self.name}"

    def _freeze(self, name: str) -> None:
        attribute = self._attributes.get(name)
        for item in attribute if isinstance(attribute, list) else [attribute]:
            if isinstance(item, Quantity) and item.expression:
                self._knobs.freeze(item.expression, self._what(name))

    def _take(self, name: str, default: Any) -> Any:
        self._used.add(name)
        attribute = self._attributes.get(name, default)
        for item in attribute if isinstance(attribute, list) else [attribute]:
            if isinstance(item, Quantity) and not math.isfinite(item.value):
                raise SpinError(f"{name} of {self.name} is {item.value}. Check its expression.")
        return attribute


def is_zero(value: Any) -> bool:
    """Whether `value` is zero, and no knob can change that."""
    return not is_ref(value) and value == 0


def _is_set(attribute: Any) -> bool:
    if isinstance(attribute, list):
        return any(item.value for item in attribute)
    return bool(attribute.value if isinstance(attribute, Quantity) else attribute)
