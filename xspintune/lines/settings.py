"""Setting a line's energy and variables, for good or for the length of a block."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError
from .names import variable_name
from .species import momentum

ENERGIES = ("g_gamma", "energy0", "p0c")  # the ways in which a study takes an energy


def momenta(line: xt.Line, name: str, values: np.ndarray) -> np.ndarray:
    """p0c in eV of the line's particle at these `values` of one of `ENERGIES`."""
    particle: Any = line.particle_ref
    mass0, moment = particle.mass0, particle.anomalous_magnetic_moment[0]
    if name != "g_gamma":
        momentum(mass0, {name: float(values.min())})  # refuses what is too low
    elif (values / moment <= 1).any():
        raise SpinError(
            f"A particle at rest has g_gamma = {moment:g}. Give values beyond that, with the "
            "sign of G."
        )
    if name == "p0c":
        return values
    energies = values * mass0 / moment if name == "g_gamma" else values
    return np.sqrt((energies - mass0) * (energies + mass0))


def reference_at(line: xt.Line, p0c: float) -> xt.Particles:
    """A copy of the line's reference particle at another momentum. The strengths are normalized,
    so giving it to the line is all that a change of energy takes."""
    particle = line.particle_ref.copy()
    path = particle.t_sim * particle.beta0[0]
    particle.p0c = p0c
    particle.t_sim = path / particle.beta0[0]
    return particle


def set_variable(line: xt.Line, name: str, value: float) -> None:
    try:
        line.vars[name] = value
    except (ArithmeticError, ValueError) as error:
        raise SpinError(
            f"The line's expressions fail at {name} = {value}: {error}. Leave it out."
        ) from error


@contextmanager
def line_set_to(line: xt.Line, setting: Mapping[str, float]) -> Iterator[None]:
    """Inside, the line has these values of its variables and of one of `ENERGIES`."""
    names = {variable_name(line, each): each for each in setting if each not in ENERGIES}
    moved = {field for name in names for _, field in _xtrack.fields_driven_by(line, name)}
    with ExitStack() as undo:
        if changes_length := any(field.startswith("length") for field in moved):
            undo.callback(_renew_tracker, line)
        for name, spelling in names.items():
            expression = line.get_expr(name)
            before = line.vars.val[name] if expression is None else expression
            undo.callback(line.vars.__setitem__, name, before)
            set_variable(line, name, setting[spelling])
        if changes_length:
            _renew_tracker(line)
        for name in setting.keys() & ENERGIES:
            p0c = float(momenta(line, name, np.array(setting[name])))
            undo.enter_context(_xtrack.reference_replaced(line, reference_at(line, p0c)))
        yield


def _renew_tracker(line: xt.Line) -> None:
    """A tracker keeps the ring's length, from which cavities take their frequency."""
    line.discard_tracker()
    _xtrack.ensure_tracker(line)
