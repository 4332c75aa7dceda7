"""Angles that swing along with the chromatic phase.

Over a synchrotron period, chromaticity swings each betatron phase by s(φ_zeta), often by tens of
radians. That spreads a harmonic m over about m·s sidebands. In the angles θ = φ + s(φ_zeta) the
torus and the maps are smooth, so they are sampled there. Only FFTs see the sidebands.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..numerics import fourier
from .torus import OrbitMap, Torus, own_harmonic, visible_modes

_SLIGHT = 0.5  # radians; a smaller swing adds too few sidebands to be worth taking out
_DETAIL = 1e-6  # radians; any s will do, and the harmonics make up for what it lacks


@dataclass(frozen=True, eq=False)
class Swing:
    """s(φ_zeta) of the three modes, as harmonics (3, 1, 1, n). Its mean is zero, as is the last."""

    harmonics: np.ndarray = field(default_factory=lambda: np.zeros((3, 1, 1, 1), dtype=complex))

    def __bool__(self) -> bool:
        return bool(self.harmonics.any())

    def values(self, count: int, advance: float = 0.0, derivative: int = 0) -> np.ndarray:
        """At `count` equally spaced angles plus `advance`."""
        numbers = fourier.harmonic_numbers(self.harmonics.shape[1:])[2]
        factors = (1j * numbers) ** derivative * np.exp(1j * numbers * advance)
        return fourier.values_on(self.harmonics * factors, (1, 1, count)).real

    def shifted(self, harmonics: np.ndarray, advance: np.ndarray) -> np.ndarray:
        """The values where φ is further by `advance` than on the grid of θ."""
        if not self or not advance[2]:
            return fourier.shifted(harmonics, advance)
        shape = harmonics.shape[-3:]
        slips = self.values(shape[2], advance[2]) - self.values(shape[2])
        ahead = harmonics * fourier.phase_factors(shape, advance)
        return fourier.synthesize(_modulated(ahead, _phase_factors(shape, slips)))

    def spread(self, shape: fourier.Shape) -> fourier.Shape:
        """The grid of φ that holds most of the sidebands of a grid of θ."""
        if not self:
            return shape
        rates = np.abs(self.values(4 * self.harmonics.shape[-1], derivative=1)).max(axis=(1, 2, 3))
        reach = rates @ ((np.array(shape) + 1) // 2)
        # Bessel functions of x die out within a few x^⅓ past the order x.
        return (*shape[:2], fourier.next_size(shape[2] + 2 * (reach + 3 * np.cbrt(reach))))

    def filtered(self, harmonics: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Modes that turn with θ, after their harmonics in φ are multiplied by `weights`."""
        if not self:
            return harmonics * weights
        fine = weights.shape[1:]
        swings = self.values(fine[2])
        factors = _phase_factors(fine, swings) * np.exp(-1j * swings)
        plain = _modulated(fourier.resized(harmonics, fine), factors)
        return fourier.resized(_modulated(plain * weights, factors.conj()), harmonics.shape[1:])

    def resampled(self, harmonics: np.ndarray, smallest: float | np.ndarray) -> np.ndarray:
        """From harmonics in θ to those in φ, with the sidebands down to `smallest`."""
        shape = self.spread(harmonics.shape[1:])
        while True:
            factors = _phase_factors(shape, self.values(shape[2]))
            plain = _modulated(fourier.resized(harmonics, shape), factors)
            needed = _zeta_samples(plain / smallest)
            if needed < shape[2] or shape[2] > 4 * self.spread(harmonics.shape[1:])[2]:
                return fourier.resized(plain, (*shape[:2], min(needed, shape[2])))
            shape = fourier.grown(shape, (False, False, True))


@dataclass(frozen=True, eq=False)
class SwingingTorus(Torus):
    """A torus whose harmonics, and so `at` and `on_grid`, are in the angles θ."""

    swing: Swing = field(default_factory=Swing)

    @classmethod
    def of(cls, torus: Torus, scales: np.ndarray, tol: float) -> "SwingingTorus":
        """`torus` to within `tol` times the `scales`, with the swing that it shows."""
        same = cls(torus.actions, torus.tunes, torus.harmonics, torus.error)
        if not _can_swing(torus):
            return same
        phases = np.unwrap(np.angle(_own_parts(torus.harmonics, visible_modes(torus, scales))))
        phases -= phases.mean(axis=-1, keepdims=True)
        if np.abs(phases).max() < _SLIGHT:
            return same
        swings = fourier.analyze(phases)
        swings = fourier.resized(swings, (1, 1, _zeta_samples(swings / _DETAIL)))
        harmonics = Swing(-swings).resampled(torus.harmonics, tol * scales[:, None, None, None])
        return replace(same, harmonics=harmonics, swing=Swing(swings))

    def plain(self, scales: np.ndarray, tol: float) -> Torus:
        """The same in the angles φ, to within `tol` times the `scales`."""
        harmonics = self.harmonics
        if self.swing:
            harmonics = self.swing.resampled(harmonics, tol * scales[:, None, None, None])
        return Torus(self.actions, self.tunes, harmonics, self.error)

    def ahead(self) -> np.ndarray:
        """The values a turn after those on the grid."""
        return self.swing.shifted(self.harmonics, 2 * np.pi * self.tunes)

    def with_tracked_swing(self, orbit_map: OrbitMap, scales: np.ndarray) -> "SwingingTorus":
        """Add the swing that one turn shows to be missing, which is too much for linear steps."""
        if not _can_swing(self):
            return self
        values, modes = fourier.synthesize(self.harmonics), visible_modes(self, scales)
        images = orbit_map(values.reshape(3, -1)).reshape(values.shape)
        found, expected = (_own_parts(fourier.analyze(v), modes) for v in (images, self.ahead()))
        gaps = fourier.phase_factors(found.shape[1:], 2 * np.pi * self.tunes) - 1
        missing = fourier.analyze(np.angle(found * expected.conj())) * fourier.safe_inverse(gaps)
        swings = fourier.resized(self.swing.harmonics, found.shape[1:]) + missing
        return replace(self, swing=Swing(swings))


def _can_swing(torus: Torus) -> bool:
    return bool(torus.excited[2] and torus.excited[:2].any())


def _own_parts(harmonics: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The own harmonic of each betatron mode among `modes` along φ_zeta, and one for the others."""
    parts = np.ones((3, 1, 1, harmonics.shape[-1]), dtype=complex)
    for mode in modes[modes < 2]:
        parts[mode] = fourier.synthesize(harmonics[own_harmonic(mode)[:3]][None, None])
    return parts


def _phase_factors(shape: fourier.Shape, swings: np.ndarray) -> np.ndarray:
    """exp(i m·s) for each betatron harmonic and each φ_zeta."""
    mx, my, _ = fourier.harmonic_numbers(shape)
    return np.exp(1j * mx * swings[0]) * np.exp(1j * my * swings[1])


def _modulated(harmonics: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each betatron harmonic, as a function of φ_zeta, times its `factors`."""
    return np.fft.fft(np.fft.ifft(harmonics) * factors)


def _zeta_samples(harmonics: np.ndarray) -> int:
    """How many hold all sidebands of a size above one, and two layers that show the fall-off."""
    numbers = np.abs(fourier.harmonic_numbers(harmonics.shape[1:])[2].ravel())
    layers = np.bincount(numbers, (np.abs(harmonics) ** 2).sum(axis=(0, 1, 2)))
    return fourier.next_size(2 * np.flatnonzero(layers > 1).max(initial=1) + 5)
