"""Finding the invariant torus with given actions: grid growth, and continuation in amplitude."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from ..errors import ParticleLostError, TorusError
from ..numerics import effort, fourier
from ..numerics.resonance_names import likeliest_orbital_resonance, named_if_near
from ..numerics.stopping import BestSoFar
from .chord import refined
from .chromatic import Swing, SwingingTorus
from .torus import OrbitMap, Torus, error_scales

# A torus with a larger error is no torus. Between tol and this, it is one that has not converged.
_USABLE = 1e-6
_ROUGH = 1e-4  # the tolerance of a torus that only serves as a start
_MOST_SAMPLES, _MOST_SAMPLES_A_MODE = 120_000, 1500
_MOST_SIDEBANDS = 2_000_000  # harmonics in the plain angles: about 0.5 GB while they are worked on
_LOST_SIDEBANDS = 0.003  # of tol, in each layer that is left out
_SHARE_OF_EFFORT = 0.7  # leaves some for the spins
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
    limit: effort.Limit | None = None

    def find(self, actions: np.ndarray, near: Torus | None = None) -> Torus:
        """The torus with these true actions. `near` is a neighbour to start from."""
        if not actions.any():
            return Torus.linear(actions, self.tunes)
        with effort.limited(self.limit), effort.stage("torus", _SHARE_OF_EFFORT):
            torus = self._from_neighbour(actions, near) or self._continued(actions, self.tol)
        return torus.plain(error_scales(actions, self.noise), _LOST_SIDEBANDS * self.tol)

    def _from_neighbour(self, actions: np.ndarray, near: Torus | None) -> SwingingTorus | None:
        if near is None or not near.excited.any() or (near.excited > (actions > 0)).any():
            return None
        start = SwingingTorus.of(near, error_scales(near.actions, self.noise), self.tol / 10)
        torus, _ = self._attempt(actions, start, self.tol)
        # With the same actions there is no better start.
        allowed = max(self.tol, _USABLE) if (near.actions == actions).all() else self.tol
        return torus if torus.error < allowed or _is_cut_short(torus) else None

    def _continued(self, actions: np.ndarray, tol: float) -> SwingingTorus:
        """From the whole amplitude, or else outwards from a smaller one."""
        # The steps are fractions of the amplitude. After each success, go for the whole again.
        inner, reached, goal, first_loss = None, 0.0, 1.0, ""
        rough = self._rough_tol(actions)
        for _ in range(_MOST_STAGES):
            is_whole = goal == 1
            torus, loss = self._attempt(actions * goal**2, inner, tol if is_whole else rough)
            first_loss = first_loss or loss
            if is_whole and (torus.error < max(tol, _USABLE) or _is_cut_short(torus)):
                return torus
            effort.require_not_cut_short()
            if is_whole and torus.error < rough:
                break  # a better start would not help: the grid or a resonance is at fault
            if not is_whole and torus.error < 10 * rough:
                inner, reached, goal = torus, goal, 1.0
            else:
                goal = (reached + goal) / 2
        last_known = torus if torus.error < _TUNES_KNOWN else inner
        raise self._no_torus(actions, last_known, reached, first_loss)

    def rough(self, actions: np.ndarray) -> Torus:
        """A cheap estimate, good enough to tell where in phase space the torus lies."""
        scales = error_scales(actions, self.noise)
        start = self._start(actions, None).with_tracked_swing(self.orbit_map, scales)
        torus, ahead = refined(start, self.orbit_map, scales, _ROUGH / 10, most_steps=6)
        return ((ahead or torus) if torus.error < 1 else start).plain(scales, _ROUGH / 100)

    def synchrotron_torus(self, jzeta: float) -> SwingingTorus:
        """Roughly, with no betatron motion. It is cheap, and an error outside the RF bucket."""
        actions = np.array([0, 0, jzeta])
        return self._continued(actions, self._rough_tol(actions))

    def _rough_tol(self, actions: np.ndarray) -> float:
        """A slow motion changes so little in a turn that any curve has a small error."""
        return _ROUGH * (1 if actions[:2].any() else min(1, 20 * np.pi * abs(self.tunes[2])))

    def _start(self, actions: np.ndarray, near: SwingingTorus | None) -> SwingingTorus:
        # A mode can be weaker than what the others drive in it, so those are solved first.
        first = np.where(actions > _WEAK * actions.max(), actions, 0)
        if first[2] and (first == actions).all():  # the chromatic swing follows from that mode
            first[:2] = 0
        if near is None and actions[:2].any() and not first[:2].any():
            near = self.synchrotron_torus(actions[2])
        elif near is None and (first != actions).any():
            base, _ = self._attempt(first, None, _ROUGH / 100)
            near = base if base.error < 10 * _ROUGH else None
        if near is None:
            near = SwingingTorus(np.zeros(3), self.tunes, np.zeros((3, 1, 1, 1), dtype=complex))
        start = _rescaled(_joined(near, actions), actions, self.tunes)
        if self.drift.any():
            centre = near.harmonics[:, 0, 0, 0] + self.drift @ (2 * (actions - near.actions))
            start.harmonics[:, 0, 0, 0] = centre
        return start

    def _attempt(
        self, actions: np.ndarray, near: SwingingTorus | None, tol: float
    ) -> tuple[SwingingTorus, str]:
        """The best torus from one start, and the message of a loss if there was one."""
        start = self._start(actions, near)
        try:
            swung = start.with_tracked_swing(self.orbit_map, error_scales(actions, self.noise))
            return self._grow(swung, tol), ""
        except ParticleLostError as error:
            return replace(start, error=np.inf), str(error)

    def _grow(self, start: SwingingTorus, tol: float) -> SwingingTorus:
        if not _is_allowed(start.harmonics.shape[1:], start.swing) and start.swing:
            swing = np.abs(start.swing.values(start.harmonics.shape[-1])).max()
            raise TorusError(
                f"Chromaticity swings the betatron phase by {swing:.0f} rad over a "
                "synchrotron period, which takes too many harmonics. Lower jzeta or the "
                "chromaticity, or treat the momentum as fixed, with delta0."
            )
        best = BestSoFar(replace(start, error=np.inf), _GAIN)
        for torus, left_out, grid_limits in effort.while_affordable(
            self._on_finer_grids(start, tol)
        ):
            best.add(torus, torus.error)
            # The margins are for what lies between the samples.
            is_done = torus.error < 0.85 * tol and left_out < tol / 4
            if is_done or not grid_limits or best.idle >= _PATIENCE or not torus.error < _SHAPELESS:
                break
        return best.result

    def _on_finer_grids(
        self, torus: SwingingTorus, tol: float
    ) -> Iterator[tuple[SwingingTorus, float, bool]]:
        """Each grid's torus, what the grid leaves out, and whether that limits the error."""
        scales, shape = error_scales(torus.actions, self.noise), torus.harmonics.shape[1:]
        while _is_allowed(shape, torus.swing):
            torus = replace(torus, harmonics=fourier.resized(torus.harmonics, shape))
            found, ahead = refined(torus, self.orbit_map, scales, tol / _MARGIN)
            torus = ahead or found
            tails = fourier.truncation_errors(torus.harmonics / scales[:, None, None, None])
            grid_limits = ahead is not None or found.error <= _NOT_THE_GRID * tails.max()
            yield replace(found, error=max(found.error, 2 * tails.max())), tails.max(), grid_limits
            shape = fourier.grown(shape, torus.excited & fourier.coarsest(tails), _GROWTH)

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
            if not actions[:2].any():
                cause = f"it lies outside the RF bucket, or past the dynamic aperture.{inside}"
                cause += named_if_near(resonance) if resonance.m[2] else ""
                cause += " Lower jzeta, or raise the RF voltage."
        return TorusError(f"No invariant torus was found at (jx, jy, jzeta) = ({place}) m: {cause}")


def _is_allowed(shape: fourier.Shape, swing: Swing) -> bool:
    fits = prod(shape) <= _MOST_SAMPLES and max(shape) <= _MOST_SAMPLES_A_MODE
    return fits and prod(swing.spread(shape)) <= _MOST_SIDEBANDS


def _is_cut_short(torus: Torus) -> bool:
    """Whether only the limit on effort kept this from becoming a torus, as far as one can tell."""
    return effort.was_cut_short() and torus.error < _ROUGH


def _joined(near: SwingingTorus, actions: np.ndarray) -> SwingingTorus:
    """`near`, with linear motion in the modes that only `actions` excites."""
    joining = np.where(near.excited, 0, actions)
    first_size = 7 if actions.all() else 9
    shape = tuple(np.where(joining > 0, first_size, near.harmonics.shape[1:]))
    parts = near.harmonics, Torus.linear(joining, near.tunes).harmonics
    harmonics = fourier.resized(parts[0], shape) + fourier.resized(parts[1], shape)
    return replace(near, actions=near.actions + joining, harmonics=harmonics)


def _rescaled(near: SwingingTorus, actions: np.ndarray, linear_tunes: np.ndarray) -> SwingingTorus:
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
    return SwingingTorus(actions, tunes, harmonics, swing=Swing(ratios[2] * near.swing.harmonics))
