"""Setting a line's energy and variables, for good or for the length of a block."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError
from .drive import Drive, Settings
from .names import variable_name
from .species import momentum, require_g_gamma

ENERGIES = ("g_gamma", "energy0", "p0c")  # the ways in which a study takes an energy
_SAME_MOMENTUM = 1e-6  # relative


def momenta(line: xt.Line, name: str, values: np.ndarray) -> np.ndarray:
    """p0c in eV of the line's particle at these `values` of one of `ENERGIES`."""
    particle: Any = line.particle_ref
    mass0, moment = particle.mass0, particle.anomalous_magnetic_moment[0]
    if name != "g_gamma":
        momentum(mass0, {name: float(values.min())})  # refuses what is too low
    else:
        require_g_gamma(values, moment)
    if name == "p0c":
        return values
    energies = values * mass0 / moment if name == "g_gamma" else values
    return np.sqrt((energies - mass0) * (energies + mass0))


def momenta_at(line: xt.Line, settings: Settings) -> np.ndarray | None:
    """It gives p0c at `settings` of variables and of one of `ENERGIES`, or None if none sets it.

    A given energy counts before one that the variables drive, but it must not contradict them.
    """
    given = [momenta(line, name, settings[name]) for name in ENERGIES if name in settings]
    drive = Drive(line, [name for name in settings if name not in ENERGIES])
    for name, values in drive.energy(settings).items():
        cause = f"The line's energy follows {' or '.join(drive.names)}"
        try:
            driven = momenta(line, name, values)
        except SpinError as error:
            raise SpinError(f"{cause}, and leaves its range: {error}") from None
        if not given:
            return driven
        misses = np.abs(given[0] / driven - 1)
        if np.ptp(driven) and misses[worst := misses.argmax()] > _SAME_MOMENTUM:
            raise SpinError(
                f"{cause}, to p0c = {driven[worst]:.9g} where the given energy has "
                f"{given[0][worst]:.9g}. Leave out g_gamma, energy0 and p0c to follow the line, or "
                "vary the fields by a variable that leaves the energy alone."
            )
    return given[0] if given else None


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
        undo.enter_context(_xtrack.reference_kept(line))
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
