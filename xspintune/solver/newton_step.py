"""The two halves of Newton's step, for one torus or for a batch. They act on the last three axes.

A turn advances the spinor's phase unevenly, and tilts it towards its partner. Each defect is
undone by dividing its harmonics by their gaps to the resonances.
"""

import numpy as np

from ..numerics import fourier, rotations


def evening_phase(advance: np.ndarray, inverse_gaps: np.ndarray) -> np.ndarray:
    """exp(iu), with u(φ) such that the phase `advance` of a turn is the same at all angles."""
    return np.exp(1j * fourier.synthesize(fourier.analyze(advance) * inverse_gaps).real)


def tilted(spinor: np.ndarray, across: np.ndarray, inverse_gaps: np.ndarray) -> np.ndarray:
    """Ψ + βΨ̂, with β(φ) such that a turn no longer tilts the spinor by `across`."""
    tilt = fourier.analyze(across) * inverse_gaps
    # Exact for one resonance alone, so the step stays finite right on top of it.
    tilt *= 2 / (1 + np.sqrt(1 + 4 * (tilt.real**2 + tilt.imag**2)))
    return spinor + fourier.synthesize(tilt) * rotations.partner(spinor)
