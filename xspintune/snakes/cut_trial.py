"""Trying a cut on copies of an element, to see what it does to the motion."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError
from ..transport.probes import AMPLITUDES, Species, copies_of, trial_line

# Cuts the element at an index of a line, at a position s.
Cutter = Callable[[xt.Line, int, float], None]

_N_PROBES = 7  # beside the one on the axis
# Values that a knob which is zero now may well reach: by the order of a multipole, and otherwise.
_STRENGTHS = (1e-2, 0.1, 1.0, 100.0)
_OTHER_KNOBS = {"ks": 0.1, "angle": 1e-2, "hxl": 1e-2, "voltage": 1e5, "crab_voltage": 1e4}
_ANY_KNOB = 1e-3


def kicks_field(magnet: Any) -> str | None:
    """The field that sets the number of integration steps, if the magnet can be refined."""
    names = ("num_multipole_kicks", "num_kicks") if hasattr(magnet, "integrator") else ()
    return next((name for name in names if hasattr(magnet, name)), None)


def refine(magnet: Any, kicks: int) -> None:
    if field := kicks_field(magnet):
        magnet.integrator = "yoshida-6"
        setattr(magnet, field, max(kicks, getattr(magnet, field)))


class CutTrial:
    """The element at `index` of `line`, to be cut `depth` metres from its entry."""

    def __init__(self, line: xt.Line, index: int, depth: float) -> None:
        self.line, self.depth = line, depth
        self.element = _xtrack.resolved(line, line.element_names[index])
        self.magnet = _xtrack.whole_of(line, self.element)
        driven = sorted(_xtrack.driven_fields(line)[id(self.magnet)], key=str)
        self.idle_knobs = [key for key in driven if _is_zero(self.magnet, *key)]
        self.circumference = line.get_length()
        self._tracked: dict[object, np.ndarray] = {}

    def ends(
        self, cutter: Cutter | None = None, kicks: int = 0, knobs_on: bool = False
    ) -> np.ndarray:
        """Where probes end, in units of their amplitudes. It is NaN where they are lost.

        The element is cut by `cutter`, refined to `kicks`, and has its idle knobs on, as asked.
        """
        key = cutter, kicks, knobs_on and bool(self.idle_knobs)
        if key not in self._tracked:
            self._tracked[key] = self._track(*key)
        return self._tracked[key]

    def change(self, cutter: Cutter, kicks: int, knobs_on: bool) -> float:
        """What the cut alone does to the motion."""
        return difference(self.ends(None, kicks, knobs_on), self.ends(cutter, kicks, knobs_on))

    def _track(self, cutter: Cutter | None, kicks: int, knobs_on: bool) -> np.ndarray:
        copies = copies_of(self.line, {"cut": self.element})
        line = trial_line(self.line, copies, ["cut"], self.circumference)
        magnet = _xtrack.whole_of(line, copies["cut"])
        magnet.name_associated_aperture = None
        for name, index in self.idle_knobs if knobs_on else ():
            _turn_on(magnet, name, index)
        if kicks:
            refine(magnet, kicks)
        particles = self._probes()
        try:
            if cutter is not None:
                cutter(line, 0, self.depth)
            line.track(particles, num_elements=len(line.element_names) - 2)
        except SpinError:
            raise
        except Exception:  # xtrack has no one way to say that it cannot cut an element
            particles.state[:] = 0
        particles.sort(interleave_lost_particles=True)
        ends = np.array([getattr(particles, name) / size for name, size in AMPLITUDES.items()])
        return np.where(particles.state > 0, ends, np.nan)

    def _probes(self) -> xt.Particles:
        offsets = np.random.default_rng(0).uniform(-1, 1, (len(AMPLITUDES), _N_PROBES))
        values = {
            name: size * np.append(0.0, row)
            for (name, size), row in zip(AMPLITUDES.items(), offsets, strict=True)
        }
        return xt.Particles(**Species.of_line(self.line)._asdict(), **values)


def difference(first: np.ndarray, second: np.ndarray) -> float:
    """The largest between two results of `CutTrial.ends`; infinite if a probe was lost."""
    return float(np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf).max())


def _is_zero(magnet: Any, name: str, index: int | None) -> bool:
    value = getattr(magnet, name) if index is None else getattr(magnet, name)[index]
    return isinstance(value, float) and value == 0


def _turn_on(magnet: Any, name: str, index: int | None) -> None:
    if index is not None:
        strength = _ANY_KNOB if name.endswith("_rel") else _STRENGTHS[min(index, 3)]
        getattr(magnet, name)[index] = strength
    elif order := re.fullmatch(r"k([0-3])s?", name):
        setattr(magnet, name, _STRENGTHS[int(order[1])])
    else:
        setattr(magnet, name, _OTHER_KNOBS.get(name, _ANY_KNOB))
