"""A line at other energies, and where its closed-orbit spin tune meets an orbit tune."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy.interpolate import CubicSpline

from ...field.closed_orbit import ring_for
from ...field.options import Options
from ...lines.settings import line_set_to
from ...numerics import rotations
from ...numerics.resonance_names import wrapped
from ...torus.normal_form import Ring

# In G·γ. The one-turn quaternion goes round once in 2 units, which splines then follow to 1e-4.
_STEP = 0.1
_FINE_STEPS = 2000
_ON_RESONANCE = 1e-9


class Crossing(NamedTuple):
    """`slope` is that of the `detuning` against G·γ."""

    g_gamma: float
    mode: int
    slope: float


class EnergySweep:
    """The line between two values of G·γ, at fixed normalized strengths."""

    def __init__(self, line: xt.Line, options: Options, low: float, high: float) -> None:
        self.line, self.options = line, options
        self._last: Ring | None = None
        self.g_gammas = np.linspace(low, high, max(4, int(np.ceil((high - low) / _STEP)) + 1))
        quaternions, tunes = [], []
        for g_gamma in self.g_gammas:
            with self.ring_at(g_gamma) as ring:
                quaternions.append(ring.closed_orbit_rotation())
                tunes.append(ring.tunes)
        self.quaternions = np.transpose(quaternions)
        self.quaternions *= rotations.continuing_signs(self.quaternions)
        self.tunes = np.array(tunes)

    @contextmanager
    def ring_at(self, g_gamma: float) -> Iterator[Ring]:
        with line_set_to(self.line, {"g_gamma": g_gamma}):
            self._last = ring_for(self.line, self.options, self._last)
            yield self._last

    def folded_spin_tunes(self) -> np.ndarray:
        return _folded_tune(self.quaternions)

    def crossings(self, mode: int) -> list[Crossing]:
        """Estimates from splines, which also see two crossings within one step."""
        rotation = CubicSpline(self.g_gammas, self.quaternions, axis=1)
        tune = CubicSpline(self.g_gammas, self.tunes[:, mode])
        found = []
        for ends in zip(self.g_gammas[:-1], self.g_gammas[1:], strict=True):
            fine = np.linspace(*ends, _FINE_STEPS + 1)
            gaps = _folded_tune(rotation(fine)) - np.abs(wrapped(tune(fine)))
            for index in np.flatnonzero((gaps[:-1] > 0) != (gaps[1:] > 0)):
                slope = (gaps[index + 1] - gaps[index]) / (fine[1] - fine[0])
                found.append(Crossing(fine[index] - gaps[index] / slope, mode, slope))
        return found

    def polished(self, crossing: Crossing) -> tuple[Crossing, float]:
        """The crossing by secant steps on the line itself, and the detuning that is left."""
        g_gamma, mode, slope = crossing
        gap = self._detuning(g_gamma, mode)
        for _ in range(8):
            if abs(gap) < _ON_RESONANCE:
                break
            step = float(np.clip(-gap / slope, -_STEP / 2, _STEP / 2))
            before, g_gamma = gap, g_gamma + step
            gap = self._detuning(g_gamma, mode)
            if abs(step) > 1e-7 and gap != before:
                slope = (gap - before) / step
        return Crossing(float(g_gamma), mode, float(slope)), gap

    def _detuning(self, g_gamma: float, mode: int) -> float:
        with self.ring_at(g_gamma) as ring:
            return float(
                _folded_tune(ring.closed_orbit_rotation()) - abs(wrapped(ring.tunes[mode]))
            )


def _folded_tune(quaternions: np.ndarray) -> np.ndarray:
    """The distance of the spin tune from an integer, which needs no choice of n0's sign."""
    return np.arctan2(np.linalg.norm(quaternions[1:], axis=0), np.abs(quaternions[0])) / np.pi
