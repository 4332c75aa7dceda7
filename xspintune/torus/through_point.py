"""From a point in phase space to the torus through it, and the angles on that torus."""

import numpy as np

from ..errors import TorusError
from ..numerics import fourier
from .invariant import TorusFinder
from .torus import Torus, error_scales


def torus_through(point: np.ndarray, finder: TorusFinder) -> tuple[Torus, np.ndarray]:
    """The invariant torus through the modes `point`, and the point's angles."""
    linear_actions = np.abs(point) ** 2 / 2
    scales = error_scales(linear_actions, finder.noise)
    close_enough = max(30 * finder.tol, 1e-9)
    # Modes join one by one. One that is only driven then never does, and costs no grid axis.
    actions, torus = np.zeros(3), None
    for _ in range(30):
        torus = finder.find(actions, torus)
        angles = _nearest_angles(torus, point, scales)
        miss = point - torus.at(angles)
        relative = np.abs(miss) / scales
        if relative.max() < close_enough:
            return torus, angles % (2 * np.pi)
        # On the torus, the gradient of each action is the symplectic partner of its tangent.
        change = (miss.conj() * torus.tangents(angles)).imag.sum(axis=1) + np.abs(miss) ** 2 / 2
        joins = np.zeros(3, dtype=bool)
        idle = np.where(torus.excited, 0, relative)
        if idle.max() > 10 * np.where(torus.excited, relative, 0).max():
            joins[np.argmax(idle)] = True
        actions = np.where(torus.excited | joins, np.maximum(actions + change, actions / 100), 0)
        actions[np.sqrt(2 * actions) < close_enough * scales / 3] = 0
    raise TorusError(
        "No invariant torus passes through this particle: it is in a resonance island or in a "
        "chaotic layer. Lower its amplitude, or move the tunes."
    )


def _nearest_angles(torus: Torus, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    # Each mode is weighed by its own amplitude, so that a weak one still shows its angle.
    own = np.maximum(np.sqrt(2 * torus.actions), 1e-4 * scales)
    sizes = np.where(torus.excited, own, 1e3 * scales)
    shape = tuple(np.where(torus.excited, np.maximum(torus.harmonics.shape[1:], 9), 1))
    misses = (torus.on_grid(shape).reshape(3, -1) - point[:, None]) / sizes[:, None]
    angles = fourier.grid_angles(shape).reshape(3, -1)[:, np.argmin(np.abs(misses).sum(axis=0))]
    for _ in range(30):
        miss = (point - torus.at(angles)) / sizes
        slopes = torus.tangents(angles) / sizes
        step = np.linalg.lstsq(np.ascontiguousarray(slopes).view(float).T, miss.view(float))[0]
        angles = angles + np.clip(step, -0.5, 0.5)
        if np.abs(step).max() < 1e-13:
            break
    return angles
