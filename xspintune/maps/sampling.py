"""Spin maps on a grid of angles, as SU(2) with a sign that is continuous over the torus."""

from collections import deque
from collections.abc import Callable, Iterator
from math import prod

import numpy as np

from ..numerics import effort, fourier, rotations
from ..torus.chromatic import SwingingTorus
from ..torus.torus import Torus, error_scales

SpinMap = Callable[[np.ndarray], np.ndarray]
# Neighbours further apart than about 90° leave the sign in doubt.
_CLOSE = 0.7
_MOST_SAMPLES_A_MODE = 5000
_FIRST_SIZE, _GROWTH = 15, 1.4
ROUNDING = 1e-9  # of a large ring; smaller harmonics that no longer fall off are noise


def with_continuous_sign(quaternions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maps with matched signs, and for each mode whether the grid is too coarse to tell."""
    result = quaternions.copy()
    # First the edge of the grid, then its face, then all: each starts from a matched one.
    for part, axis in ((result[:, :, :1, :1], 1), (result[:, :, :, :1], 2), (result, 3)):
        along = np.moveaxis(part, axis, 1)
        along *= rotations.continuing_signs(along)
    closeness = [(result * np.roll(result, 1, axis)).sum(axis=0).min() for axis in (1, 2, 3)]
    return result, np.array(closeness) < _CLOSE


def maps_on_grid(
    spin_map: SpinMap, torus: Torus, shape: fourier.Shape, most_samples: int
) -> np.ndarray:
    """The maps (4, *shape) on this very grid. The signs come from a finer one where needed."""
    strides = np.ones(3, dtype=int)
    while True:
        quaternions, in_doubt = _sampled(spin_map, torus, tuple(strides * shape))
        finer = np.where(in_doubt, 3 * strides, strides)
        if not in_doubt.any() or not _fits(tuple(finer * shape), most_samples):
            return quaternions[:, :: strides[0], :: strides[1], :: strides[2]]
        strides = finer


def resolved_harmonics(
    spin_map: SpinMap,
    torus: Torus,
    tol: float,
    most_samples: int,
    start: fourier.Shape | None = None,
) -> np.ndarray:
    """The harmonics of the maps, on a grid that leaves out less than `tol`."""
    swinging = SwingingTorus.of(torus, error_scales(torus.actions, np.zeros(3)), tol / 100)
    if swinging.swing:
        start = None
    shape = start or _first_shape(spin_map, swinging, tol)
    while True:
        grids = _on_finer_grids(spin_map, swinging, shape, tol, most_samples)
        try:
            harmonics = deque(effort.while_affordable(grids), maxlen=1)[0]
            break
        except effort.MaxEffortError:  # a coarse result is better than none
            most_samples = min(most_samples, prod(shape)) // 2
            if most_samples < 3 ** np.count_nonzero(torus.excited):
                raise
    return swinging.swing.resampled(harmonics, tol / 10) if swinging.swing else harmonics


def _on_finer_grids(
    spin_map: SpinMap, torus: Torus, shape: fourier.Shape, tol: float, most_samples: int
) -> Iterator[np.ndarray]:
    while not _fits(shape, most_samples) and max(shape) > 3:
        shape = tuple(n if n < max(shape) else n - 2 for n in shape)
    previous = np.inf
    while True:
        quaternions, in_doubt = _sampled(spin_map, torus, shape)
        yield (harmonics := fourier.analyze(quaternions))
        tails = np.where(in_doubt, 1, fourier.truncation_errors(harmonics))
        at_rounding = previous / 2 < tails.max() < ROUNDING
        previous, shape = tails.max(), fourier.grown(shape, tails > tol, _GROWTH)
        if tails.max() <= tol or at_rounding or not _fits(shape, most_samples):
            return


def _first_shape(spin_map: SpinMap, torus: Torus, tol: float) -> fourier.Shape:
    """Size each mode on one cut through the torus, so that the whole grid is sampled once."""
    if np.count_nonzero(torus.excited) < 2:
        return tuple(_FIRST_SIZE if excited else 1 for excited in torus.excited)
    shape = [1, 1, 1]
    elsewhere = fourier.phase_factors(torus.harmonics.shape[1:], fourier.off_grid_angles(1)[:, 0])
    moved = Torus(torus.actions, torus.tunes, torus.harmonics * elsewhere)
    for mode in np.flatnonzero(torus.excited):
        cut = tuple(_FIRST_SIZE if other == mode else 1 for other in range(3))
        *_, harmonics = _on_finer_grids(spin_map, moved, cut, tol, _MOST_SAMPLES_A_MODE)
        shape[mode] = max(fourier.shape_holding(harmonics, tol / 3)[mode], 5)
    return tuple(shape)


def _sampled(
    spin_map: SpinMap, torus: Torus, shape: fourier.Shape
) -> tuple[np.ndarray, np.ndarray]:
    return with_continuous_sign(spin_map(torus.on_grid(shape).reshape(3, -1)).reshape(4, *shape))


def _fits(shape: fourier.Shape, most_samples: int) -> bool:
    return prod(shape) <= most_samples and max(shape) <= _MOST_SAMPLES_A_MODE
