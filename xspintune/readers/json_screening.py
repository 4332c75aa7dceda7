"""This module refuses a saved line that would run code, before xtrack sees it.

xtrack gives the texts of such a file to three interpreters. Python evaluates the expressions of
the knobs, a parser in the style of MAD-X evaluates the places in a composer and the variables that
hold text, and the C compiler gets the line's ``config``. Each may see only what xtrack writes.
"""

import ast
import re
from typing import Any

import xtrack as xt

from .. import _xtrack, elements
from .expressions import FUNCTIONS

_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.MatMult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BitXor),  # they join comparisons
)
_LARGEST_EXPONENT = 1000  # Python would work on a tower of whole numbers for ever
_PROGRAM_QUERY = re.compile(r"get_\w+_at_(t_s|turn)")  # the functions of an EnergyProgram
_COMPOSER_CALL = re.compile(r"(?<![\w.%])([\w.%]+)\s*\(")
_COMPOSER_FIELD = re.compile(r"(?<![\w.%])([\w.%]+)\s*->\s*([\w.%]+)")


class CodeInFileError(Exception):
    """The argument is the text that is more than arithmetic."""


def require_no_code(saved: dict[str, Any]) -> None:
    """`saved` is what the file of a Line or an Environment holds."""
    _Screen(saved).check_line(saved)


class _Screen:
    """It knows the elements and the functions that the expressions of one file may name."""

    def __init__(self, saved: dict[str, Any]) -> None:
        members = saved.get("elements", {})
        if isinstance(members, list):
            members = dict(zip(saved["element_names"], members, strict=True))
        classes = xt.line.mk_class_namespace(elements.element_classes)
        self._classes = {name: classes[each["__class__"]] for name, each in members.items()}
        for name in (name for name, cls in self._classes.items() if cls is xt.Line):
            require_no_code(members[name])
        own = saved.get("_var_management_data", {}).get("functions", {}).get("_funcs", {})
        self._functions = {*FUNCTIONS, "frac", *own}

    def check_line(self, saved: dict[str, Any]) -> None:
        for target, expression in saved.get("_var_manager", ()):
            if not self._is_reference(_parsed(target)):
                raise CodeInFileError(target)
            if not self._is_arithmetic(_parsed(expression)):
                raise CodeInFileError(expression)
        for value in dict(saved.get("_var_management_data", {}).get("var_values", {})).values():
            self._check_composer_text(value)
        for name, value in dict(saved.get("config", {})).items():
            if not (name.isidentifier() and isinstance(value, int | float | None)):
                raise CodeInFileError(f"#define {name} {value}")
        for line in saved.get("lines", {}).values():
            self.check_line(line)
        self._check_composer(saved.get("composer") or {})

    def _check_composer(self, composer: dict[str, Any]) -> None:
        for key in composer.keys() - {"__class__", "name"}:
            if key.startswith("_"):  # xtrack makes an attribute of each key
                raise CodeInFileError(key)
            self._check_composer_text(composer[key])
        for place in composer.get("components", ()):
            if not isinstance(place, str):
                self._check_composer_text(place.get("at"))
                if isinstance(place["name"], dict):
                    self.check_line(place["name"])

    def _check_composer_text(self, text: object) -> None:
        """The parser itself admits only arithmetic, assignments, calls and ``element->field``."""
        if isinstance(text, str) and not (
            "=" not in text
            and all(map(self._is_plain_function, _COMPOSER_CALL.findall(text)))
            and all(
                _xtrack.is_field(self._classes.get(name), [field])
                for name, field in _COMPOSER_FIELD.findall(text)
            )
        ):
            raise CodeInFileError(text)

    def _is_plain_function(self, name: str) -> bool:
        """After a dot, a name with an underscore could be one of xdeps' own, such as its eval."""
        return name in self._functions and not name.startswith("_")

    def _is_arithmetic(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant(value):
                # xdeps would write text without its quotation marks when the line is copied.
                return isinstance(value, int | float | complex)
            case ast.UnaryOp(ast.UAdd() | ast.USub() | ast.Invert(), operand):
                parts = [operand]
            case ast.BinOp(left, ast.Pow(), right) if _is_endless_power(left, right):
                return False
            case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
                parts = [left, right]
            case ast.Compare(left, _, others):
                parts = [left, *others]
            case ast.Call(function, arguments, keywords) if self._is_function(function):
                if not all(keyword.arg for keyword in keywords):  # ** would unpack for ever
                    return False
                parts = [*arguments, *(keyword.value for keyword in keywords)]
            case _:
                return self._is_reference(node)
        return all(map(self._is_arithmetic, parts))

    def _is_function(self, node: ast.expr) -> bool:
        match node:
            case ast.Name("abs" | "round"):
                return True
            case ast.Attribute(ast.Name("f"), name):
                return self._is_plain_function(name)
            case ast.Subscript(ast.Name("f"), ast.Constant(name)):
                return name in self._functions
            case ast.Attribute(ast.Subscript(ast.Name("element_refs"), ast.Constant(owner)), name):
                is_program = self._classes.get(owner) is xt.EnergyProgram
                return is_program and bool(_PROGRAM_QUERY.fullmatch(name))
        return False

    def _is_reference(self, node: ast.expr) -> bool:
        """Whether it is a variable, a field of an element or a particle, or an entry of one."""
        fields: list[str] = []
        while isinstance(node, ast.Attribute):
            fields.insert(0, node.attr)
            node = node.value
        match node:
            case ast.Subscript(ast.Name("vars"), ast.Constant()):
                return not fields
            case ast.Subscript(ast.Name("element_refs"), ast.Constant(name)):
                return _xtrack.is_field(self._classes.get(name), fields)
            case ast.Subscript(ast.Name("particles"), ast.Constant()):
                return _xtrack.is_field(xt.Particles, fields)
            case ast.Subscript(owner, key) if not fields and self._is_reference(owner):
                keys = key.elts if isinstance(key, ast.Tuple) else [key]
                return all(isinstance(k, ast.Constant) or self._is_arithmetic(k) for k in keys)
        return False


def _parsed(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        raise CodeInFileError(text) from None


def _is_endless_power(base: ast.expr, exponent: ast.expr) -> bool:
    """xdeps only records a power that has a reference in it. Python computes any other at once."""
    nodes = [*ast.walk(base), *ast.walk(exponent)]
    if any(isinstance(node, ast.Subscript) for node in nodes):
        return False
    numbers = [node.value for node in nodes if isinstance(node, ast.Constant)]
    return len(numbers) > 2 or any(type(n) is int and n > _LARGEST_EXPONENT for n in numbers[1:])
