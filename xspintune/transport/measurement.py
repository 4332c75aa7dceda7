"""Measuring the spin transport of single elements, on copies, so that the line is not touched."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection
from ..errors import SpinError
from ..lines.lost_particles import REJECTIONS
from . import kinds
from .layout import Layout
from .probes import (
    AMPLITUDES,
    Snapshot,
    Species,
    angle_between,
    copies_of,
    deflection,
    lag,
    snapshot,
    spin_pairs,
    trial_line,
)

_FURTHER_OUT = 20
# Some elements act only on certain turns.
_PROBE_TURNS = (0, 1, 2, 7, 31, 101, 1009, 10007)
_WITH_MOMENT, _WITHOUT_MOMENT = slice(len(_PROBE_TURNS)), slice(len(_PROBE_TURNS), None)
_ROUNDING = 1e-11  # radians
_PACKAGES_WITH_KERNELS = ("xtrack", "xfields", "xcoll")


class Measurement(NamedTuple):
    """Angles in radians, each the largest over the probes."""

    error: float  # of xtrack's rotation
    error_left: float  # after a correction, as far as it can be told
    scale: float  # the rotation that the deflection should bring
    failure: str = ""  # why the element could not be measured

    def tolerance(self, accuracy: float) -> float:
        return accuracy * self.scale + _ROUNDING


def measure(layout: Layout, accuracy: float) -> dict[int, Measurement]:
    """The measurement of every element that may steer a particle, by index."""
    prober = _ElementProber(layout, accuracy)
    keys = {index: _identity(layout, index) for index in (*layout.mendable, *layout.others)}
    distinct = {key: index for index, key in keys.items()}.values()
    groups: dict[type | None, list[int]] = defaultdict(list)
    for index in distinct:
        groups[None if index in layout.mendable else type(layout.elements[index])].append(index)
    results: dict[object, Measurement] = {}
    for cls, indices in groups.items():
        found = prober.mendable(indices) if cls is None else prober.unknown(indices)
        results.update(zip((keys[index] for index in indices), found, strict=True))
    return {index: results[key] for index, key in keys.items()}


def _identity(layout: Layout, index: int) -> object:
    """Equal for elements that behave alike."""
    element = layout.elements[index]
    if index not in layout.mendable:
        return id(element)
    contents = _xtrack.contents
    return type(element), contents(element), contents(layout.whole(index)), layout.mendable[index]


def _failed(reason: str) -> Measurement:
    return Measurement(np.nan, np.nan, np.nan, reason)


def _probes(species: Species) -> xt.Particles:
    """The same few orbits with the species' anomalous moment, and then without one."""
    count = len(_PROBE_TURNS)
    random = np.random.default_rng(0)
    values = {
        name: np.tile(size * random.permutation(np.linspace(-1, 1, count)), 2)
        for name, size in AMPLITUDES.items()
    }
    moments = np.repeat([species.anomalous_magnetic_moment, 0.0], count)
    turns = np.tile(_PROBE_TURNS, 2)
    return spin_pairs(species, **values, anomalous_magnetic_moment=moments, at_turn=turns)


class _ElementProber:
    def __init__(self, layout: Layout, accuracy: float) -> None:
        self.layout = layout
        self.accuracy = accuracy / 1000  # so that our own error is not mistaken for xtrack's
        self.species = Species.of_line(layout.line)
        self.particles = _probes(self.species)
        self.rewind = _xtrack.rewinder(self.particles)
        self.start = snapshot(self.particles)

    def mendable(self, indices: list[int]) -> list[Measurement]:
        """Compares each element alone with the element and its correction."""
        elements, names = self._copies(indices), []
        for index in indices:
            buffer = _xtrack.buffer_of(elements[str(index)])
            surroundings = self.layout.mendable[index]._asdict()
            elements[f"{index} mended"] = SpinCorrection(
                str(index), accuracy=self.accuracy, **surroundings, _buffer=buffer
            )
            names += [str(index), f"{index} mended"]
        line = self._line(elements, names)
        return [self._compare(line, 2 * place, index) for place, index in enumerate(indices)]

    def unknown(self, indices: list[int]) -> list[Measurement]:
        """Tests whether spins follow the direction of motion in elements of one class."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return [self._follow(track) for track in self._trackers(indices)]
        except SpinError:
            raise
        except Exception as error:  # foreign code may fail in any way, and is then reported
            return [_failed(f"{type(error).__name__}: {error}".splitlines()[0])] * len(indices)

    def _trackers(self, indices: list[int]) -> list[Callable[[xt.Particles], object]]:
        originals = [self.layout.elements[index] for index in indices]
        if any(getattr(element, "iscollective", True) for element in originals):
            return [
                (each.copy() if isinstance(each, xt.BeamElement) else copy.deepcopy(each)).track
                for each in originals
            ]
        # Other classes need compiling, and in our kernel that is done only once.
        is_foreign = type(originals[0]).__module__.partition(".")[0] not in _PACKAGES_WITH_KERNELS
        line = self._line(self._copies(indices), list(map(str, indices)), is_foreign)
        return [_one_element(line, place) for place in range(len(indices))]

    def _copies(self, indices: list[int]) -> dict[str, Any]:
        return copies_of(self.layout.line, {str(i): self.layout.elements[i] for i in indices})

    def _line(self, elements: dict[str, Any], names: list[str], our_kernel: bool = True) -> xt.Line:
        length = self.layout.circumference() or 1.0
        line = trial_line(self.layout.line, elements, names, length, our_kernel)
        line.build_tracker(_buffer=_xtrack.buffer_of(elements[names[0]]))
        return line

    def _loss(self) -> Measurement:
        cause = REJECTIONS.get(int(self.particles.state.min()))
        return _failed(
            f"xtrack rejects it, because {cause}" if cause else "it loses the probe particles"
        )

    def _after(self, track: Callable[[xt.Particles], object]) -> Snapshot | None:
        """The probes after `track`, unless it loses any."""
        track(self.particles)
        found = snapshot(self.particles)
        survived = (self.particles.state > 0).all() and all(np.isfinite(x).all() for x in found)
        return found if survived else None

    def _lag(self, end: Snapshot) -> float:
        return self.species.leverage * float(lag(self.start, end)[_WITHOUT_MOMENT].max())

    def _scale(self, end: Snapshot) -> float:
        return self.species.leverage * float(deflection(self.start, end).max())

    def _follow(self, track: Callable[[xt.Particles], object]) -> Measurement:
        self.rewind()
        end = self._after(track)
        if end is None:
            return self._loss()
        if self._scale(end) == 0:  # a hollow lens acts only further out
            self.rewind()
            self.particles.x *= _FURTHER_OUT
            self.particles.y *= _FURTHER_OUT
            end = self._after(track) or end
        return Measurement(self._lag(end), self._lag(end), self._scale(end))

    def _compare(self, line: xt.Line, place: int, index: int) -> Measurement:
        self.rewind()
        alone = self._after(_one_element(line, place))
        mended = alone and self._after(_one_element(line, place + 1))
        if alone is None or mended is None:
            return self._loss()
        # Spins need not follow in an electric field, and the probes start outside a solenoid's.
        element = self.layout.elements[index]
        must_follow = kinds.family(element) != "RF" and not kinds.is_solenoid(element)
        error = float(angle_between(alone, mended)[_WITH_MOMENT].max())
        return Measurement(error, self._lag(mended) if must_follow else 0.0, self._scale(mended))


def _one_element(line: xt.Line, place: int) -> Callable[[xt.Particles], object]:
    return lambda particles: line.track(particles, ele_start=place, num_elements=1)
