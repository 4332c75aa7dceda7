"""Fourier series on a torus that keep only their few large terms."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...numerics import fourier

_BATCH = 200_000  # terms times points, which stay in the processor's cache


class FourierSeries(NamedTuple):
    """Σ c·exp(i m·φ), with the `numbers` m (terms, 3) and `coefficients` c (terms, values)."""

    numbers: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, harmonics: np.ndarray) -> "FourierSeries":
        """From a full array (components, nx, ny, nz)."""
        numbers = np.broadcast_arrays(*fourier.harmonic_numbers(harmonics.shape[1:]))
        return cls(np.reshape(numbers, (3, -1)).T, harmonics.reshape(len(harmonics), -1).T)

    @classmethod
    def constant(cls, values: np.ndarray) -> "FourierSeries":
        return cls(np.zeros((1, 3), dtype=int), values[None])

    @classmethod
    def total(cls, terms: Iterable[tuple[float, "FourierSeries"]]) -> "FourierSeries":
        """The sum of factor × series."""
        terms = list(terms)
        numbers = np.vstack([series.numbers for _, series in terms])
        keys = numbers @ [1 << 40, 1 << 20, 1]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        parts = np.vstack([factor * series.coefficients for factor, series in terms])
        coefficients = np.zeros((len(first), parts.shape[1]), dtype=complex)
        np.add.at(coefficients, which, parts)
        return cls(numbers[first], coefficients)

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.coefficients))

    def pruned(self, negligible: float) -> "FourierSeries":
        """Without the smallest terms, whose rms sum is `negligible`."""
        power = (np.abs(self.coefficients) ** 2).sum(axis=1)
        order = np.argsort(power)
        kept = order[np.cumsum(power[order]) > negligible**2]
        return FourierSeries(self.numbers[kept], self.coefficients[kept])

    def at(self, phasors: np.ndarray) -> np.ndarray:
        """The values (components, n) where exp(iφ) is `phasors` (3, n)."""
        values = np.zeros((self.coefficients.shape[1], phasors.shape[1]), dtype=complex)
        batch = max(16, _BATCH // max(len(self.numbers), 1))
        modes = np.flatnonzero(self.numbers.any(axis=0))
        for start in range(0, phasors.shape[1], batch):
            part = phasors[:, start : start + batch]
            waves = np.ones((len(self.numbers), part.shape[1]), dtype=complex)
            for mode in modes:
                waves *= _powers(part[mode], self.numbers[:, mode])
            values[:, start : start + batch] = self.coefficients.T @ waves
        return values


def _powers(phasors: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """By repeated products, which are many times faster than exp."""
    highest = np.abs(exponents).max()
    table = np.ones((2 * highest + 1, len(phasors)), dtype=complex)
    for exponent in range(1, highest + 1):
        np.multiply(table[exponent - 1], phasors, out=table[exponent])
    table[:highest:-1] = table[1 : highest + 1].conj()
    return table[exponents]
