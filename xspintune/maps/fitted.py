"""One-turn maps from polynomials that are fitted to a few tracked probes.

The turn is cut into sections. In the frame that follows the closed orbit's spins, each section's
rotation is small, so its rotation vector is a low-order polynomial in the starting modes. The
orbit map is one polynomial for the whole turn. Nothing here depends on the elements' classes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import rotations
from ..errors import ParticleLostError
from ..torus.ring import Ring
from .basis import Basis, Region
from .kernel import polynomials

_MOST_SECTIONS = 1024
_MOST_TERMS = 1500
_ORDERS = range(2, 17)
_N_CHECKS = 6
_DECAY = 20  # about how much smaller each order is than the one before


@dataclass(frozen=True, eq=False)
class FittedMaps:
    """Stands in for a `Ring`'s maps. The errors are measured on probes that were not fitted."""

    basis: Basis
    region: Region
    orbit_coefficients: np.ndarray
    section_coefficients: np.ndarray
    closed_orbit_map: np.ndarray
    spin_error: float = np.inf
    orbit_error: float = np.inf

    def orbit_map(self, modes: np.ndarray) -> np.ndarray:
        if not (np.abs(modes) * self.basis.scales[:, None]).max() < 1e3:
            raise ParticleLostError("The motion leaves the region where the maps were fitted.")
        real, imaginary = np.split(
            polynomials(self.basis, self.orbit_coefficients, modes, False), 2
        )
        return real + 1j * imaginary

    def spin_map(self, modes: np.ndarray) -> np.ndarray:
        relative = polynomials(self.basis, self.section_coefficients, modes, compose=True)
        return rotations.normalized(rotations.compose(self.closed_orbit_map, relative))


class _Probes(NamedTuple):
    """Starting and final modes, and the rotation (4, stops, n) up to each stop of the turn."""

    starts: np.ndarray
    ends: np.ndarray
    rotations: np.ndarray

    def joined(self, other: "_Probes") -> "_Probes":
        return _Probes(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def part(self, columns: slice) -> "_Probes":
        return _Probes(*(array[..., columns] for array in self))


class MapFitter:
    """Fits `ring` in `region`, one order after another. Probes, once tracked, serve again.

    `orbit_scales` is what the orbit's error is relative to; None if the orbit is not needed.
    """

    def __init__(
        self, ring: Ring, region: Region, excited: np.ndarray, orbit_scales: np.ndarray | None
    ) -> None:
        self.ring, self.region, self.excited = ring, region, excited
        self.orbit_scales = orbit_scales
        self.rng = np.random.default_rng(0)
        n_elements = ring.turn.n_elements
        self.stops = np.linspace(0, n_elements, min(n_elements, _MOST_SECTIONS) + 1).astype(int)

        single_modes = np.diag(region.outer * np.exp(1j))
        checks = region.points(_N_CHECKS, self.rng, on_rim=True)
        first = self._tracked(np.hstack([np.zeros((3, 1)), single_modes, checks]))
        self.closed_orbit = first.rotations[..., :1]
        self.weights = self._weights(first.part(slice(1, 4)))
        self.checks, self.probes = first.part(slice(4, None)), first.part(slice(0, 0))

    def fit(self, tol: float, most_probes: float = np.inf) -> FittedMaps | None:
        """The first fit within `tol`, or else the best. None if even the first needs more probes."""
        best, idle_orders, skip = None, 0, False
        for order in _ORDERS:
            if skip:
                skip = False
                continue
            pure_orders = np.where(self.excited, order + 2 * (self.excited.sum() > 1), 1)
            basis = Basis(self.region.outer, self.weights, order, pure_orders)
            if basis.size > _MOST_TERMS:
                break
            further = basis.further_points(self.probes.starts, self.region, self.rng)
            if self.probes.starts.shape[1] + further.shape[1] > most_probes:
                break
            if further.size:
                self.probes = self.probes.joined(self._tracked(further))
            current = self._fitted(basis, tol)
            gains = best is None or _error(current) < 0.5 * _error(best)
            idle_orders = 0 if gains else idle_orders + 1
            if best is None or _error(current) < _error(best):
                best = current
            if _error(best) < tol or idle_orders == 3:
                break
            skip = _error(best) > 1e3 * tol
        return best

    def _tracked(self, starts: np.ndarray) -> _Probes:
        optics = self.ring.optics
        ends, history = self.ring.turn.history(optics.coordinates(starts), self.stops)
        return _Probes(starts, optics.modes(ends), history)

    def _sections(self, probes: _Probes, stride: int) -> np.ndarray:
        """The rotation vectors (3, sections, n) of every `stride` stops, in the co-moving frame."""
        last = len(self.stops) - 1
        kept = np.append(np.arange(0, last, stride), last)
        frames = rotations.inverse(self.closed_orbit[:, kept])
        relative = rotations.compose(frames, probes.rotations[:, kept])
        steps = rotations.compose(relative[:, 1:], rotations.inverse(relative[:, :-1]))
        return rotations.to_vector(steps)

    def _weights(self, single_modes: _Probes) -> np.ndarray:
        """How many orders a power of each mode is worth, from its effect on spin and orbit."""
        effects = np.linalg.norm(self._sections(single_modes, 1), axis=(0, 1))
        shares = effects / (effects.max() + 1e-300)
        betatron = self.region.outer[:2]
        shares[:2] = np.maximum(shares[:2], betatron / (betatron.max() + 1e-300))
        if not self.excited[:2].any():
            shares[2] = 1
        return np.clip(1 - np.log(shares + 1e-300) / np.log(_DECAY), 1, 3)

    def _fitted(self, basis: Basis, tol: float) -> FittedMaps:
        """The fit with the fewest sections that loses no accuracy by that."""
        solve = scipy.linalg.pinv(basis.matrix(self.probes.starts), rtol=1e-12)
        orbit = np.array([self.probes.ends.real, self.probes.ends.imag])
        best = None
        for stride in 2 ** np.arange(np.log2(len(self.stops)) + 1, dtype=int):
            vectors = self._sections(self.probes, stride)
            moving = np.abs(vectors).max(axis=(0, 2)) > 1e-15  # leaves out the drifts
            moving[0] = True
            half_vectors = vectors[:, moving] / 2
            sections = (half_vectors.reshape(-1, solve.shape[1]) @ solve.T).reshape(
                3, -1, basis.size
            )
            maps = self._checked(
                FittedMaps(
                    basis,
                    self.region,
                    np.ascontiguousarray((orbit @ solve.T).transpose(0, 2, 1)),
                    np.ascontiguousarray(sections.transpose(1, 2, 0)),
                    self.closed_orbit[:, -1],
                )
            )
            if best is None:
                allowed = max(tol / 2, 1.5 * maps.spin_error)
            elif maps.spin_error > allowed or np.abs(half_vectors).max() > 0.55:
                break
            best = maps
            if _error(best) > tol:  # no use in tuning a fit that will be raised
                break
        return best or maps

    def _checked(self, maps: FittedMaps) -> FittedMaps:
        starts, ends, history = self.checks
        spin_error = rotations.distance(maps.spin_map(starts), history[:, -1]).max()
        orbit_error = 0.0
        if self.orbit_scales is not None:
            orbit_error = (np.abs(maps.orbit_map(starts) - ends) / self.orbit_scales[:, None]).max()
        return replace(maps, spin_error=float(spin_error), orbit_error=float(orbit_error))


def _error(maps: FittedMaps) -> float:
    return max(maps.spin_error, maps.orbit_error)
