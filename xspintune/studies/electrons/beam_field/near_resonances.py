"""Which resonances lie near the beam, and how much they depolarize."""

from typing import NamedTuple

import numpy as np

from ....numerics.resonance_names import spin_resonance
from ..turn_model.tracked_model import damping_of
from .basis import BeamBasis, along_modes
from .field import BeamField

_FARTHEST = 40  # in emittances, where even the weakest damping leaves a resonance no weight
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
    over_tori = _sums_over_tori(basis)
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
    as_a_whole = innermost | (mean(distances - widths) < 0)
    return strongest(shares * crossed), strongest(shares * as_a_whole)


def in_the_tail(field: BeamField, cuts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each mode, the diffusion from resonances that it crosses between its `cuts` and `ends`.

    In a weakly damped beam these can outweigh all the rest. It is the rate of fast crossings, with
    the distances and the drives extrapolated from the outermost tori.
    """
    (model, basis, *_), equation, found = field.beam, field.equation, np.zeros(3)
    power = np.abs(basis.analyze(equation.drive_of_u(field.drive))) ** 2
    for mode, plane in enumerate(basis.planes):
        if len(plane.actions) == 1:
            continue
        means = _sums_over_tori(basis, weighted=True)
        n_harmonics, (before, last) = len(plane.harmonics), plane.actions[-2:]
        means[mode] = np.eye(len(plane.radial))[-2 * n_harmonics :]
        (turn_before, turn), (_, drives) = (
            np.split(along_modes(means, each), 2, axis=mode) for each in (equation.turn, power)
        )
        slopes = np.angle(turn * turn_before.conj()) / (last - before) + 1e-300
        actions = last - np.angle(turn) / slopes
        is_crossed = (cuts[mode] < actions) & (actions < min(ends[mode], _FARTHEST))
        orders = np.broadcast_to(np.abs(plane.harmonics).reshape(-1, *(2 - mode) * [1]), turn.shape)
        actions, orders, slopes, drives = np.abs([actions, orders, slopes, drives])[:, is_crossed]
        densities = drives * (actions / last) ** orders * np.exp(-actions)
        # Damping spreads a resonance that the amplitudes move only a little.
        widths = slopes + damping_of(model.constants)[mode] * np.maximum(orders, 1)
        found[mode] = np.pi * (densities / widths).sum()
    return field.diffusion_per_loss * found


def _sums_over_tori(basis: BeamBasis, weighted: bool = False) -> list[np.ndarray]:
    return [np.kron(each.weights**weighted, np.eye(len(each.harmonics))) for each in basis.planes]
