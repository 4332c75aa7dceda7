"""Where a ramp loses the most, and to which resonances.

A reversal of all spins is no loss, so losses are those of the size of ⟨S·n⟩. A dip from which that
recovers is none either: it only shows that n turns over at different energies across the beam.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...numerics import rotations
from ...numerics.resonance_names import Resonance, harmonics_up_to, spin_resonance
from ..resonances import froissart_stora
from . import flight, kernel
from .frozen_ring import closed_orbit_axis, turns_to_resolve, window
from .pieces import RampMaps
from .schedule import Schedule

MOST_LOSSES = 10
_SMALLEST_LOSS = 2e-3
_ORDERS = (0, 10, 6, 4)  # of the resonances, by the number of modes
_SAMPLES, _WIDEST_SEARCH = 13, 0.5  # in G·γ; a wider search first closes in on the loss
_LINE_WIDTH = 4  # of a window's line, times its turns
_FEWEST_TURNS, _MOST_TURNS = 512, 8192
_REACHES = (1, 8)  # in rows. On a fast ramp the spins settle only well after a crossing
_LEAST_SHARE = 0.1  # of a loss, which a resonance has to explain to be named
_WIDEST_SIDEBANDS = 0.06  # in tune
_LARGEST_STEP = 0.2  # of the distance from a resonance, between two samples that enclose it


class Loss(NamedTuple):
    """`size` is lost between the rows `first` and `last`, most of it just before `row`."""

    size: float
    first: int
    row: int
    last: int


class Crossing(NamedTuple):
    """A loss of this `size`, which the table shows in its `row`."""

    size: float
    row: int
    turn: float
    name: str


class Spectrum(NamedTuple):
    """Of one particle in the frozen ring, with the `harmonics` (m, 3) of its n."""

    n: np.ndarray
    spin_tune: float
    tunes: np.ndarray
    harmonics: np.ndarray


def _lasting_drops(values: np.ndarray) -> np.ndarray:
    return -np.diff(np.maximum.accumulate(values[::-1])[::-1])


def largest_losses(s_dot_n: np.ndarray) -> list[Loss]:
    drops = _lasting_drops(np.abs(s_dot_n))
    losses = []
    while drops.any():
        first = last = peak = int(np.argmax(drops))
        while first and 0 < drops[first - 1] <= drops[first]:
            first -= 1
        while last + 1 < len(drops) and 0 < drops[last + 1] <= drops[last]:
            last += 1
        losses.append(Loss(float(drops[first : last + 1].sum()), first, peak + 1, last + 1))
        drops[first : last + 1] = 0
    return [loss for loss in sorted(losses)[::-1][:MOST_LOSSES] if loss.size >= _SMALLEST_LOSS]


class ResonanceFinder(NamedTuple):
    """`witnesses` has the measurements of some particles at the turns `rows`."""

    maps: RampMaps
    schedule: Schedule
    rows: np.ndarray
    witnesses: np.ndarray
    excited: np.ndarray
    orientation: Sequence[float] | None

    def blamed(self, losses: list[Loss]) -> list[Crossing]:
        """The ripples that follow a crossing count towards it. Some losses may find no name."""
        found: list[Crossing] = []
        for loss in losses:
            suspects = self._suspects(loss)
            nearby = (self._cause(loss, reach, *each) for reach in _REACHES for each in suspects)
            middle = float(self.rows[loss.row - 1 : loss.row + 1].mean())
            turn, name = next(filter(None, nearby), (middle, ""))
            spacing = self.rows[loss.row] - self.rows[loss.row - 1]
            for index, other in enumerate(found):
                if name and other.name == name and abs(other.turn - turn) < spacing:
                    found[index] = other._replace(size=other.size + loss.size)
                    break
            else:
                found.append(Crossing(loss.size, loss.row, turn, name))
        return found

    def _suspects(self, loss: Loss) -> list[tuple[int, Callable]]:
        """The particle that has lost the most, and the size of its S·n. A beam also loses if only
        some spins are reversed, and then one of those follows, whose S·n counts with its sign."""
        before, after = np.nan_to_num(self.witnesses[[loss.first, loss.last], flight.S_DOT_N])
        suspects: list[tuple[int, Callable]] = [(int(np.argmax(abs(before) - abs(after))), np.abs)]
        if (before * after).min() < 0 < (before * after).max():
            suspects.append((int(np.argmin(before * after)), np.positive))
        return suspects

    def _cause(
        self, loss: Loss, reach: int, witness: int, size: Callable
    ) -> tuple[float, str] | None:
        """The crossing within `reach` rows that Froissart and Stora's formula blames the most."""
        first, last = max(loss.first - reach, 0), min(loss.last + reach, len(self.rows) - 1)
        measured = self.witnesses[first][:, [witness]]
        state, ends = kernel.new_state(measured[flight.COORDINATES]), self.rows[[first, last]]
        numbers = harmonics_up_to(_ORDERS[np.count_nonzero(self.excited)], self.excited)
        while True:
            turns, states = np.unique(np.linspace(ends[0], ends[1], _SAMPLES).astype(int)), [state]
            for earlier, turn in pairwise(turns.tolist()):
                states.append(self.maps.advanced(states[-1], earlier, turn))
            points = (each[kernel.COORDINATES] for each in states)
            spectra = [self._spectrum(*pair, numbers) for pair in zip(points, turns, strict=True)]
            width = np.ptp(self.schedule.g_gamma(self.schedule.places_at(turns)))
            if width < _WIDEST_SEARCH or len(turns) < _SAMPLES:
                break
            spins = (
                rotations.turned(each[kernel.ROTATION], measured[flight.SPIN])[:, 0]
                for each in states
            )
            along = np.nan_to_num([s @ each.n for s, each in zip(spins, spectra, strict=True)])
            start = int(
                np.clip(np.argmax(_lasting_drops(size(along * along[0]))) - 1, 0, _SAMPLES - 4)
            )
            state, ends = states[start], turns[[start, start + 3]]

        crossings = [
            (harm / (1 + resonance.order), harm, earlier + share * (turn - earlier), str(resonance))
            for (earlier, turn), pair in zip(pairwise(turns), pairwise(spectra), strict=True)
            for harm, share, resonance in _crossings(*pair, numbers, turn - earlier, size)
        ]
        _, harm, place, name = max(crossings, default=(0.0, 0.0, 0.0, ""))
        return (place, name) if harm > _LEAST_SHARE * loss.size else None

    def _spectrum(self, coordinates: np.ndarray, turn: int, numbers: np.ndarray) -> Spectrum:
        tables = self.maps.frozen(turn)
        # Near an orbital resonance, it takes more turns to tell the harmonics apart.
        lines = np.sort(numbers @ tables.orbit[0, kernel.ADVANCES] / (2 * np.pi) % 1)
        needed = _LINE_WIDTH / max(np.diff(lines).min(initial=1), 1e-9)
        fewest = int(
            np.clip(needed * (np.count_nonzero(self.excited) == 1), _FEWEST_TURNS, _MOST_TURNS)
        )
        n_turns = min(turns_to_resolve(tables, fewest), _MOST_TURNS)
        history = kernel.advanced(
            kernel.new_state(coordinates), tables, n_turns, None, True
        ).history
        history, weights = np.nan_to_num(history.T, posinf=0, neginf=0), window(n_turns)
        modes, rotation = history[0:6:2] + 1j * history[1:6:2], history[6:]
        on_orbit = self.maps.piece_at(turn).closed_orbit_rotation(turn)
        n0 = closed_orbit_axis(on_orbit, self.orientation)
        n = rotations.normalized(
            rotations.turned(rotations.inverse(rotation), n0[:, None]) @ weights
        )
        spinor = rotations.apply(rotations.to_matrix(rotation), rotations.spinor_along(n)[:, None])
        sidebands = _strongest_line(modes[2:] * weights) * self.excited[2]
        betatron = [_strongest_line(mode[None] * weights, sidebands) % 1 for mode in modes[:2]]
        tunes = np.array([*betatron, sidebands]) * self.excited
        axes = rotations.turned(rotation, n[:, None]) * weights
        lines = fft.fft(axes, 4 * n_turns)
        harmonics = lines[:, np.round(numbers @ tunes * 4 * n_turns).astype(int) % (4 * n_turns)].T
        return Spectrum(n, 2 * _strongest_line(spinor * weights, sidebands) % 1, tunes, harmonics)


def _strongest_line(signals: np.ndarray, sidebands: float = 0.0) -> float:
    """Its frequency in (-1/2, 1/2], from windowed `signals` (components, turns).

    With `sidebands` of this spacing it is their carrier, which lies at their centre.
    """
    count = 2 * signals.shape[1]
    power = (np.abs(fft.fft(signals, count)) ** 2).sum(axis=0)
    peak = int(np.argmax(power))
    below, top, above = np.log(power[(peak + np.arange(-1, 2)) % count] + 1e-300)
    frequency = (peak + (below - above) / (2 * (below + above) - 4 * top - 1e-300)) / count
    if sidebands:
        offsets = np.arange(-(reach := int(_WIDEST_SIDEBANDS * count)), reach + 1)
        centre = np.average(offsets, weights=power[(peak + offsets) % count] + 1e-300) / count
        frequency += np.round(centre / sidebands) * sidebands
    return float(frequency - np.round(frequency))


def _crossings(
    before: Spectrum, after: Spectrum, numbers: np.ndarray, n_turns: int, size: Callable
) -> list[tuple[float, float, Resonance]]:
    """For each resonance between two samples: its likely loss, its place and which it is."""
    ends = np.array([each.spin_tune - numbers @ each.tunes for each in (before, after)])
    ends -= ends.round()
    # Near a resonance of strength ε at the distance d, its harmonic tilts n by ε/d.
    tilts = np.sqrt(2) * sum(np.linalg.norm(each.harmonics, axis=1) for each in (before, after))
    tilts[0] = np.linalg.norm(after.harmonics[0] - before.harmonics[0])
    found = []
    steps = np.abs(ends).sum(axis=0)
    for k in np.flatnonzero((ends[0] * ends[1] < 0) & (steps < _LARGEST_STEP)):
        strength = tilts[k] * np.abs(ends[:, k]).prod() / steps[k]
        harm = 1 - size(froissart_stora(strength, steps[k] / n_turns / (2 * np.pi)))
        resonance = spin_resonance(before.spin_tune, before.tunes, numbers[k])
        found.append((float(harm), abs(ends[0, k]) / steps[k], resonance))
    return found
