"""Many weakly distorted tori at once, by plain chord steps on a map that is cheap to evaluate.

Arrays have an axis for the tori between their modes and their grid. A torus that is too distorted
for these steps comes back with a large error, and is left to `TorusFinder`.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np

from ..numerics import fourier
from ..numerics.fourier import GRID_AXES
from .torus import own_harmonic

# Takes the modes (3, tori, n) of some members of the batch, and those members.
OrbitMaps = Callable[[np.ndarray, np.ndarray], np.ndarray]

_FIRST_COUNT = 11
_MOST_SAMPLES_A_MODE = 45
_MOST_STEPS = 40
_FURTHEST = 0.5  # a step, relative to the amplitude, that shows the iteration to diverge


class Tori(NamedTuple):
    """As `Torus`: `harmonics` (3, tori, *grid), `tunes` (3, tori) and `errors` (tori)."""

    harmonics: np.ndarray
    tunes: np.ndarray
    errors: np.ndarray

    @classmethod
    def linear(cls, actions: np.ndarray, tunes: np.ndarray) -> "Tori":
        """All of the `actions` (3, tori) must excite the same modes."""
        excited = actions[:, 0] > 0
        harmonics = np.zeros((*actions.shape, *np.where(excited, 3, 1)), dtype=complex)
        for mode in np.flatnonzero(excited):
            harmonics[_own(mode)] = np.sqrt(2 * actions[mode])
        return cls(harmonics, tunes.copy(), np.zeros(actions.shape[1]))

    def only(self, members: np.ndarray) -> "Tori":
        return Tori(self.harmonics[:, members], self.tunes[:, members], self.errors[members])

    def leave(self, holds: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Whether each has a sample outside a region, which `holds` tells for modes (3, n)."""
        inside = holds(fourier.synthesize(self.harmonics).reshape(3, -1))
        return (~inside).reshape(len(self.errors), prod(self.harmonics.shape[2:])).sum(axis=1) > 0

    def at(self, angles: np.ndarray) -> np.ndarray:
        """The modes (3, tori) at one set of `angles` (3, tori) on each torus."""
        waves = fourier.phase_factors(self.harmonics.shape[2:], angles[..., None, None, None])
        return (self.harmonics * waves).sum(axis=GRID_AXES)


def find_tori(
    orbit_maps: OrbitMaps, start: Tori, actions: np.ndarray, scales: np.ndarray, tol: float
) -> Tori:
    """The tori with these `actions` (3, tori). Their errors are relative to `scales` (3, tori)."""
    excited = np.array(start.harmonics.shape[2:]) > 1
    squares = 2 * actions
    harmonics, tunes, errors = start.harmonics, start.tunes.copy(), start.errors + np.inf
    shape = tuple(np.where(excited, _FIRST_COUNT, 1).tolist())
    busy = np.arange(len(errors))
    while busy.size and max(shape) <= _MOST_SAMPLES_A_MODE:
        harmonics = fourier.resized(harmonics, shape)
        tori = Tori(harmonics[:, busy], tunes[:, busy], errors[busy])
        _iterate(orbit_maps, busy, tori, squares[:, busy], scales[:, busy], tol / 30)
        tails = _outermost(tori.harmonics / scales[:, busy, None, None, None])
        harmonics[:, busy], tunes[:, busy] = tori.harmonics, tori.tunes
        errors[busy] = tori.errors + tails.sum(axis=0)
        coarse = (tails.sum(axis=0) > tol / 4) & (tori.errors < np.maximum(tails.sum(axis=0), tol))
        busy = busy[coarse]
        shape = fourier.grown(shape, tails[:, coarse].max(axis=1, initial=0) > tol / 12)
        if prod(shape) == 1:
            break
    tunes[:2] %= 1
    return Tori(harmonics, tunes, errors)


def _iterate(
    orbit_maps: OrbitMaps,
    members: np.ndarray,
    tori: Tori,
    squares: np.ndarray,
    scales: np.ndarray,
    target: float,
) -> None:
    """Improve the `tori` in place. `squares` are twice their actions."""
    shape, busy = tori.harmonics.shape[2:], np.arange(len(tori.errors))
    numbers, modes = fourier.harmonic_numbers(shape), np.flatnonzero(np.array(shape) > 1)
    before = np.full(len(busy), np.inf)
    for count in range(_MOST_STEPS):
        harmonics, tunes = tori.harmonics[:, busy], tori.tunes[:, busy]
        per_mode = scales[:, busy, None, None, None]
        values = fourier.synthesize(harmonics).reshape(3, len(busy), -1)
        images = fourier.analyze(orbit_maps(values, members[busy]).reshape(harmonics.shape))
        for mode in modes:
            slip = images[_own(mode)] / harmonics[_own(mode)] * np.exp(-2j * np.pi * tunes[mode])
            tunes[mode] += np.angle(slip) / (2 * np.pi)
        advances = 2 * np.pi * tunes[..., None, None, None]
        factors = fourier.phase_factors(shape, advances)
        defects = images - harmonics * factors
        steps = defects * fourier.safe_inverse(factors - np.exp(1j * advances), 1e-8)
        # The equation leaves each mode's own harmonic free, and the action fixes it.
        power = (np.abs(harmonics) ** 2).sum(axis=0)
        for mode in modes:
            lack = squares[mode, busy] - (numbers[mode] * power).sum(axis=GRID_AXES)
            steps[_own(mode)] = lack / (2 * harmonics[_own(mode)])
            defects[_own(mode)] = np.abs(defects[_own(mode)]) + np.abs(steps[_own(mode)])
        errors = (np.abs(defects) / per_mode).sum(axis=GRID_AXES).max(axis=0)
        tori.tunes[:, busy], tori.errors[busy] = tunes, errors
        # The first steps overshoot. Later, a step that gains nothing has met the rounding.
        goes_on = (errors > target) & ((errors < 0.9 * before) | (count < 4))
        goes_on &= (np.abs(steps) / per_mode).sum(axis=GRID_AXES).max(axis=0) < _FURTHEST
        busy, before = busy[goes_on], errors[goes_on]
        if not busy.size or count == _MOST_STEPS - 1:
            return
        tori.harmonics[:, busy] += steps[:, goes_on]


def _outermost(harmonics: np.ndarray) -> np.ndarray:
    """For each mode and torus, the size of the two outermost layers of harmonics."""
    sizes, layers = np.abs(harmonics).max(axis=0), fourier.outermost_layers(harmonics.shape[2:])
    return np.array([(sizes * layer).max(axis=GRID_AXES) for layer in layers])


def _own(mode: int | np.integer) -> tuple:
    component, *harmonic = own_harmonic(mode)
    return component, slice(None), *harmonic
