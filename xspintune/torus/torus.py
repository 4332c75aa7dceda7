"""A torus in complex normal coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics import fourier

OrbitMap = Callable[[np.ndarray], np.ndarray]  # modes (3, n) to those a turn later
_VISIBLE = 1e-6  # of the amplitude


@dataclass(frozen=True, eq=False)
class Torus:
    """The modes K(φ), as harmonics (3, nx, ny, nz). A turn advances φ by 2π·`tunes`.

    `error` is the largest |F(K(φ)) − K(φ + μ)| relative to the amplitude. The linear torus makes
    no claim to be invariant, and has zero.
    """

    actions: np.ndarray
    tunes: np.ndarray
    harmonics: np.ndarray
    error: float = 0.0

    @classmethod
    def linear(cls, actions: np.ndarray, tunes: np.ndarray) -> "Torus":
        harmonics = np.zeros((3, *np.where(actions > 0, 3, 1)), dtype=complex)
        for mode in np.flatnonzero(actions):
            harmonics[own_harmonic(mode)] = np.sqrt(2 * actions[mode])
        return cls(actions, tunes, harmonics)

    @property
    def excited(self) -> np.ndarray:
        return self.actions > 0

    def at(self, angles: np.ndarray) -> np.ndarray:
        return fourier.evaluate(self.harmonics, angles)

    def on_grid(self, shape: fourier.Shape) -> np.ndarray:
        return fourier.values_on(self.harmonics, shape)

    def tangents(self, angles: np.ndarray) -> np.ndarray:
        """∂K/∂φ, with the angle on the first axis and the mode on the second."""
        numbers = fourier.harmonic_numbers(self.harmonics.shape[1:])
        return np.array([fourier.evaluate(1j * m * self.harmonics, angles) for m in numbers])


def own_harmonic(mode: int | np.integer) -> tuple[int, int, int, int]:
    """The index of exp(iφ) of a mode in that same mode's harmonics."""
    return int(mode), int(mode == 0), int(mode == 1), int(mode == 2)


def own_phase(harmonics: np.ndarray, mode: int | np.integer) -> float:
    """The phase of a mode's own harmonic. Keeping it at zero fixes the origin of its angle."""
    if mode == 2:
        return float(np.angle(harmonics[own_harmonic(mode)]))
    # A betatron phase swings over a synchrotron period, and it is its mean that counts.
    swinging = fourier.synthesize(harmonics[own_harmonic(mode)[:3]][None, None])
    return float(np.angle(np.exp(1j * np.unwrap(np.angle(swinging)).mean())))


def actions_of(harmonics: np.ndarray) -> np.ndarray:
    """∮p dq / 2π around each of the three cycles."""
    power = (np.abs(harmonics) ** 2).sum(axis=0)
    return np.array([(m * power).sum() / 2 for m in fourier.harmonic_numbers(power.shape)])


def visible_modes(torus: Torus, scales: np.ndarray) -> np.ndarray:
    """The modes that show a tune and a tangent. In a weaker one, rounding hides both."""
    return np.flatnonzero(np.sqrt(2 * torus.actions) > _VISIBLE * scales)


def error_scales(actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """What an error in each mode is relative to.

    That is the larger betatron amplitude, or a larger synchrotron amplitude in its own mode. It is
    no less than 1e10 times the rounding of a turn, which would swamp the error of a tiny torus.
    """
    amplitudes = np.sqrt(2 * actions)
    betatron = amplitudes[:2].max() or amplitudes[2]
    return np.maximum([betatron, betatron, amplitudes.max()], np.maximum(1e10 * noise, 1e-12))
