"""The part of phase space in which the maps of a ramp are fitted, and the probes that fill it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.special

from ...maps.basis import Basis, Recipe, Region, monomials, variables_of
from ...tracking.turn import COORDINATES, stacked
from .beam import Beam
from .frames import SmoothFrames
from .moving_bucket import rf_phase_per_amplitude
from .survey import Survey

N_CHECKS = 12
_LEAST_RADIUS = 2e-3  # of the scale
_ROOM = np.array([1.03, 1.03, 1.12])  # the shape of a bucket shows only after many turns
_TRIAL_PARTICLES, _TRIAL_TURNS = 8, 10
_DECAY = 20  # about how much smaller each order is than the one before
_RF_FOCUSING, _MOST_ZETA_POWERS = 0.1, 20  # a typical synchrotron phase advance of a turn
_SPARE_PROBES = 1.15
_BEYOND = 1.1  # of a radius; up to here the polynomials still hold
_LOST, _MOST_GROWTH = 2.0, 30.0


@dataclass(frozen=True, eq=False)
class RampRegion:
    """The `radii` of the two or three modes hold at the start, and shrink as the beam does.

    `rf_phases` are the least and the most RF phase along the ramp, for a unit of the last radius.
    """

    beam: Beam
    radii: np.ndarray
    rf_phases: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def around(cls, beam: Beam, survey: Survey, frames: list[SmoothFrames]) -> "RampRegion":
        """With room for the distortion that a few tracked turns show, here and there."""
        n_modes, rng = frames[0].at(0).optics.n_modes, np.random.default_rng(0)
        places = {0.0: frames[0], frames[-1].span.last: frames[-1]}
        if survey.schedule.plan.variables or len(frames) > 1:
            places |= {each.span.place(0.3): each for each in frames[:: -(-len(frames) // 4)]}
        optics, phases = {place: own.at(place).optics for place, own in places.items()}, [0.0]
        if beam.excited[2]:
            phases = []
            for place, own in optics.items():
                with survey.ring_at(place) as ring:
                    phases.append(rf_phase_per_amplitude(ring, own) * survey.shrinkage(place))
        region = cls(beam, beam.amplitudes, (min(phases), max(phases)))
        amplitudes = region._within_bucket(beam.amplitudes)
        rim = region._points(_TRIAL_PARTICLES, rng, on_rim=True) * amplitudes[:, None]
        excess = np.zeros(3)
        for place, own in optics.items():
            shrinkage = survey.shrinkage(place)
            with survey.ring_at(place) as ring, ring.turn.tracking():
                particles = ring.turn.probes(own.coordinates(rim * shrinkage))
                for _ in range(_TRIAL_TURNS):
                    ring.turn.advance(particles)
                    particles.ptau -= survey.gains(place) * particles.beta0
                    sizes = np.abs(own.modes(stacked(particles, COORDINATES))) / shrinkage
                    excess = np.fmax(excess, np.abs(sizes - np.abs(rim)).max(axis=1))
        radii = region._within_bucket(_ROOM * amplitudes + np.where(beam.excited, 1, 2) * excess)
        return replace(region, radii=np.maximum(radii, _LEAST_RADIUS * beam.scales)[:n_modes])

    def _within_bucket(self, radii: np.ndarray) -> np.ndarray:
        """Beyond the bucket particles are lost anyway, and the RF's sine needs too many terms."""
        if not self.rf_phases[0]:
            return radii
        edge = max(np.pi / self.rf_phases[0], np.sqrt(2 * self.beam.actions[2]))
        return np.minimum(radii, [np.inf, np.inf, edge])

    @property
    def scales(self) -> np.ndarray:
        return np.maximum(self.beam.scales[: len(self.radii)], self.radii)

    @cached_property
    def _lost_at(self) -> np.ndarray:
        """In radii. A mode may take over the amplitude of another, but not much more."""
        scales = self.scales.copy()
        scales[:2] = scales[:2].max()
        return np.maximum(self._within_bucket(_LOST * scales) / self.radii, _BEYOND)

    @property
    def limits(self) -> np.ndarray:
        """The extents beyond which the polynomials mean nothing."""
        return np.append(np.minimum(self._lost_at, _MOST_GROWTH) ** 2, [1] * (3 - len(self.radii)))

    def holds(self, extents: np.ndarray) -> np.ndarray:
        return np.max(extents, axis=0) <= _BEYOND**2

    def grown(self, extents: np.ndarray, spared: float) -> "RampRegion | None":
        """To hold all but the share `spared` of the particles with these `extents`, and those that
        are lost. None if it does so already."""
        sizes = np.sqrt(extents[: len(self.radii)])
        sizes = np.where((sizes < self._lost_at[:, None]).all(axis=0), sizes, 0)
        if np.mean(sizes.max(axis=0) > _BEYOND) <= spared:
            return None
        needed = np.quantile(sizes, 1 - spared / 3, axis=1, method="higher")
        room = np.where(self.radii < self.scales / 3, 2, 1.1)
        radii = self._within_bucket(self.radii * np.where(needed > 1, room * needed, 1))
        return replace(self, radii=radii) if (radii > self.radii).any() else None

    def recipe(self, order: int) -> Recipe:
        """A power of a weak mode counts as several orders."""
        n_modes = len(self.radii)
        radii, shares = np.zeros(3), np.ones(3)
        radii[:n_modes], shares[:n_modes] = self.radii, self.radii / self.scales
        weights = np.minimum(1 - np.log(shares) / np.log(_DECAY) * (shares < 0.5), order - 1)
        region = Region(0 * radii, radii, np.zeros((3, 3)))
        pure_orders = np.where(self.beam.excited, order + np.array([0, 0, 4]), 1)
        return Basis(region, weights, order, pure_orders, self._zeta_orders()).recipe

    def _zeta_orders(self) -> np.ndarray | None:
        """zeta acts only through the RF: weakly, but as a sine, whose powers fall off slowly."""
        if not self.rf_phases[1]:
            return None
        powers = np.arange(2, _MOST_ZETA_POWERS)
        reach = min(self.rf_phases[1] * self.radii[2], 2 * np.pi)
        sizes = _RF_FOCUSING * (reach / 2) ** (powers - 1) / scipy.special.factorial(powers)
        orders = 1 - np.log(np.minimum(sizes, 1 / _DECAY)) / np.log(_DECAY)
        return np.array(
            [0, 1, *np.floor(np.minimum(np.maximum.accumulate(orders), powers)), np.inf]
        )

    def probes(self, recipe: Recipe) -> np.ndarray:
        """Modes in units of the radii. `N_CHECKS` like the beam's particles come first, and then
        those that fix the polynomials: approximate Fekete points, and some to spare."""
        rng, n_terms, n_modes = np.random.default_rng(0), len(recipe[0]), len(self.radii)
        candidates = self._points(3 * n_terms + 100, rng)[:n_modes]
        values = monomials(recipe, variables_of(candidates))
        orthonormal = scipy.linalg.qr(values.T, mode="economic")[0]
        ranking = scipy.linalg.qr(orthonormal.T, mode="r", pivoting=True)[1]
        actions, angles, _ = self.beam.sample(0, N_CHECKS)
        checks = (np.sqrt(2 * actions) * np.exp(1j * angles))[:n_modes] / self.radii[:, None]
        checks += self._points(N_CHECKS, rng)[:n_modes] * ~self.beam.excited[:n_modes, None] / 2
        return np.hstack([checks, candidates[:, ranking[: int(_SPARE_PROBES * n_terms) + 2]]])

    def _points(self, count: int, rng: np.random.Generator, on_rim: bool = False) -> np.ndarray:
        """Denser at the rim, where polynomials need the most support. The Gaussian modes together
        fill a ball, since no particle is far out in all of them."""
        squares = np.maximum(np.sin(np.pi / 2 * rng.random((3, count))) ** 2, on_rim)
        if (gaussian := self.beam.gaussian).any():
            shares = rng.dirichlet(np.full(np.count_nonzero(gaussian), 0.5), count).T
            squares[gaussian] = shares * squares[gaussian].max(axis=0)
        return np.sqrt(squares) * np.exp(2j * np.pi * rng.random((3, count)))
