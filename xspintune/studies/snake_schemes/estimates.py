"""Quick estimates of P_lim and the spin tune for many schemes at once, by stroboscopic averaging.

Along one trajectory, the spin rotations since its start average to ⟨n⟩·n(start)ᵀ, since all that
is across n precesses and cancels. This holds to all orders in the amplitude, and costs the same in
any number of modes. It overlooks the resonances that are narrower than the turns resolve.
"""

from collections.abc import Iterator
from itertools import pairwise
from operator import mul

import numpy as np

from ...field.closed_orbit import spins_of_rotations
from ...numerics import fourier, rotations
from .arcs import Arcs, one_turn
from .space import Schemes

_TURNS = 128
# So that a batch of schemes stays in the cache.
_ENERGIES_A_BLOCK, _NUMBERS_A_BLOCK = 100, 4_000_000
_WEIGHTS = (np.sin(np.pi * (np.arange(_TURNS) + 0.5) / _TURNS) ** 2 * 2 / _TURNS).tolist()
# Single precision is twice as fast, and blurs P_lim by 1e-5. That matters where the arcs' maps
# vary by less than this over the torus.
_WEAK_MAPS = 0.03
_AS_A_FULL_SNAKE = 1e-12

Spinor = tuple[np.ndarray, np.ndarray]


class Estimator:
    def __init__(self, arcs: Arcs) -> None:
        steady = np.linalg.norm(arcs.harmonics[..., 0, 0, 0], axis=0)
        is_weak = np.sqrt(abs(np.mean(1 - steady**2))) < _WEAK_MAPS
        _, n_arcs, n_energies, n_x, n_y, n_zeta = arcs.harmonics.shape
        size = _NUMBERS_A_BLOCK // (_TURNS * max(2 * n_arcs * n_y, n_x * n_zeta)) + 1
        n_blocks = -(-n_energies // min(size, _ENERGIES_A_BLOCK))
        self._blocks = [
            _Block(arcs.only(np.s_[part[0] : part[-1] + 1]), complex if is_weak else np.complex64)
            for part in np.array_split(np.arange(n_energies), n_blocks)
        ]

    def losses(self, schemes: Schemes, of_tune: bool) -> np.ndarray:
        """1 − P_lim or, with `of_tune`, the shift of the tune: (schemes, energies)."""
        parts = [_Trajectories(block, schemes).losses(of_tune) for block in self._blocks]
        return np.hstack(parts).astype(np.float32)


class _Block:
    """The arcs that a particle meets turn by turn from the angles zero, at some energies.

    Vectors are (s, x, y) here, so that the matrix of a full snake has no diagonal.
    """

    def __init__(self, arcs: Arcs, kind: type) -> None:
        self.arcs, self.kind = arcs, kind
        self.numbers = [m.ravel() for m in fourier.harmonic_numbers(arcs.harmonics.shape[3:])]
        self.plain = self.by_vertical_harmonic().sum(axis=3)

    def first_columns(self, quaternions: np.ndarray) -> np.ndarray:
        w, x, y, s = quaternions
        return np.array([w - 1j * y, x - 1j * s], dtype=self.kind)

    def by_vertical_harmonic(self) -> np.ndarray:
        """First columns (turns, arcs, 2, harmonics, energies). They are too many to keep."""
        turns = np.arange(_TURNS + 1)[:, None]
        x, y, zeta = (
            (np.exp(2j * np.pi * tunes[:, None, None] * turns) ** m).astype(self.kind)
            for tunes, m in zip(self.arcs.tunes, self.numbers, strict=True)
        )
        others = (x[..., None] * zeta[:, :, None]).reshape(*x.shape[:2], -1)
        columns = self.first_columns(self.arcs.harmonics).transpose(2, 3, 5, 1, 0, 4)
        summed = others @ columns.reshape(len(others), others.shape[2], -1)
        summed = summed.reshape(*y.shape[:2], *columns.shape[3:]) * y[:, :, None, None]
        return np.ascontiguousarray(np.moveaxis(summed, 0, -1))


def _turned(column: np.ndarray, up: np.ndarray, down: np.ndarray) -> Spinor:
    """By the SU(2) matrix with this first column."""
    a, b = column
    return a * up - b.conj() * down, b * up + a.conj() * down


class _Trajectories:
    """A particle for each scheme and energy."""

    def __init__(self, block: _Block, schemes: Schemes) -> None:
        self.block, self.arcs, self.kind, self.schemes = block, block.arcs, block.kind, schemes
        self.shape = schemes.size, len(block.arcs.indices)
        self._harmonics = block.by_vertical_harmonic() if schemes.advances.any() else block.plain

    def losses(self, of_tune: bool) -> np.ndarray:
        on_orbit = one_turn(self.arcs.on_orbit[:, :, None], self.schemes.snakes[..., None])
        n0 = spins_of_rotations(on_orbit.reshape(4, -1), None)[1].reshape(3, *self.shape)
        back = (on_orbit[0] + 1j * (on_orbit[1:] * n0).sum(axis=0)).astype(self.kind)
        n0, mean = n0[[2, 0, 1]], self._mean_rotation()
        n = rotations.normalized(np.einsum("ij...,i...->j...", mean, n0))
        if not of_tune:
            p_lim = np.linalg.norm(np.einsum("ij...,j...->i...", mean, n), axis=0)
            return np.maximum(1 - p_lim, 0)
        # On average, the spinor along n gains the phase πν a turn.
        reference: np.ndarray = rotations.spinor_along(n0).conj().astype(self.kind)
        spinors = self._spinors(*rotations.spinor_along(n).astype(self.kind))
        overlaps = (reference[0] * up + reference[1] * down for up, down in spinors)
        gains = (np.angle(after * before.conj() * back) for before, after in pairwise(overlaps))
        return sum(map(mul, _WEIGHTS, gains), np.zeros(self.shape)) / np.pi

    def _mean_rotation(self) -> np.ndarray:
        sums: np.ndarray = np.zeros((5, *self.shape), dtype=self.kind)
        uu, vv, uv, across, upright = sums
        for weight, (up, down) in zip(_WEIGHTS, self._spinors(uu + 1, uu + 0), strict=False):
            weighted = weight * up
            conjugate = weighted.conj()
            uu += weighted * up
            vv += weight * down * down
            uv += weighted * down
            across += conjugate * down
            upright += conjugate * up
        images = np.array([uu.conj() - vv, 1j * (uu.conj() + vv), 2 * across])
        last = [-2 * uv.real, -2 * uv.imag, 2 * upright.real - 1]
        return np.array([images.real, images.imag, last])

    def _spinors(self, up: np.ndarray, down: np.ndarray) -> Iterator[Spinor]:
        """At the start of each turn."""
        snakes = self.block.first_columns(self.schemes.snakes).swapaxes(0, 1)
        is_full = np.abs(snakes[:, 0]).max(axis=1) < _AS_A_FULL_SNAKE
        snakes = np.repeat(snakes[..., None], self.shape[1], axis=-1)
        opposite = -snakes[:, 1].conj()
        offsets, vertical = self.schemes.offsets, self.block.numbers[1]
        shifts = np.exp(1j * offsets[..., None] * vertical).astype(self.kind)
        is_shifted = np.count_nonzero(offsets, axis=1)
        for plain, harmonics in zip(self.block.plain, self._harmonics, strict=True):
            yield up, down
            for arc, column in enumerate(plain):
                if is_shifted[arc]:
                    column = shifts[arc] @ harmonics[arc]
                up, down = _turned(column, up, down)
                if arc < len(snakes) and is_full[arc]:
                    up, down = opposite[arc] * down, snakes[arc, 1] * up
                elif arc < len(snakes):
                    up, down = _turned(snakes[arc], up, down)
