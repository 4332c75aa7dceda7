"""Functions over the beam, sampled on tori and expanded in orthonormal polynomials.

Each mode has a plane with the amplitude r, in sigmas, and the angle φ. Its polynomials are
r^|m|·exp(i m φ) times one of degree p in the action. Under the exact Gaussian they would be the
eigenfunctions of damping and quantum excitation, and decay at |m| + 2p times the mode's rate.

Arrays end in three axes, one for each mode. An axis holds coefficients, or for each torus either
its samples or its harmonics.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from ....numerics.fourier import harmonic_numbers
from ...gaussian_average import cut_rule

_FURTHER_RANKS = 4
_TORI, _ANGLES = (-6, -4, -2), (-5, -3, -1)  # once each axis is split in two


class Plane(NamedTuple):
    """One mode. `numbers` and `ranks` have the m and p of each polynomial.

    `radial` (tori * angles, polynomials) gives their harmonics on the tori, and `sampled` (3, ...)
    their samples, with those of ∂/∂r and of ∂/∂φ over r. `stiffness` has the mean products of
    their gradients, whose eigenvalues `rates` and `eigenvectors` are those of damping in the plane.

    The polynomials of the highest ranks are `last`. For each, `chain` (2, ranks, last) goes on from
    it to ranks that are left out: with their mean action, and its coupling of each to the next.
    """

    actions: np.ndarray
    weights: np.ndarray
    harmonics: np.ndarray
    numbers: np.ndarray
    ranks: np.ndarray
    radial: np.ndarray
    sampled: np.ndarray
    stiffness: np.ndarray
    rates: np.ndarray
    eigenvectors: np.ndarray
    last: np.ndarray
    chain: np.ndarray


@functools.lru_cache(maxsize=64)
def plane(n_tori: int, cut: float, highest: int) -> Plane:
    """The polynomials up to |m| = `highest` that the tori of `cut_rule` keep orthonormal."""
    (nodes, shares), n_angles = cut_rule(n_tori, cut), 2 * highest + 1
    radii, harmonics = np.sqrt(2 * nodes), harmonic_numbers((n_angles,))[0]
    labels, values, slopes = list[tuple[int, int]](), list[np.ndarray](), list[np.ndarray]()
    for m in harmonics:
        value, slope, first = radii ** abs(m), abs(m) * radii ** (abs(m) - 1.0), len(labels)
        for rank in range((2 * n_tori + 1 - abs(m)) // 2):
            for lower in range(first, first + rank):
                overlap = shares @ (value * values[lower])
                value, slope = value - overlap * values[lower], slope - overlap * slopes[lower]
            norm = np.sqrt(shares @ value**2)
            labels.append((m, rank))
            values.append(value / norm)
            slopes.append(slope / norm)
            value, slope = nodes * value, nodes * slope + radii * value
    numbers, ranks = np.transpose(labels)
    on_tori, waves = np.transpose(values), np.outer(np.arange(n_angles), numbers)
    parts = np.array([on_tori, np.transpose(slopes), 1j * numbers * on_tori / radii[:, None]])
    sampled = (parts[:, :, None] * np.exp(2j * np.pi * waves / n_angles)).reshape(3, -1, len(ranks))
    radial = (on_tori[:, None] * (harmonics[:, None] == numbers)).reshape(-1, len(ranks))
    stiffness = np.einsum("dtp,t,dtq", parts[1:].conj(), shares, parts[1:]).real
    stiffness *= numbers == numbers[:, None]
    rates, vectors = np.empty(len(ranks)), np.zeros_like(stiffness)
    for own in harmonics[:, None] == numbers:
        rates[own], vectors[np.ix_(own, own)] = np.linalg.eigh(stiffness[np.ix_(own, own)])
    arrays = radial.astype(complex), sampled, stiffness, rates, vectors.astype(complex)
    last = np.flatnonzero(np.append(ranks[1:], 0) == 0)
    chain = np.stack([_chain(abs(numbers[i]), ranks[i], n_tori, cut) for i in last], axis=-1)
    return Plane(nodes, shares, harmonics, numbers, ranks, *arrays, last, chain)


def _chain(m: int, rank: int, n_tori: int, cut: float) -> np.ndarray:
    actions, weights = cut_rule(n_tori + _FURTHER_RANKS + 2, cut)
    legendre = np.polynomial.legendre.legvander(2 * actions / cut - 1, rank + _FURTHER_RANKS + 1)
    orthonormal = np.linalg.qr(np.sqrt(weights * actions**m)[:, None] * legendre)[0]
    products = orthonormal.T @ (actions[:, None] * orthonormal)
    return np.abs([np.diag(products)[rank:-1], np.diag(products, 1)[rank:]])


class BeamBasis:
    """The product of three planes.

    Attributes
    ----------
    actions, waves, harmonics, numbers, degrees : for each mode an array that broadcasts. They have
        J in emittances, exp(iφ) of the samples, m of the harmonics, and m and |m| + 2p of the
        polynomials.
    weights : those of the samples, which sum to one.
    """

    def __init__(self, planes: Sequence[Plane]) -> None:
        self.planes = planes
        self._split = [n for each in planes for n in (len(each.actions), len(each.harmonics))]
        self.shape = tuple(len(each.radial) for each in planes)
        self.actions = np.ix_(*(each.actions.repeat(len(each.harmonics)) for each in planes))
        self.harmonics = np.ix_(*(np.tile(each.harmonics, len(each.actions)) for each in planes))
        counts = self._split[1::2]
        self.waves = [
            np.exp(2j * np.pi * m / n) for m, n in zip(self.harmonics, counts, strict=True)
        ]
        self.numbers = np.ix_(*(each.numbers for each in planes))
        self.degrees = np.ix_(*(np.abs(each.numbers) + 2 * each.ranks for each in planes))
        shares = [each.weights.repeat(len(each.harmonics)) for each in planes]
        self.weights = np.einsum("i,j,k", *shares) / np.prod(counts)
        self._to_coefficients = [e.radial.T * s for e, s in zip(planes, shares, strict=True)]
        self._tests = [
            each.sampled.conj().swapaxes(1, 2) * share / count
            for each, share, count in zip(planes, shares, counts, strict=True)
        ]

    def on_tori(self, samples: np.ndarray) -> np.ndarray:
        """The mean over each torus."""
        return samples.reshape(*samples.shape[:-3], *self._split).mean(axis=_ANGLES)

    def spread(self, of_tori: np.ndarray) -> np.ndarray:
        """A value of each torus, at all its samples."""
        for axis, count in zip((-3, -2, -1), self._split[1::2], strict=True):
            of_tori = of_tori.repeat(count, axis)
        return of_tori

    def steps(self, harmonics: np.ndarray) -> np.ndarray:
        """How much each harmonic changes from a torus to its neighbours."""
        split = harmonics.reshape(*harmonics.shape[:-3], *self._split)
        changes = (np.abs(np.gradient(split, axis=k)) for k in _TORI if split.shape[k] > 1)
        return sum(changes, np.zeros(split.shape)).reshape(harmonics.shape)

    def analyze(self, samples: np.ndarray) -> np.ndarray:
        split = samples.reshape(*samples.shape[:-3], *self._split)
        return scipy.fft.fftn(split, axes=_ANGLES, norm="forward").reshape(samples.shape)

    def synthesize(self, harmonics: np.ndarray) -> np.ndarray:
        split = harmonics.reshape(*harmonics.shape[:-3], *self._split)
        return scipy.fft.ifftn(split, axes=_ANGLES, norm="forward").reshape(harmonics.shape)

    def harmonics_of(self, coefficients: np.ndarray) -> np.ndarray:
        return along_modes([each.radial for each in self.planes], coefficients)

    def coefficients_of(self, harmonics: np.ndarray) -> np.ndarray:
        return along_modes(self._to_coefficients, harmonics)

    def fitted(self, samples: np.ndarray) -> np.ndarray:
        return along_modes([each[0] for each in self._tests], samples)

    def means(self, harmonics: np.ndarray, of_eigenvectors: bool = False) -> np.ndarray:
        """What a factor on the `harmonics` does to each polynomial alone."""
        matrices = []
        for each in self.planes:
            radial = each.radial @ each.eigenvectors if of_eigenvectors else each.radial
            matrices.append(radial.T**2 * each.weights.repeat(len(each.harmonics)))
        return along_modes(matrices, harmonics)

    def with_gradient(self, coefficients: np.ndarray) -> np.ndarray:
        """The samples (7, ...) of a function, and of its two derivatives in each plane."""
        stack = coefficients[None]
        for axis in (2, 1, 0):
            values, *slopes = self.planes[axis].sampled
            grown = np.empty(
                (len(stack) + 2, *stack.shape[1:][: axis - 3], *self.shape[axis:]), complex
            )
            for place, matrix in enumerate([values, *slopes]):
                grown[place] = along(matrix, stack[0], axis)
            grown[3:] = along(values, stack[1:], axis)
            stack = grown
        return stack

    def tested(self, stack: np.ndarray) -> np.ndarray:
        """For each polynomial, the mean product of the `stack` with its own `with_gradient`."""
        for axis, tests in enumerate(self._tests):
            own = sum(along(matrix, part, axis) for matrix, part in zip(tests, stack, strict=False))
            stack = np.concatenate([[own], along(tests[0], stack[3:], axis)])
        return stack[0]


def along_modes(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply a matrix to each of the last three axes."""
    # The synchrotron mode has the largest matrix, so it gets the array where that is smallest.
    grows = matrices[2].shape[0] > matrices[2].shape[1]
    for axis in (2, 1, 0) if grows else (0, 1, 2):
        array = along(matrices[axis], array, axis)
    return array


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    before, after = array.shape[: axis - 3], array.shape[axis - 3 :][1:]
    if after:
        result = matrix @ array.reshape(*before, matrix.shape[1], np.prod(after))
    else:
        result = array.reshape(-1, matrix.shape[1]) @ matrix.T
    return result.reshape(*before, len(matrix), *after)
