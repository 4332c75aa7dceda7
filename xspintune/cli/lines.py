"""The line that the arguments describe."""

from argparse import Namespace
from collections.abc import Callable

import xtrack as xt

from .. import _xtrack
from ..built_in_rings import hera_like_ring, yokoya_ring
from ..lines.names import spelling_among, variable_names
from ..lines.settings import set_variable
from ..readers import load
from ..readers.reference_particle import beam_of, requested_beam, set_reference_particle
from ..snakes.insertion import insert_snake
from .argument_types import Range, Snake

_BUILT_IN: dict[str, Callable[[], xt.Line]] = {"hera-like": hera_like_ring, "yokoya": yokoya_ring}


def described_line(arguments: Namespace) -> xt.Line:
    line = _loaded(arguments)
    assignments = [*arguments.set, *getattr(arguments, "vary", [])]
    names = variable_names(line, [name for name, _ in assignments])
    for name, (_, value) in zip(names, arguments.set, strict=False):
        set_variable(line, name, value)
    for snake in arguments.snake:
        _insert(line, snake)
    return line


def _loaded(arguments: Namespace) -> xt.Line:
    given = {"p0c": arguments.p0c, "energy0": arguments.energy}
    energy = {
        name: value.first if isinstance(value, Range) else value for name, value in given.items()
    }
    if len(arguments.lattice) > 1 or arguments.lattice[0] not in _BUILT_IN:
        return load(
            arguments.lattice,
            arguments.sequence,
            arguments.particle,
            anomalous_magnetic_moment=arguments.moment,
            max_elements=arguments.max_elements,
            timeout=arguments.timeout,
            **energy,
        )
    line = _BUILT_IN[arguments.lattice[0]]()
    requested = requested_beam(arguments.particle, energy, arguments.moment)
    set_reference_particle(line, beam_of(_xtrack.reference_particle(line)), requested)
    return line


def _insert(line: xt.Line, snake: Snake) -> None:
    at: str | float
    try:
        at = snake.at if spelling_among(line.element_names, snake.at) else float(snake.at)
    except ValueError:
        at = snake.at
    number = 1
    while f"snake{number}" in line.env:
        number += 1
    insert_snake(line, f"snake{number}", at, snake.axis, snake.angle)
