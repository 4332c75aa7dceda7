"""Sums over the particles for each row and each independent set, and the means that follow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics import rotations
from ..gaussian_average import N_SETS, sampling_error
from . import flight
from .beam import Beam
from .region import RampRegion

N_WITNESSES = 64
_COUNT, _HELD, _S_DOT_N, _N_ERROR = range(4)
_MEAN_N, _POLARIZATION, _SPIN = np.s_[4:7], np.s_[7:10], np.s_[10:13]
_ROUNDING = 1e-6  # of spin maps in single precision


class Means(NamedTuple):
    """Over the particles that the maps hold, for each row. The rest are the share `lost`."""

    counts: np.ndarray
    s_dot_n: np.ndarray
    polarization: np.ndarray
    p_lim: np.ndarray
    spin: np.ndarray
    lost: np.ndarray
    sampling_error: np.ndarray
    n_error: np.ndarray
    map_error: np.ndarray
    error: np.ndarray


@dataclass
class Tally:
    """`witnesses` (rows, quantities, particles) has the whole measurements of the first few."""

    sums: np.ndarray
    witnesses: np.ndarray

    @classmethod
    def empty(cls, n_rows: int) -> "Tally":
        return cls(np.zeros((n_rows, _SPIN.stop, N_SETS)), np.zeros((n_rows, 0, 0)))

    def add(self, rows: np.ndarray, measured: np.ndarray, region: RampRegion, first: int) -> None:
        """`first` is the number of the first particle in the `measured` ones."""
        if not rows.size:
            return
        if not first:
            if not self.witnesses.size:
                self.witnesses = np.zeros((len(self.sums), *measured[..., :N_WITNESSES].shape[1:]))
            self.witnesses[rows] = measured[..., :N_WITNESSES]
        is_held = region.holds(measured[:, flight.EXTENTS].swapaxes(0, 1))[:, None]
        measured = np.where(is_held, measured, 0)
        along, mean_n = measured[:, [flight.S_DOT_N]], measured[:, flight.MEAN_N]
        parts = [np.ones_like(along), is_held, along, measured[:, [flight.N_ERROR]], mean_n]
        values = np.concatenate([*parts, along * mean_n, measured[:, flight.SPIN]], axis=1)
        self.sums[rows] += values.reshape(len(rows), _SPIN.stop, -1, N_SETS).sum(axis=2)

    def means(self, beam: Beam, diffusion: float, n_crossings: float) -> Means:
        """The errors of the spin maps cause this `diffusion`, over so many like resonances."""
        totals = self.sums.sum(axis=2).T
        counts, held = totals[_COUNT], np.maximum(totals[_HELD], 1)
        means = totals / held
        of_sets = self.sums[:, _S_DOT_N] / np.maximum(self.sums[:, _HELD], 1)
        # A narrow range of actions that no particle has hit holds about one, which may be flipped.
        of_sampling = sampling_error(of_sets) + 2 / counts * beam.gaussian.any()
        lost = 1 - totals[_HELD] / counts
        # Where spins leave n at a real resonance, the error of its strength acts at first order.
        across = np.sqrt(np.maximum(1 - means[_S_DOT_N] ** 2, 0))
        map_error = diffusion + across * np.sqrt(diffusion / n_crossings) + _ROUNDING
        error = of_sampling + means[_N_ERROR] + 2 * (lost + beam.tail) + map_error
        polarization = (means[_POLARIZATION] * rotations.normalized(means[_MEAN_N])).sum(axis=0)
        p_lim = np.minimum(np.linalg.norm(means[_MEAN_N], axis=0), 1)
        return Means(
            counts,
            np.clip(means[_S_DOT_N], -1, 1),
            np.clip(polarization, -1, 1),
            p_lim,
            means[_SPIN],
            lost,
            of_sampling,
            means[_N_ERROR],
            map_error,
            np.minimum(error, 2),
        )
