"""Finding the invariant torus with given actions: grid growth, and continuation in amplitude."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from ..errors import ParticleLostError, TorusError
from ..numerics import fourier
from ..numerics.resonance_names import likeliest_orbital_resonance, named_if_near
from ..numerics.stopping import BestSoFar
from .chord import refined
from .chromatic import with_chromatic_phases
from .torus import OrbitMap, Torus, error_scales

# A torus with a larger error is no torus. Between tol and this, it is one that has not converged.
_USABLE = 1e-6
_ROUGH = 1e-4  # the tolerance of a torus that only serves as a start
_MOST_SAMPLES, _MOST_SAMPLES_A_MODE = 120_000, 1500
_MOST_STAGES = 10
_WEAK = 1e-4  # an action, against the largest
_MARGIN = 30  # the tunes' errors add up turn after turn, so the steps aim this far below tol
_GROWTH = 1.4
_GAIN, _PATIENCE = 0.5, 3  # of finer grids
_NOT_THE_GRID = 300  # an error this many times what the grid leaves out has another cause
_SHAPELESS = 0.3  # an error at which the iterate is no better a start than the linear torus
_TUNES_KNOWN = 1e-2  # an error at which the tunes are good enough to name a resonance


@dataclass(frozen=True)
class TorusFinder:
    """Finds the tori of `orbit_map`, which has the linear `tunes` and the rounding `noise`.

    `drift` @ 2J is where the centre of a torus is expected, if that is known.
    """

    orbit_map: OrbitMap
    tunes: np.ndarray
    noise: np.ndarray
    tol: float
    drift: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))

    def find(self, actions: np.ndarray, near: Torus | None = None) -> Torus:
        """The torus with these true actions. `near` is a neighbour to start from."""
        if not actions.any():
            return Torus.linear(actions, self.tunes)
        usable = max(self.tol, _USABLE)
        if near is not None and near.excited.any() and (near.excited <= (actions > 0)).all():
            torus, _ = self._attempt(actions, near, self.tol)
            if torus.error < (usable if (near.actions == actions).all() else self.tol):
                return torus

        # The steps are fractions of the amplitude. After each success, go for the whole again.
        inner, reached, goal, first_loss = None, 0.0, 1.0, ""
        for _ in range(_MOST_STAGES):
            is_whole = goal == 1
            torus, loss = self._attempt(actions * goal**2, inner, self.tol if is_whole else _ROUGH)
            first_loss = first_loss or loss
            if is_whole and torus.error < usable:
                return torus
            if is_whole and torus.error < _ROUGH:
                break  # a better start would not help: the grid or a resonance is at fault
            if not is_whole and torus.error < 10 * _ROUGH:
                inner, reached, goal = torus, goal, 1.0
            else:
                goal = (reached + goal) / 2
        last_known = torus if torus.error < _TUNES_KNOWN else inner
        raise self._no_torus(actions, last_known, reached, first_loss)

    def rough(self, actions: np.ndarray) -> Torus:
        """A cheap estimate, good enough to tell where in phase space the torus lies."""
        start = with_chromatic_phases(self._linear_start(actions), self.orbit_map)
        torus, ahead = refined(start, self.orbit_map, error_scales(actions, self.noise), 1e-5, 6)
        return (ahead or torus) if torus.error < 1 else start

    def _linear_start(self, actions: np.ndarray) -> Torus:
        linear = Torus.linear(actions, self.tunes)
        shape = tuple(np.where(actions > 0, 7 if actions.all() else 9, 1))
        harmonics = fourier.resized(linear.harmonics, shape)
        harmonics[:, 0, 0, 0] = self.drift @ (2 * actions)
        return replace(linear, harmonics=harmonics)

    def _attempt(self, actions: np.ndarray, near: Torus | None, tol: float) -> tuple[Torus, str]:
        """The best torus from one start, and the message of a loss if there was one."""
        strong = np.where(actions > _WEAK * actions.max(), actions, 0)
        if near is None and (strong != actions).any():
            # A mode can be weaker than what the others drive in it, so those are solved first.
            base, _ = self._attempt(strong, None, _ROUGH / 100)
            near = base if base.error < 10 * _ROUGH else None
        if near is None:
            start = self._linear_start(actions)
        else:
            near = _joined(near, actions)
            start = _rescaled(near, actions, self.tunes)
            if self.drift.any():
                centre = near.harmonics[:, 0, 0, 0] + self.drift @ (2 * (actions - near.actions))
                start.harmonics[:, 0, 0, 0] = centre
        try:
            return self._grow(with_chromatic_phases(start, self.orbit_map), tol), ""
        except ParticleLostError as error:
            return replace(start, error=np.inf), str(error)

    def _grow(self, start: Torus, tol: float) -> Torus:
        best = BestSoFar(replace(start, error=np.inf), _GAIN)
        for torus, left_out, grid_limits in self._on_finer_grids(start, tol):
            best.add(torus, torus.error)
            # The margins are for what lies between the samples.
            is_done = torus.error < 0.85 * tol and left_out < tol / 4
            if is_done or not grid_limits or best.idle >= _PATIENCE or not torus.error < _SHAPELESS:
                break
        return best.result

    def _on_finer_grids(self, torus: Torus, tol: float) -> Iterator[tuple[Torus, float, bool]]:
        """Each grid's torus, what the grid leaves out, and whether that limits the error."""
        scales, shape = error_scales(torus.actions, self.noise), torus.harmonics.shape[1:]
        while True:
            found, ahead = refined(torus, self.orbit_map, scales, tol / _MARGIN)
            torus = ahead or found
            tails = fourier.truncation_errors(torus.harmonics / scales[:, None, None, None])
            grid_limits = ahead is not None or found.error <= _NOT_THE_GRID * tails.max()
            yield replace(found, error=max(found.error, 2 * tails.max())), tails.max(), grid_limits
            shape = fourier.grown(shape, torus.excited & fourier.coarsest(tails), _GROWTH)
            if prod(shape) > _MOST_SAMPLES or max(shape) > _MOST_SAMPLES_A_MODE:
                return
            torus = replace(torus, harmonics=fourier.resized(torus.harmonics, shape))

    def _no_torus(
        self, actions: np.ndarray, last_known: Torus | None, reached: float, loss: str
    ) -> TorusError:
        place = ", ".join(f"{action:.4g}" for action in actions)
        inside = f" One was found at {reached**2:.0%} of these actions." if reached else ""
        if loss:
            cause = f"it is past a physical or the dynamic aperture.{inside} {loss}"
        else:
            tunes = self.tunes if last_known is None else last_known.tunes
            resonance = likeliest_orbital_resonance(tunes, (actions > 0) | [True, True, False], 12)
            cause = "the motion is in a resonance island, chaotic, or past the dynamic aperture."
            if last_known is not None and last_known.harmonics[0].size * _GROWTH**3 > _MOST_SAMPLES:
                cause = "it is too distorted for the largest grid that is allowed, if it exists."
            cause += f"{inside}{named_if_near(resonance)} Lower the actions, or move the tunes."
        return TorusError(f"No invariant torus was found at (jx, jy, jzeta) = ({place}) m: {cause}")


def _joined(near: Torus, actions: np.ndarray) -> Torus:
    """`near`, with linear motion in the modes that only `actions` excites."""
    joining = np.where(near.excited, 0, actions)
    shape = tuple(np.where(joining > 0, 7, near.harmonics.shape[1:]))
    parts = near.harmonics, Torus.linear(joining, near.tunes).harmonics
    harmonics = fourier.resized(parts[0], shape) + fourier.resized(parts[1], shape)
    return Torus(near.actions + joining, near.tunes, harmonics)


def _rescaled(near: Torus, actions: np.ndarray, linear_tunes: np.ndarray) -> Torus:
    """A guess from a neighbour: harmonic m goes as amplitude^|m|, the tune shift as the action."""
    ratios = np.sqrt(np.divide(actions, near.actions, out=np.ones(3), where=near.excited))
    numbers = fourier.harmonic_numbers(near.harmonics.shape[1:])
    x, y, zeta = (r ** np.minimum(np.abs(m), 3) for r, m in zip(ratios, numbers, strict=True))
    harmonics = near.harmonics * (x * y * zeta)
    if near.excited[2]:  # the chromatic sidebands are not small, and follow no such law
        harmonics[:2] = near.harmonics[:2] * (x * y)
    growth = np.mean(ratios[near.excited] ** 2)
    harmonics[:, 0, 0, 0] *= growth
    tunes = linear_tunes + (near.tunes - linear_tunes) * growth * near.excited
    return Torus(actions, tunes, harmonics)
