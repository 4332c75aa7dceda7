"""Acceleration as xtrack does it: the reference momentum steps, and the cavities make up for it."""

from dataclasses import replace

import numpy as np

from ...errors import ParticleLostError, SpinError
from ...torus.normal_form import Optics, Ring
from .frames import Frame

_STEP = 1e-6  # in √m
_MOST_STEPS = 12
_FIRST_LENGTH, _LAST_LENGTH, _CLEAR_PHASE = 1e-3, 1.0, 0.01  # metres, and radians
_SETTLED = 1e-6  # of the gain


class WeakCavitiesError(SpinError):
    """The cavities cannot supply the energy that a turn of the ramp takes."""


def energy_gain(mass0: float, p0c: np.ndarray, next_p0c: np.ndarray) -> np.ndarray:
    """The step of the reference energy, in units of the new pzeta."""
    energy, next_energy = np.hypot(p0c, mass0), np.hypot(next_p0c, mass0)
    step = (next_p0c - p0c) * (next_p0c + p0c) / (next_energy + energy)
    return step * next_energy / next_p0c**2


def damping(mass0: float, p0c: np.ndarray, next_p0c: np.ndarray) -> np.ndarray:
    """The relative change (n, 6) of the coordinates when the reference momentum steps."""
    momentum = np.log1p((next_p0c - p0c) / p0c)
    energy = np.log1p((next_p0c - p0c) * (next_p0c + p0c) / (p0c**2 + mass0**2)) / 2
    speed, none = momentum - energy, 0 * p0c
    return np.expm1([none, -momentum, none, -momentum, speed, -momentum - speed]).T


def rf_phase_per_amplitude(ring: Ring, optics: Optics) -> float:
    """For the longitudinal mode, in rad/√m. A sine shows it by its kicks at two distances."""
    beta, length = np.hypot(*optics.w_matrix[4, 4:]), _FIRST_LENGTH
    while True:
        offsets = np.outer(np.eye(6)[4], length * np.array([1, -1, 2, -2]))
        near, far = -np.diff(ring.turn.orbit(optics.closed_orbit[:, None] + offsets)[5])[::2]
        phase = np.arccos(np.clip(far / near / 2, -1, 1))
        if phase > _CLEAR_PHASE or length > _LAST_LENGTH:
            return float(phase / length * beta)
        length *= 10


def frame_in_moving_bucket(ring: Ring, gain: float, where: str) -> Frame:
    """About the synchronous particle, whose pzeta rises by `gain` in a turn."""
    optics, w_matrix = ring.optics, ring.optics.w_matrix
    centre, offsets = optics.closed_orbit, _STEP * np.c_[np.zeros(6), w_matrix, -w_matrix]
    for _ in range(_MOST_STEPS):
        try:
            ends = ring.turn.orbit(centre[:, None] + offsets)
        except ParticleLostError:
            break
        matrix = np.linalg.solve(w_matrix, ends[:, 1:7] - ends[:, 7:]) / (2 * _STEP)
        miss = ends[:, 0] - gain * np.eye(6)[5] - centre
        (a, b), (c, d) = matrix[4:, 4:]
        sine_squared = -b * c - (a - d) ** 2 / 4
        if sine_squared <= 0:
            break
        centre = centre + w_matrix @ np.linalg.solve(
            np.eye(6) - matrix, np.linalg.solve(w_matrix, miss)
        )
        if abs(miss[5]) < _SETTLED * abs(gain) + 1e-14:
            sine = np.copysign(np.sqrt(sine_squared), b)
            beta, alpha = b / sine, (a - d) / (2 * sine)
            w_matrix = w_matrix.copy()
            w_matrix[:, 4:] = w_matrix[:, 4:] @ [[beta, 0], [-alpha, 1]] / np.sqrt(beta)
            tunes = np.append(ring.tunes[:2], np.arctan2(sine, (a + d) / 2) / (2 * np.pi))
            return Frame(replace(optics, closed_orbit=centre, w_matrix=w_matrix), tunes)
    p0c, mass0 = ring.turn.reference["p0c"], ring.turn.reference["mass0"]
    raise WeakCavitiesError(
        f"The cavities cannot supply the {gain * p0c**2 / np.hypot(p0c, mass0):.3g} eV a turn that "
        f"the ramp takes at {where}."
    )
