"""Solving F(K(φ)) = K(φ + μ) on one grid: chord steps, with Anderson's acceleration.

A step takes the error in the frame of the torus's tangents, and divides each of its harmonics by
exp(i m·μ) − exp(iμ_j). Combining the last steps does what a Newton-Krylov method does, at one
turn of tracking a step and with no Jacobian.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from math import prod

import numpy as np

from ..errors import ParticleLostError
from ..numerics import effort, fourier
from ..numerics.stopping import BestSoFar
from .chromatic import SwingingTorus
from .torus import OrbitMap, actions_of, own_harmonic, own_phase, visible_modes

_MEMORY = 24  # steps that Anderson's method combines
_GAIN, _PATIENCE = 0.8, 8  # the shear between action and angle lets the error rise for some steps
_DIVERGED = 3  # an error, in amplitudes
# A step from an error and of a length below these many targets is not worth a turn to confirm.
_NEARLY_THERE, _SHORT_STEP = 25, 300
_COARSE = 5  # a grid that leaves out this many targets is left as soon as it limits the error
# The least gaps that are divided by. The highest harmonics hold mostly aliasing.
_LEAST_GAP, _LEAST_GAP_AT_EDGE = 1e-8, 0.1
_WORK_A_STEP, _WORK_A_SAMPLE = 2000, 10  # see `effort`


def refined(
    start: SwingingTorus,
    orbit_map: OrbitMap,
    scales: np.ndarray,
    target: float,
    most_steps: int = 60,
) -> tuple[SwingingTorus, SwingingTorus | None]:
    """The best torus on the grid of `start`, with its error at the samples.

    If it is the grid that ends the steps, also the next iterate, to go on from on a finer one.
    """
    best, per_mode = BestSoFar(replace(start, error=np.inf), _GAIN), scales[:, None, None, None]
    for torus, stepped in islice(
        effort.while_affordable(_iterates(start, orbit_map, scales)), most_steps
    ):
        next_error = torus.error**2 / best.error if best.error < np.inf else torus.error
        best.add(torus, torus.error)
        if best.error < target or best.idle >= _PATIENCE or not torus.error < _DIVERGED:
            break
        length = np.abs((stepped.harmonics - torus.harmonics) / per_mode).sum()
        if torus.error < _NEARLY_THERE * target and length < _SHORT_STEP * target:
            return stepped, None
        left_out = min(
            fourier.truncation_errors(t.harmonics / per_mode).max() for t in (torus, stepped)
        )
        if torus is best.result and left_out > max(_COARSE * target, 3 * next_error):
            return torus, stepped
    return best.result, None


def _iterates(
    torus: SwingingTorus, orbit_map: OrbitMap, scales: np.ndarray
) -> Iterator[tuple[SwingingTorus, SwingingTorus]]:
    """Each iterate with its error, and where a plain step from it leads. A later loss ends them."""
    shape, per_mode = torus.harmonics.shape, scales[:, None, None, None]
    states: deque[np.ndarray] = deque(maxlen=_MEMORY)
    steps: deque[np.ndarray] = deque(maxlen=_MEMORY)
    work = _WORK_A_STEP + _WORK_A_SAMPLE * prod(shape[1:]) + prod(torus.swing.spread(shape[1:]))
    while True:
        effort.spend(work)
        values = fourier.synthesize(torus.harmonics)
        try:
            images = orbit_map(values.reshape(3, -1)).reshape(shape)
        except ParticleLostError:
            if states:
                return
            raise
        torus, stepped = _chord_step(torus, values, images, scales)
        yield torus, replace(torus, harmonics=stepped)
        states.append((torus.harmonics / per_mode).ravel().view(float))
        steps.append((stepped / per_mode).ravel().view(float) - states[-1])
        harmonics = _extrapolated(states, steps).view(complex).reshape(shape) * per_mode
        torus = replace(torus, harmonics=harmonics)


def _frames(torus: SwingingTorus, modes: np.ndarray, advance: np.ndarray) -> np.ndarray:
    """At φ + `advance`, the vectors (*grid, 6, 6) along which a turn acts as on a linear torus.

    A turn takes the torus's tangents into themselves. Being symplectic, it does the same to their
    conjugate directions, up to a shear. The columns tend to the unit vectors at small amplitude.
    """
    shape = torus.harmonics.shape[1:]
    numbers = fourier.harmonic_numbers(shape)
    frames = np.zeros((*shape, 6, 3), dtype=complex)
    frames[..., 0::2, :], frames[..., 1::2, :] = np.eye(3), 1j * np.eye(3)
    if modes.size:
        slopes = [1j * numbers[k] * torus.harmonics / np.sqrt(2 * torus.actions[k]) for k in modes]
        moved = torus.swing.shifted(np.array(slopes), advance)
        if torus.swing and 2 in modes:  # along φ_zeta, the betatron angles θ move too
            rates = torus.swing.values(shape[2], advance[2], derivative=1)
            for row, mode in enumerate(modes[:-1]):
                moved[-1] += (
                    moved[row] * rates[mode] * np.sqrt(torus.actions[mode] / torus.actions[2])
                )
        tangents = np.moveaxis(moved, (0, 1), (-2, -1)).copy()
        pairs = tangents.view(float)
        conjugates = -1j * (np.linalg.inv(pairs @ pairs.mT) @ pairs).view(complex)
        frames -= (frames.conj() @ tangents.mT).imag @ conjugates
        for row, mode in enumerate(modes):
            angle = (fourier.grid_angles(shape)[mode] + advance[mode])[..., None]
            radial, along = conjugates[..., row, :], tangents[..., row, :]
            frames[..., 2 * mode, :] = np.cos(angle) * radial - np.sin(angle) * along
            frames[..., 2 * mode + 1, :] = np.sin(angle) * radial + np.cos(angle) * along
    return frames.view(float).mT


def _pointwise(matrices: np.ndarray, modes: np.ndarray) -> np.ndarray:
    pairs = np.moveaxis(modes, 0, -1).copy().view(float)
    return np.moveaxis((matrices @ pairs[..., None])[..., 0].view(complex), -1, 0)


def _least_gaps(torus: SwingingTorus) -> np.ndarray:
    """For each mode and each of its harmonics in φ."""
    shape = torus.harmonics.shape[1:]
    fine = torus.swing.spread(shape)
    mx, my, mzeta = fourier.harmonic_numbers(fine)
    own_x, own_y = np.eye(3)[:2, :, None, None, None]
    mx, my = mx - own_x, my - own_y
    rates = torus.swing.values(shape[2], derivative=1)
    edge = max(shape[2] // 2, 1) + np.abs(mx * rates[0] + my * rates[1]).max(axis=-1, keepdims=True)
    # Beside a mode's own harmonic, gaps and aliasing are as small as the synchrotron tune.
    slowness = np.where((mx == 0) & (my == 0), 2 * np.pi * abs(torus.tunes[2]), 1)
    in_zeta = np.minimum(slowness, _LEAST_GAP_AT_EDGE) * (mzeta / edge) ** fourier.EDGE_POWER
    return (
        _LEAST_GAP
        + in_zeta
        + fourier.rising_at_edges(fine, _LEAST_GAP_AT_EDGE * np.array([1, 1, 0]))
    )


def _chord_step(
    torus: SwingingTorus, values: np.ndarray, images: np.ndarray, scales: np.ndarray
) -> tuple[SwingingTorus, np.ndarray]:
    """The torus with the tunes and the error that `images` show, and the next harmonics."""
    amplitudes = np.sqrt(2 * torus.actions)
    visible = visible_modes(torus, scales)
    tunes, advance = torus.tunes.copy(), 2 * np.pi * torus.tunes
    into_frame = np.linalg.inv(_frames(torus, visible, advance))
    framed = fourier.analyze(_pointwise(into_frame, images - torus.ahead()))
    for mode in visible:
        slip = framed[own_harmonic(mode)] / amplitudes[mode] * np.exp(-1j * advance[mode])
        tunes[mode] += np.angle(1 + slip) / (2 * np.pi)
    defect = images - torus.swing.shifted(torus.harmonics, 2 * np.pi * tunes)
    error = (np.abs(defect).max(axis=fourier.GRID_AXES) / scales).max()

    factors = fourier.phase_factors(torus.swing.spread(values.shape[1:]), 2 * np.pi * tunes)
    gaps = factors - np.exp(2j * np.pi * tunes)[:, None, None, None]
    inverse_gaps = fourier.safe_inverse(gaps, _least_gaps(torus))
    correction = torus.swing.filtered(fourier.analyze(_pointwise(into_frame, defect)), inverse_gaps)
    # The equation leaves each mode's own harmonic free. It sets the action and the angle's origin.
    present = np.sqrt(2 * np.abs(actions_of(torus.harmonics)))
    for mode in np.flatnonzero(torus.excited):
        change = amplitudes[mode] - torus.harmonics[own_harmonic(mode)]
        if mode in visible:
            turn = amplitudes[mode] * own_phase(torus.harmonics, mode)
            change = amplitudes[mode] - present[mode] - 1j * turn
        correction[own_harmonic(mode)] = change
        error = max(error, abs(change) / scales[mode])
    step = _pointwise(_frames(torus, visible, np.zeros(3)), fourier.synthesize(correction))
    return replace(torus, tunes=tunes, error=float(error)), fourier.analyze(values + step)


def _extrapolated(states: Sequence[np.ndarray], steps: Sequence[np.ndarray]) -> np.ndarray:
    """One step on from the mixture of the last states whose step is the shortest."""
    if len(states) == 1:
        return states[0] + steps[0]
    step_changes, state_changes = np.diff(steps, axis=0), np.diff(states, axis=0)
    lengths = np.linalg.norm(step_changes, axis=1) + 1e-300
    weights = np.linalg.lstsq(step_changes.T / lengths, steps[-1], rcond=1e-10)[0] / lengths
    return states[-1] + steps[-1] - weights @ (state_changes + step_changes)
