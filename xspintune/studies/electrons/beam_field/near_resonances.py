"""Which resonances lie near the beam, and how much they depolarize."""

from typing import NamedTuple

import numpy as np

from ....numerics.resonance_names import spin_resonance
from ..turn_model.tracked_model import damping_of
from .basis import along_modes
from .field import BeamField

_FELT = 3  # damping widths; further away, damping changes a term by less than a tenth


class NearResonances(NamedTuple):
    """The `share` of the diffusion that they cause together, and the `name` of the strongest."""

    share: float
    name: str


def near_resonances(field: BeamField) -> tuple[NearResonances, NearResonances]:
    """Those that are within a few widths of some tori, and within one of the beam as a whole.

    The first count with the part of their harmonic that lies on those tori.
    """
    (model, basis, *_), equation, u = field.beam, field.equation, field.coefficients
    by_harmonic = [each.harmonics[:, None] == each.numbers for each in basis.planes]
    over_tori = [np.tile(np.eye(len(each.harmonics)), len(each.actions)) for each in basis.planes]
    shares = along_modes(by_harmonic, field.shares().sum(axis=0))
    rates = zip(damping_of(model.constants), basis.harmonics, strict=True)
    widths = sum(rate * np.abs(m) for rate, m in rates) + equation.jitter
    distances = np.abs(np.angle(equation.turn))

    def mean(values: np.ndarray) -> np.ndarray:
        power = basis.weights * np.abs(basis.harmonics_of(u)) ** 2 + 1e-300
        return along_modes(over_tori, power * values) / along_modes(over_tori, power)

    def strongest(parts: np.ndarray) -> NearResonances:
        place = np.unravel_index(np.argmax(parts), parts.shape)
        numbers = [-each.harmonics[i] for each, i in zip(basis.planes, place, strict=True)]
        spin_tune = np.angle(field.centre**2) / (2 * np.pi) % 1
        return NearResonances(
            float(parts.sum()), str(spin_resonance(spin_tune, model.constants.tunes, numbers))
        )

    # A resonance may also lie between two tori.
    crossed = mean(distances < _FELT * widths + basis.steps(equation.turn) / 2)
    innermost = (distances < widths)[tuple(map(slice, shares.shape))]
    return strongest(shares * crossed), strongest(
        shares * (innermost | (mean(distances - widths) < 0))
    )
