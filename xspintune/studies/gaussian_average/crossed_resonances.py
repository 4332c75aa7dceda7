"""Resonances between two tori, whose dips the values on those tori may hardly show.

A resonance of strength ε at the distance d gives n a harmonic of size ε/d, and takes an area of 2ε
out of P_lim as a function of d. So the tunes tell that one was passed, and n how much it matters.
"""

from typing import NamedTuple

import numpy as np

from ...field.spin_field import SpinField, data_of
from ...numerics.resonance_names import wrapped
from .fourier_series import FourierSeries


class SpinSpectrum(NamedTuple):
    """The tunes and P_lim on one torus, and the harmonics of its n."""

    spin_tune: float
    orbit_tunes: np.ndarray
    p_lim: float
    n: FourierSeries

    @classmethod
    def of(cls, field: SpinField, negligible: float) -> "SpinSpectrum":
        n = FourierSeries.of(data_of(field).solution.n_harmonics())
        return cls(field.spin_tune, field.orbit_tunes, field.p_lim, n.pruned(negligible))


def p_lim_lost_between(one: SpinSpectrum, other: SpinSpectrum) -> float:
    """About how much the dips between two tori lower the mean of P_lim on the way."""
    narrow = max(_seen_from(one, other), _seen_from(other, one))
    wide = (one.p_lim + other.p_lim) / 4  # a V that goes down to zero
    return min(narrow, wide)


def _seen_from(here: SpinSpectrum, there: SpinSpectrum) -> float:
    numbers = here.n.numbers
    distances = wrapped(here.spin_tune - numbers @ here.orbit_tunes)
    changes = wrapped(there.spin_tune - here.spin_tune)
    changes = changes - numbers @ wrapped(there.orbit_tunes - here.orbit_tunes)
    strengths = np.sqrt(2) * np.linalg.norm(here.n.coefficients, axis=1) * np.abs(distances)
    passed = np.floor(distances) != np.floor(distances + changes)
    passed &= numbers.any(axis=1)
    return float((2 * strengths[passed] / np.abs(changes[passed])).sum())
