"""A start for Newton's method where n wanders over the whole sphere, on a torus of one mode.

It is the stroboscopic average of n0, taken at all angles at once. The map of 2N turns is that of N
turns applied twice, so the number of turns doubles with each step.
"""

import numpy as np
import scipy.fft

from ..numerics import rotations

_DOUBLINGS = 16  # resolves resonances down to a distance of about 1e-4, and Newton does the rest


def averaged_spinor(maps: np.ndarray, tunes: np.ndarray, n0: np.ndarray) -> np.ndarray:
    """The spinor's values, from those of the one-turn `maps` on a grid with one excited mode."""
    tune = tunes[np.argmax(maps.shape[-3:])]
    spinors = rotations.spinor_along(_averaged_axes(maps.reshape(4, -1), tune, n0))
    return _with_smooth_phase(spinors).reshape(2, *maps.shape[1:])


def _averaged_axes(maps: np.ndarray, tune: float, n0: np.ndarray) -> np.ndarray:
    """n (3, samples) from the one-turn `maps` (4, samples) at evenly spaced angles."""
    count = maps.shape[1]
    step_back = np.exp(-2j * np.pi * tune * np.arange(count // 2 + 1))
    arriving = scipy.fft.irfft(scipy.fft.rfft(maps) * step_back, count)
    n = np.outer(n0, np.ones(count))
    for _ in range(_DOUBLINGS):
        earlier = scipy.fft.irfft(scipy.fft.rfft(np.vstack([arriving, n])) * step_back, count)
        n += rotations.turned(arriving, earlier[4:])
        arriving = rotations.normalized(rotations.compose(arriving, earlier[:4]))
        step_back = step_back**2
    return rotations.normalized(n)


def _with_smooth_phase(spinors: np.ndarray) -> np.ndarray:
    """The `spinors` (2, samples) transported in parallel, so that they need few harmonics."""
    steps = np.angle(rotations.overlap(spinors, np.roll(spinors, -1, axis=1)))
    steps -= np.angle(np.exp(1j * steps.sum())) / len(steps)  # so that they close after a period
    return spinors * np.exp(-1j * (np.cumsum(steps) - steps))
