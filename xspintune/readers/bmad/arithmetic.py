"""Bmad's expressions."""

import math
import re
from typing import NoReturn, Protocol

from .statements import shortened
from .values import Value, call

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<attribute>(?:[\w.#%\\]|::|>>)+\[[^\]]*\])
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)
      | (?P<of_species>(?:mass|charge|anomalous_moment)_of)\s*\((?:[^()]|\([^()]*\))*\)
      | (?P<name>[a-z_][\w.#\\]*)
      | \S
    )""",
    re.X | re.ASCII,
)


class Names(Protocol):
    """What the words in an expression stand for."""

    def constant(self, name: str) -> Value: ...
    def attribute(self, owner: str, name: str) -> Value: ...
    def of_species(self, function: str, species: str) -> float: ...
    def random(self, function: str, cut: float) -> float: ...


def evaluate(text: str, names: Names, local: dict[str, Value] | None = None) -> Value:
    """`local` has the variables of a controller, which hide constants of the same name."""
    value = _Parser(text, names, local or {}).whole()
    if not math.isfinite(value.number):
        raise ValueError(f"`{shortened(text)}` is {value.number}. Check the expression.")
    return value


def words_in(text: str) -> set[str]:
    return {match["name"] for match in _TOKEN.finditer(text) if match["name"]}


class _Parser:
    """As in Bmad, -a^2 is -(a^2), and a^b^c is (a^b)^c."""

    def __init__(self, text: str, names: Names, local: dict[str, Value]) -> None:
        self._text, self._names, self._local = text, names, local
        self._tokens = list(_TOKEN.finditer(text))[::-1]

    def whole(self) -> Value:
        value = self._sum()
        if self._tokens:
            self._fail()
        return value

    def _fail(self) -> NoReturn:
        at = f"at `{self._tokens[-1][0].strip()}`" if self._tokens else "at its end"
        raise ValueError(
            f"The expression `{shortened(self._text.strip())}` cannot be read {at}. Look for a "
            "missing comma, operator or value."
        )

    def _takes(self, *signs: str) -> str:
        if self._tokens and self._tokens[-1][0].strip() in signs:
            return self._tokens.pop()[0].strip()
        return ""

    def _sum(self) -> Value:
        value = self._product()
        while sign := self._takes("+", "-"):
            value = value + self._product() if sign == "+" else value - self._product()
        return value

    def _product(self) -> Value:
        value = self._power()
        while sign := self._takes("*", "/"):
            value = value * self._power() if sign == "*" else value / self._power()
        return value

    def _power(self) -> Value:
        if sign := self._takes("+", "-"):
            return self._power() if sign == "+" else -self._power()
        value = self._atom()
        while self._takes("^"):
            value = value ** (-self._atom() if self._takes("+", "-") == "-" else self._atom())
        return value

    def _atom(self) -> Value:
        if self._takes("("):
            return self._closed([self._sum()])[0]
        if not self._tokens or not self._tokens[-1].lastgroup:
            self._fail()
        token = self._tokens.pop()
        text = token[0].strip()
        if token["number"]:
            return Value(float(text.replace("d", "e")))
        if token["attribute"]:
            owner, name = text[:-1].split("[", 1)
            return self._names.attribute(owner, name.strip())
        if function := token["of_species"]:
            return Value(self._names.of_species(function, text[:-1].split("(", 1)[1].strip()))
        if self._takes("("):
            return self._function(text)
        return self._local[text] if text in self._local else self._names.constant(text)

    def _function(self, name: str) -> Value:
        arguments = []
        if not self._takes(")"):
            arguments.append(self._sum())
            while self._takes(","):
                arguments.append(self._sum())
            self._closed(arguments)
        if name in ("ran", "ran_gauss"):
            return Value(self._names.random(name, arguments[0].number if arguments else 0.0))
        return call(name, *arguments)

    def _closed(self, values: list[Value]) -> list[Value]:
        if not self._takes(")"):
            self._fail()
        return values
