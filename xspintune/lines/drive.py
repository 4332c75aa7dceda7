"""This module tells what variables do to a line at many settings, without setting the line."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xtrack as xt

from .._xtrack import DrivenTerms, Term
from .names import variable_name

Settings = Mapping[str, np.ndarray]  # the values (n,) of variables, by name

_STEPS = {"floor", "ceil", "trunc", "round", "rint", "sign", "floor_divide", "equal", "not_equal"}
_STEPS |= {"less", "less_equal", "greater", "greater_equal"}


class Drive:
    """This follows the variables `names` through the line's expressions.

    Each field that they drive is a linear function of the *courses*. A course is one of the
    variables, or the last step of an expression that is not linear, such as a table or a cosine.
    """

    def __init__(self, line: xt.Line, names: Iterable[str]) -> None:
        self.names = list(names)
        self._terms = DrivenTerms(line, [variable_name(line, name) for name in self.names])
        linear = _with_arguments(self._terms.outputs, through=_is_linear)
        self._courses = [term for term in linear if not _is_linear(term)]
        self._steps = _with_arguments(self._courses)
        self.n_terms = len(self._steps)
        self.is_linear = not any(term.arguments for term in self._courses)

    def courses(self, settings: Settings) -> np.ndarray:
        """The result has the shape (courses, n). It is zero where an expression fails."""
        values = self._evaluated(self._steps, settings)
        courses = np.reshape([values[term] for term in self._courses], (-1, _count(settings)))
        return np.where(np.isfinite(courses), courses, 0)

    def branches(self, settings: Settings) -> np.ndarray:
        """It numbers the smooth branches of the functions that are known to have corners."""
        values = self._evaluated(self._steps, settings)
        with np.errstate(all="ignore"):
            found = [_branch(term, values) for term in self._steps]
        known = [each for each in found if each is not None]
        return np.nan_to_num(np.reshape(known, (-1, _count(settings))))

    def energy(self, settings: Settings) -> dict[str, np.ndarray]:
        """If the variables drive the line's energy, it gives that as "p0c" or as "energy0"."""
        if self._terms.energy is None:
            return {}
        name, term = self._terms.energy
        return {name: self._evaluated(_with_arguments([term]), settings)[term]}

    def values_of(self, references: Iterable[Any], settings: Settings) -> list[np.ndarray]:
        """It gives the values of those of the xdeps `references` that the variables drive."""
        terms = [term for each in references if (term := self._terms.by_reference.get(each))]
        values = self._evaluated(_with_arguments(terms), settings)
        return [values[term] for term in terms]

    def _evaluated(self, terms: list[Term], settings: Settings) -> dict[Term, np.ndarray]:
        values = dict(zip(self._terms.inputs, (settings[n] for n in self.names), strict=True))
        with np.errstate(all="ignore"):
            for term in terms:
                if term.arguments:
                    values[term] = _applied(
                        term.function, _arguments(term, values), _count(settings)
                    )
        return values


def _count(settings: Settings) -> int:
    return max(map(len, settings.values()), default=1)


def _arguments(term: Term, values: dict[Term, np.ndarray]) -> list[Any]:
    return [values[each] if isinstance(each, Term) else each for each in term.arguments]


def _is_linear(term: Term) -> bool:
    varies = [isinstance(each, Term) for each in term.arguments]
    return (
        any(term.function is each for each in (np.add, np.subtract, np.negative))
        or (term.function is np.multiply and not all(varies))
        or (term.function is np.divide and not varies[1])
    )


def _with_arguments(terms: list[Term], through: Any = bool) -> list[Term]:
    """It lists the terms, each after its arguments if `through` holds for it."""
    found: dict[Term, None] = {}
    pending = list(terms)
    while pending:
        arguments = term.arguments if through(term := pending.pop()) else ()
        if missing := [each for each in arguments if isinstance(each, Term) and each not in found]:
            pending += [term, *missing]
        else:
            found[term] = None
    return list(found)


def _applied(function: Any, arguments: list[Any], count: int) -> np.ndarray:
    """It calls the function on whole arrays if that works, and else number by number."""
    on_arrays = function
    if getattr(function, "__module__", None) == "math":
        on_arrays = getattr(np, function.__name__, None) if len(arguments) == 1 else None
    with suppress(Exception):  # the user's own functions may fail on arrays in any way
        if count > 1 and (result := np.array(on_arrays(*arguments), dtype=float)).shape == (count,):
            return result
    result = np.full(count, np.nan)
    for index in range(count):
        numbers = [a[index].item() if np.shape(a) == (count,) else a for a in arguments]
        with suppress(ArithmeticError, ValueError, TypeError, LookupError):
            result[index] = np.ravel(function(*numbers))[0]
    return result


def _branch(term: Term, values: dict[Term, np.ndarray]) -> np.ndarray | None:
    name, arguments = getattr(term.function, "__name__", ""), _arguments(term, values)
    if isinstance(term.function, xt.FunctionPieceWiseLinear):
        return np.searchsorted(term.function.x, arguments[0], side="right")
    if name in ("abs", "fabs", "absolute"):
        return arguments[0] >= 0
    if name in ("frac", "remainder"):
        return np.floor(arguments[0] / [*arguments, 1][1])
    if name in ("min", "max", "minimum", "maximum"):
        return values[term] == arguments[0]
    return values[term] if name in _STEPS else None
