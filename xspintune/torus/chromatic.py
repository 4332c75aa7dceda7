"""Over a synchrotron period, chromaticity swings the betatron phases, often by radians."""

from dataclasses import replace

import numpy as np

from ..numerics import fourier
from .torus import OrbitMap, Torus


def with_chromatic_phases(torus: Torus, orbit_map: OrbitMap) -> Torus:
    """Add the swing that one turn shows to be missing, which is too much for linear steps."""
    if not (torus.excited[2] and torus.excited[:2].any()):
        return torus
    shape = torus.harmonics.shape[1:]
    values = fourier.synthesize(torus.harmonics)
    images = orbit_map(values.reshape(3, -1)).reshape(values.shape)
    ahead = fourier.shifted(torus.harmonics, 2 * np.pi * torus.tunes)
    slips = np.angle((images * _betatron_part(ahead).conj()).mean(axis=(1, 2), keepdims=True))
    gaps = fourier.phase_factors((1, 1, shape[2]), 2 * np.pi * torus.tunes) - 1
    swings = fourier.synthesize(fourier.analyze(slips) * fourier.safe_inverse(gaps)).real
    swings[2] = swings[~torus.excited] = 0
    # exp(i·swing) has about as many harmonics as the swing has radians.
    finer = (*shape[:2], max(shape[2], fourier.next_size(3 * np.abs(swings).max() + 7)))
    swings = fourier.values_on(fourier.analyze(swings), (1, 1, finer[2])).real
    values = torus.on_grid(finer)
    values += _betatron_part(values) * (np.exp(1j * swings) - 1)
    return replace(torus, harmonics=fourier.analyze(values))


def _betatron_part(values: np.ndarray) -> np.ndarray:
    """Without what the synchrotron motion alone drives."""
    return values - values.mean(axis=(1, 2), keepdims=True)
