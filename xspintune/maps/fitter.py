"""Fitting the maps of a ring, one order after another. Probes, once tracked, serve again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..numerics import effort, rotations
from ..numerics.stopping import BestSoFar
from ..torus.normal_form import Ring
from ..torus.torus import error_scales
from .basis import Basis, Interpolation, Region
from .fitted import FittedMaps, OrbitFit, SpinFit

Fit = TypeVar("Fit", SpinFit, OrbitFit)

_MOST_SECTIONS = 1024
_MOST_TERMS = 1500
_LOWEST_ORDER, _HIGHEST_ORDER = 3, 16
_N_CHECKS = 6
_ZETA_PROBES = 28  # enough for a whole bucket, also of a second harmonic
_ROUNDED_UP = 0.25  # an order that is only just too high still counts, since the sizes are rough
_WORK_A_CUBED_TERM = 2e-3  # see `effort`
_GAIN, _PATIENCE = 0.5, 3  # of higher orders; symmetry can make every other one useless
_ORBIT_PROBE = 0.5  # the cost of a probe without spins
_DECAY = 20  # about how much smaller each order is than the one before
_TWO_ORDERS_SHORT = 1e3  # an error, in tolerances, that the next order will not mend
_SMALL_ANGLE = 0.05  # shorter sections than this gain no accuracy
_LARGEST_ANGLE = 1.1  # leaves room below the 2 rad that the kernel's series allow


class MapFitter:
    """Fits `ring` in `region` to within `tol`, or as well as it can with `most_probes`."""

    def __init__(
        self, ring: Ring, region: Region, excited: np.ndarray, tol: float, most_probes: float
    ) -> None:
        self.ring, self.region, self.excited = ring, region, excited
        self.tol, self.probes_left = tol, most_probes
        self.rng = np.random.default_rng(0)
        self.order = _LOWEST_ORDER

        n_elements = ring.turn.n_elements
        self.stops = np.linspace(0, n_elements, min(n_elements, _MOST_SECTIONS) + 1).astype(int)
        self.checks = region.points(_N_CHECKS, self.rng, on_rim=True)
        single_modes = np.diag(region.outer * np.exp(1j))
        ends, history = self._tracked(np.hstack([np.zeros((3, 1)), single_modes, self.checks]))
        self.check_ends, self.check_maps = ends[:, 4:], history[:, -1, 4:]

        frames = history[..., :1]
        relative = rotations.compose(rotations.inverse(frames), history)
        self.weights = self._weights(_sections(relative[..., 1:4], 1))
        stride = 1
        while stride < len(self.stops) and _angle(_sections(relative, 2 * stride)) < _SMALL_ANGLE:
            stride *= 2
        kept = _every(stride, len(self.stops))
        self.stops, self.frames = self.stops[kept], frames[:, kept]

        # The probes so far: where they start and end, and their spin rotations up to each stop.
        self.starts = self.ends = np.zeros((3, 0), dtype=complex)
        self.relative = np.zeros((4, len(self.stops), 0))
        self.zeta_sizes = self._zeta_sizes() if excited[2] else None
        self.latest: tuple[int, Interpolation] | None = None  # with its order

    def fit(self, orbit_scales: np.ndarray | None) -> FittedMaps | None:
        """`orbit_scales` is what the orbit's error is relative to; None if it is not needed."""
        spin = self._raised_until_good(self._spin_fit, probe_cost=1)
        if spin is None:
            return None
        if orbit_scales is None:
            return FittedMaps(self.region, spin, OrbitFit(spin.basis, np.zeros(0), error=0.0))
        # The orbit often needs a higher order, and its further probes need no spins.
        orbit = self._raised_until_good(
            lambda interpolation, further: self._orbit_fit(interpolation, further, orbit_scales),
            _ORBIT_PROBE,
        )
        return None if orbit is None else FittedMaps(self.region, spin, orbit)

    def _raised_until_good(
        self, fit: Callable[[Interpolation, np.ndarray], Fit], probe_cost: float
    ) -> Fit | None:
        best: BestSoFar[Fit | None] = BestSoFar(None, _GAIN)
        # A weak mode's next products join only after about as many orders as it weighs.
        patience = max(_PATIENCE, self.weights[self.region.outer > 0].max(initial=0))
        with suppress(effort.MaxEffortError):
            while best.idle < patience and (plan := self._plan(probe_cost)):
                best.add(current := fit(*plan), current.error)
                if best.error < self.tol:
                    break
                self.order += 2 if best.error > _TWO_ORDERS_SHORT * self.tol else 1
        if best.result is not None and best.error >= self.tol:
            self.order = int(np.ceil(best.result.basis.orders.max()))
        return best.result

    def _plan(self, probe_cost: float) -> tuple[Interpolation, np.ndarray] | None:
        """The present order's polynomials and further probes, or None if they are too many."""
        if self.latest and self.latest[0] == self.order:
            return self.latest[1], self.starts[:, :0]
        pure_orders = np.where(self.excited, self.order + 2, self.order // 2)
        # However weak a mode is, its products with the strongest are needed.
        basis = Basis(
            self.region,
            np.minimum(self.weights, self.order - 1),
            self.order,
            pure_orders,
            self._zeta_orders(),
        )
        if self.order > _HIGHEST_ORDER or basis.size > _MOST_TERMS:
            return None
        effort.spend(_WORK_A_CUBED_TERM * basis.size**3)
        interpolation = Interpolation(basis, self.rng)
        further = interpolation.further_points(self.starts)
        if probe_cost * further.shape[1] > self.probes_left:
            return None
        self.probes_left -= probe_cost * further.shape[1]
        self.latest = self.order, interpolation
        return interpolation, further

    def _zeta_sizes(self) -> np.ndarray:
        """How much a turn depends on each power of zeta, and those above, beside the amplitude."""
        line = np.polynomial.chebyshev.chebpts1(_ZETA_PROBES)
        outer = self.region.outer
        starts = self.region.uncentred(outer[:, None] * [0 * line + 1j, 0 * line + 1j, line])
        changes = effort.tracked(self.ring.orbit_map)(starts) - starts
        scales = error_scales(outer**2 / 2 * self.excited, self.ring.noise)
        series = np.polynomial.chebyshev.chebfit(line, changes.T / scales, _ZETA_PROBES - 1)
        return np.maximum.accumulate(np.abs(series).max(axis=1)[::-1])[::-1]

    def _zeta_orders(self) -> np.ndarray | None:
        """As if the orders fell off evenly, from one at the first to a negligible size at ours."""
        if self.zeta_sizes is None:
            return None
        negligible = max(self.tol / 3, 3 * self.zeta_sizes[-1], 1e-15)  # or else rounding
        depths = np.log(np.clip(self.zeta_sizes[1:], 1e-300, 1)) / np.log(
            min(negligible, 1 / _DECAY)
        )
        return np.array([0, *np.floor(_ROUNDED_UP + 1 + (self.order - 1) * depths), np.inf])

    def _tracked(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        effort.spend_turns(effort.WITH_TWO_SPINS * starts.shape[1])
        optics = self.ring.optics
        ends, history = self.ring.turn.history(optics.coordinates(starts), self.stops)
        return optics.modes(ends), history

    def _remember(self, starts: np.ndarray, ends: np.ndarray) -> None:
        self.starts, self.ends = np.hstack([self.starts, starts]), np.hstack([self.ends, ends])

    def _weights(self, single_modes: np.ndarray) -> np.ndarray:
        """How many orders a power of each mode is worth, from its effect on spin and orbit."""
        effects = np.linalg.norm(single_modes, axis=(0, 1))
        shares = effects / (effects.max() + 1e-300)
        betatron = self.region.outer[:2]
        if self.excited[:2].any():
            shares[:2] = np.maximum(shares[:2], betatron / betatron.max())
        # Synchrotron motion acts through the chromaticity, which no single mode shows.
        shares[2] = max(shares[2], self.excited[2])
        weights = 1 - np.log(shares + 1e-300) / np.log(_DECAY)
        return np.clip(weights, 1, np.where(self.excited, 2, 5))

    def _spin_fit(self, interpolation: Interpolation, further: np.ndarray) -> SpinFit:
        if further.size:
            ends, history = self._tracked(further)
            self._remember(further, ends)
            relative = rotations.compose(rotations.inverse(self.frames), history)
            self.relative = np.concatenate([self.relative, relative], axis=2)
        solver = interpolation.solver(self.starts)

        def fit(vectors: np.ndarray) -> SpinFit:
            moving = np.abs(vectors).max(axis=(0, 2)) > 1e-15  # leaves out the drifts
            moving[0] = True
            halves = vectors[:, moving].reshape(-1, vectors.shape[2]) @ solver.T / 2
            coefficients = halves.reshape(3, -1, len(solver)).transpose(1, 2, 0).copy()
            maps = SpinFit(interpolation.basis, coefficients, self.frames[:, -1])
            error = rotations.distance(maps(self.checks), self.check_maps).max()
            return replace(maps, error=float(error))

        # Fewer sections are faster, so join them for as long as that costs no accuracy.
        best, stride = fit(_sections(self.relative, 1)), 2
        allowed = max(self.tol / 2, min(self.tol, 1.5 * best.error))
        while best.error < self.tol and stride < 2 * len(self.stops):
            vectors = _sections(self.relative, stride)
            if _angle(vectors) > _LARGEST_ANGLE or (joined := fit(vectors)).error > allowed:
                break
            best, stride = joined, 2 * stride
        return best

    def _orbit_fit(
        self, interpolation: Interpolation, further: np.ndarray, scales: np.ndarray
    ) -> OrbitFit:
        if further.size:
            self._remember(further, effort.tracked(self.ring.orbit_map)(further))
        maps = OrbitFit.through(interpolation, self.starts, self.ends)
        error = (np.abs(maps(self.checks) - self.check_ends) / scales[:, None]).max()
        return replace(maps, error=float(error))


def _every(stride: int, count: int) -> np.ndarray:
    return np.append(np.arange(0, count - 1, stride), count - 1)


def _sections(relative: np.ndarray, stride: int) -> np.ndarray:
    """The rotation vectors (3, sections, n) from one stop to the one `stride` later."""
    kept = relative[:, _every(stride, relative.shape[1])]
    return rotations.to_vector(rotations.compose(kept[:, 1:], rotations.inverse(kept[:, :-1])))


def _angle(vectors: np.ndarray) -> float:
    return float(np.linalg.norm(vectors, axis=0).max())
