"""This module takes a line's expressions apart into terms, which can be evaluated on arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from scipy import constants
from xdeps import refs

from .lines import own_particle

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"%": np.remainder, "//": np.floor_divide, "==": np.equal, "!=": np.not_equal},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"&": np.logical_and, "|": np.logical_or, "^": np.logical_xor},
}
_OF_THE_ENERGY = ("p0c", "energy0", "gamma0", "kinetic_energy0", "beta0", "rigidity0")


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """This is `function` of `arguments`, which are terms or constants. A variable has neither."""

    function: Any = None
    arguments: tuple[Any, ...] = ()


class DrivenTerms:
    """These are the terms that depend on the line's `variables`. All else counts as constant.

    Attributes
    ----------
    inputs : the terms of the `variables` themselves.
    by_reference : the terms by their xdeps expression or target.
    outputs : those that set a field of an element or of a particle.
    energy : "p0c" or "energy0" with its term, if the variables drive the line's energy.
    """

    def __init__(self, line: xt.Line, variables: Iterable[str]) -> None:
        given = {line.vars[name]: Term() for name in variables}
        self.inputs, self.by_reference = list(given.values()), dict[Any, Any](given)
        self.outputs: list[Any] = []
        self.energy: tuple[str, Term] | None = None
        self._line, self._particle = line, own_particle(line)
        for task in line._xdeps_manager.find_tasks(list(given)) if given else ():
            if not hasattr(task, "expr"):  # nothing tells what such a task does with its inputs
                self.outputs += map(self._term, task.dependencies)
            elif task.taskid not in given:
                self._assign(task.taskid, self._term(task.expr))
        self.outputs = [term for term in self.outputs if isinstance(term, Term)]
        self.by_reference = {k: v for k, v in self.by_reference.items() if isinstance(v, Term)}

    def _assign(self, target: Any, term: Any) -> None:
        self.by_reference[target], program = term, self._line.energy_program
        if not isinstance(term, Term) or getattr(target._owner, "_key", None) == "vars":
            return
        name = self._energy_name(target)
        if target._key == "t_turn_s_line" and own_particle(program.line) is self._particle:
            name, term = "p0c", Term(program.p0c_interpolator, (term,))
        if name:
            self.energy = _as_energy(name, term, self._particle)
            term = self.energy[1]
        self.outputs.append(term)

    def _energy_name(self, reference: Any) -> str | None:
        """If this is a measure of the energy of the line's own particle, it gives its name."""
        field = reference._owner if isinstance(reference, refs.ItemRef) else reference
        if isinstance(field, refs.AttrRef) and field._key in _OF_THE_ENERGY:
            data = getattr(field._owner._get_value(), "_xobject", None)  # also through a proxy
            return field._key if data is self._particle._xobject else None
        return None

    def _term(self, expression: Any) -> Any:
        # Without recursion, since a table may be written as a sum of thousands of terms.
        known, pending = self.by_reference, [expression]
        while pending:
            if (each := pending.pop()) in known:
                continue
            function, arguments = _parts(each)
            if missing := [a for a in arguments if refs.is_ref(a) and a not in known]:
                pending += [each, *missing]
                continue
            arguments = tuple(known[a] if refs.is_ref(a) else a for a in arguments)
            if function is np.multiply and any(np.all(a == 0) for a in arguments):
                known[each] = 0.0  # a knob that is switched off has no corners
            elif any(isinstance(argument, Term) for argument in arguments):
                known[each] = Term(function, arguments)
            else:
                known[each] = self._read(each)
        return known[expression]

    def _read(self, reference: Any) -> Any:
        if not (self.energy and (wanted := self._energy_name(reference))):
            return reference._get_value()
        (name, term), species = (
            self.energy,
            {"mass0": self._particle.mass0, "q0": self._particle.q0},
        )
        return Term(lambda e: getattr(xt.Particles(**species, **{name: e}), wanted), (term,))


def _parts(expression: Any) -> tuple[Any, tuple[Any, ...]]:
    """It gives the function at the top of an xdeps expression, and the arguments of that."""
    if isinstance(expression, refs.BinOpExpr):
        function = _OPERATORS.get(expression._op_str, _by_xdeps(expression))
        return function, (expression._lhs, expression._rhs)
    if isinstance(expression, refs.UnaryOpExpr):
        function = np.negative if expression._op_str == "-" else _by_xdeps(expression)
        return function, (expression._arg,)
    if isinstance(expression, refs.BuiltinRef):
        return expression._op, (expression._arg, *expression._params)
    if isinstance(expression, refs.CallRef):
        function, keywords = refs.BaseRef._mk_value(expression._func), dict(expression._kwargs)
        arguments, count = (*expression._args, *keywords.values()), len(expression._args)

        def with_keywords(*values: Any) -> Any:
            return function(*values[:count], **dict(zip(keywords, values[count:], strict=True)))

        return with_keywords if keywords else function, arguments
    if isinstance(expression, refs.ItemRef) and refs.is_ref(expression._key):
        table = expression._owner._get_value()
        return lambda index: table[int(index)], (expression._key,)
    if isinstance(expression, refs.ItemRef) and isinstance(expression._owner, refs.CallRef):
        function, arguments = _parts(expression._owner)
        return lambda *values: function(*values)[expression._key], arguments
    return None, ()


def _by_xdeps(expression: Any) -> Callable[..., Any]:
    return lambda *numbers: type(expression)(*numbers)._get_value()


def _as_energy(name: str, term: Term, particle: xt.Particles) -> tuple[str, Term]:
    """Of p0c and energy0, it takes the one that is linear in the measure `name`."""
    mass0 = particle.mass0
    return {
        "gamma0": ("energy0", Term(np.multiply, (term, mass0))),
        "kinetic_energy0": ("energy0", Term(np.add, (term, mass0))),
        "rigidity0": ("p0c", Term(np.multiply, (term, constants.c * abs(particle.q0)))),
        "beta0": ("p0c", Term(lambda beta: mass0 * beta / np.sqrt(1 - beta**2), (term,))),
    }.get(name, (name, term))
