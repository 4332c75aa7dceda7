"""Solving F(K(φ)) = K(φ + μ) on one grid: chord steps, with Anderson's acceleration.

A step divides each harmonic of the error by exp(i m·μ) − exp(iμ_j). Combining the last steps
does what a Newton-Krylov method does, at one turn of tracking a step and with no Jacobian.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import fourier
from ..errors import ParticleLostError
from .torus import Torus, actions_of, own_harmonic

OrbitMap = Callable[[np.ndarray], np.ndarray]
_MEMORY = 16
_MOST_STEPS = 60


def refined(start: Torus, orbit_map: OrbitMap, scales: np.ndarray, target: float) -> Torus:
    """The best torus on the grid of `start`, with its error at the samples."""
    shape, per_mode = start.harmonics.shape, scales[:, None, None, None]
    states: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    torus, best, idle_steps = start, replace(start, error=np.inf), 0
    for count in range(_MOST_STEPS):
        values = fourier.synthesize(torus.harmonics)
        try:
            images = orbit_map(values.reshape(3, -1)).reshape(shape)
        except ParticleLostError:
            if count == 0:
                raise
            break
        torus, stepped = _chord_step(torus, values, images, scales)
        idle_steps = 0 if torus.error < 0.8 * best.error else idle_steps + 1
        if torus.error < best.error:
            best = torus
        # Past the grid's own truncation error, further steps gain nothing.
        truncation = fourier.truncation_errors(best.harmonics / per_mode).max()
        enough = max(target, min(truncation / 10, 1e-4))
        patience = 2 if best.error < 1e-9 else 8
        if best.error < enough or idle_steps >= patience or not torus.error < 3:
            break
        states.append((torus.harmonics / per_mode).ravel().view(float))
        steps.append((stepped / per_mode).ravel().view(float) - states[-1])
        del states[:-_MEMORY], steps[:-_MEMORY]
        harmonics = _extrapolated(states, steps).view(complex).reshape(shape) * per_mode
        torus = replace(torus, harmonics=harmonics)
    return best


def with_chromatic_phases(torus: Torus, orbit_map: OrbitMap) -> Torus:
    """Add the swing of the betatron phases over a synchrotron period. It can be many radians."""
    if not (torus.excited[2] and torus.excited[:2].any()):
        return torus
    shape = torus.harmonics.shape[1:]
    values = fourier.synthesize(torus.harmonics)
    images = orbit_map(values.reshape(3, -1)).reshape(values.shape)
    ahead = fourier.shifted(torus.harmonics, 2 * np.pi * torus.tunes)
    slips = np.angle((images * ahead.conj()).mean(axis=(1, 2), keepdims=True))
    gaps = fourier.phase_factors((1, 1, shape[2]), 2 * np.pi * torus.tunes) - 1
    swings = fourier.synthesize(fourier.analyze(slips) * fourier.safe_inverse(gaps)).real
    swings[2] = swings[~torus.excited] = 0
    # exp(i·swing) has about as many harmonics as the swing has radians.
    finer = (*shape[:2], max(shape[2], fourier.next_size(3 * np.abs(swings).max() + 7)))
    swings = fourier.values_on(fourier.analyze(swings), (1, 1, finer[2])).real
    return replace(torus, harmonics=fourier.analyze(torus.on_grid(finer) * np.exp(1j * swings)))


def _chromatic_frames(torus: Torus) -> np.ndarray:
    """The harmonics of each betatron phase's swing θ(φ_zeta). In its frame a turn is uniform."""
    swings = np.zeros((3, 1, 1, torus.harmonics.shape[3]))
    if torus.excited[2]:
        for mode in np.flatnonzero(torus.excited[:2]):
            own = torus.harmonics[own_harmonic(mode)[:3]]
            phase = np.unwrap(np.angle(fourier.synthesize(own[None, None])))
            swings[mode] = phase - phase.mean()
    return fourier.analyze(swings)


def _chord_step(
    torus: Torus, values: np.ndarray, images: np.ndarray, scales: np.ndarray
) -> tuple[Torus, np.ndarray]:
    """The torus with the tunes and the error that `images` show, and the next harmonics."""
    swings = _chromatic_frames(torus)
    frames = np.exp(1j * fourier.synthesize(swings).real)
    framed = fourier.analyze(values / frames)
    amplitudes = np.sqrt(2 * torus.actions)

    def defect_at(tunes: np.ndarray) -> np.ndarray:
        advance = 2 * np.pi * tunes
        defect = images - fourier.shifted(torus.harmonics, advance)
        return defect * np.exp(-1j * fourier.shifted(swings, advance).real)

    tunes = torus.tunes.copy()
    # Under rounding, a mode with next to no amplitude cannot show its tune.
    visible = np.flatnonzero(amplitudes > 1e-7 * scales)
    for _ in range(3):
        defect = fourier.analyze(defect_at(tunes))
        for mode in visible:
            ahead = framed[own_harmonic(mode)] * np.exp(2j * np.pi * tunes[mode])
            tunes[mode] += np.angle(1 + defect[own_harmonic(mode)] / ahead) / (2 * np.pi)

    defect = defect_at(tunes)
    error = (np.abs(defect).max(axis=fourier.GRID_AXES) / scales).max()
    factors = fourier.phase_factors(values.shape[1:], 2 * np.pi * tunes)
    gaps = factors - np.exp(2j * np.pi * tunes)[:, None, None, None]
    correction = fourier.analyze(defect) * fourier.safe_inverse(gaps, 1e-8)

    # The equation leaves each mode's own harmonic free. It sets the action and the angle's origin.
    for mode in np.flatnonzero(torus.excited):
        correction[own_harmonic(mode)] = 0
    missing = torus.actions - actions_of(framed + correction)
    for mode in np.flatnonzero(torus.excited):
        own = framed[own_harmonic(mode)]
        wanted = amplitudes[mode]
        if mode in visible:
            wanted = np.sqrt(max(abs(own) ** 2 + 2 * missing[mode], torus.actions[mode] / 2))
        correction[own_harmonic(mode)] = wanted - own
        error = max(error, abs(wanted - own) / scales[mode])
    stepped = fourier.analyze(values + frames * fourier.synthesize(correction))
    return replace(torus, tunes=tunes, error=float(error)), stepped


def _extrapolated(states: list[np.ndarray], steps: list[np.ndarray]) -> np.ndarray:
    """One step on from the mixture of the last states whose step is the shortest."""
    if len(states) == 1:
        return states[0] + steps[0]
    step_changes, state_changes = np.diff(steps, axis=0), np.diff(states, axis=0)
    lengths = np.linalg.norm(step_changes, axis=1) + 1e-300
    weights = np.linalg.lstsq(step_changes.T / lengths, steps[-1], rcond=1e-10)[0] / lengths
    return states[-1] + steps[-1] - weights @ (state_changes + step_changes)
