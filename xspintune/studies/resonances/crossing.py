"""The polarization after crossing an isolated resonance."""

import numpy as np
from numpy.typing import ArrayLike

from ...errors import SpinError
from ...numerics.arguments import not_negative, real_arrays


def froissart_stora(strength: ArrayLike, crossing_rate: ArrayLike) -> np.ndarray | float:
    """P_after / P_before = 2·exp(−πε²/2|α|) − 1, for particles that all have the `strength` ε.

    `crossing_rate` α is the change of ν − m·Q for each radian around the ring, which is that of
    one turn divided by 2π. The arguments broadcast.
    """
    strengths, rates = real_arrays(strength=strength, crossing_rate=crossing_rate)
    not_negative("strength", strengths, "Give its absolute value.")
    if not rates.all():
        raise SpinError(
            "With crossing_rate=0 the resonance is never crossed. Give the change of the spin "
            "tune in one turn, divided by 2*pi."
        )
    ratios = 2 * np.exp(-np.pi * strengths**2 / (2 * np.abs(rates))) - 1
    return ratios if ratios.ndim else float(ratios)
