"""Solving F(K(φ)) = K(φ + μ) on one grid: chord steps, with Anderson's acceleration.

A step takes the error in the frame of the torus's tangents, and divides each of its harmonics by
exp(i m·μ) − exp(iμ_j). Combining the last steps does what a Newton-Krylov method does, at one
turn of tracking a step and with no Jacobian.
"""

from dataclasses import replace

import numpy as np

from ..errors import ParticleLostError
from ..numerics import fourier
from .torus import OrbitMap, Torus, actions_of, own_harmonic

_MEMORY = 24
_SPOT_CHECKS = 20


def refined(
    start: Torus, orbit_map: OrbitMap, scales: np.ndarray, target: float, most_steps: int = 60
) -> tuple[Torus, Torus | None]:
    """The best torus on the grid of `start`, with its error at the samples.

    If it is the grid that ends the steps, also the next iterate, to go on from on a finer one.
    """
    shape, per_mode = start.harmonics.shape, scales[:, None, None, None]
    states: list[np.ndarray] = []
    steps: list[np.ndarray] = []
    torus, best, idle_steps = start, replace(start, error=np.inf), 0
    milestone = np.inf
    for count in range(most_steps):
        values = fourier.synthesize(torus.harmonics)
        try:
            images = orbit_map(values.reshape(3, -1)).reshape(shape)
        except ParticleLostError:
            if count == 0:
                raise
            break
        torus, stepped = _chord_step(torus, values, images, scales)
        contraction = min(1.0, torus.error / best.error) if count else 1.0
        # The shear makes the first steps overshoot, so progress counts from after them.
        if count < 3 or torus.error < 0.8 * milestone:
            milestone, idle_steps = torus.error, 0
        else:
            idle_steps += 1
        if torus.error < best.error:
            best = torus
        patience = 2 if best.error < 1e-9 else 8
        if best.error < target or idle_steps >= patience or not torus.error < 3:
            break
        # So close to the target, a short last step needs no turn of tracking to confirm it.
        is_short = np.abs((stepped - torus.harmonics) / per_mode).sum() < 300 * target
        if is_short and torus.error < 25 * target:
            return replace(torus, harmonics=stepped), None
        # A little further from it, some points off the grid confirm it for less than the grid.
        if torus.error < 100 * target and values[0].size > 4 * _SPOT_CHECKS and count < 2:
            checked = _spot_checked(replace(torus, harmonics=stepped), orbit_map, scales)
            if checked.error < 10 * target:
                return checked, None
        # Past the grid's own truncation error, further steps gain nothing.
        truncation = min(
            fourier.truncation_errors(h / per_mode).max() for h in (torus.harmonics, stepped)
        )
        if (
            torus is best
            and truncation > 5 * target
            and torus.error * contraction < min(truncation / 3, 1e-3)
        ):
            # The step is not yet confirmed, and near a resonance it can be far too long.
            is_safe = np.abs((stepped - torus.harmonics) / per_mode).max() < 3 * torus.error
            return best, replace(torus, harmonics=stepped) if is_safe else best
        states.append((torus.harmonics / per_mode).ravel().view(float))
        steps.append((stepped / per_mode).ravel().view(float) - states[-1])
        del states[:-_MEMORY], steps[:-_MEMORY]
        harmonics = _extrapolated(states, steps).view(complex).reshape(shape) * per_mode
        torus = replace(torus, harmonics=harmonics)
    return best, None


def _spot_checked(torus: Torus, orbit_map: OrbitMap, scales: np.ndarray) -> Torus:
    angles = fourier.off_grid_angles(_SPOT_CHECKS)
    misses = orbit_map(torus.at(angles)) - torus.at(angles + 2 * np.pi * torus.tunes[:, None])
    # Twice, since the largest miss lies between the points.
    return replace(torus, error=float(2 * (np.abs(misses) / scales[:, None]).max()))


def _frames(torus: Torus, modes: np.ndarray, advance: np.ndarray) -> np.ndarray:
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
        tangents = np.moveaxis(fourier.shifted(np.array(slopes), advance), (0, 1), (-2, -1)).copy()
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


def _phase(harmonics: np.ndarray, mode: int | np.integer) -> float:
    """The mean phase of a mode's own harmonic. Keeping it at zero fixes the origin of its angle."""
    if mode == 2:
        return float(np.angle(harmonics[own_harmonic(mode)]))
    swinging = fourier.synthesize(harmonics[own_harmonic(mode)[:3]][None, None])
    return float(np.angle(np.exp(1j * np.unwrap(np.angle(swinging)).mean())))


def _chord_step(
    torus: Torus, values: np.ndarray, images: np.ndarray, scales: np.ndarray
) -> tuple[Torus, np.ndarray]:
    """The torus with the tunes and the error that `images` show, and the next harmonics."""
    amplitudes = np.sqrt(2 * torus.actions)
    # Under rounding, a mode with next to no amplitude shows neither its tune nor its tangent.
    visible = np.flatnonzero(amplitudes > 1e-6 * scales)
    tunes = torus.tunes.copy()
    for _ in range(4):
        advance = 2 * np.pi * tunes
        defect = images - fourier.shifted(torus.harmonics, advance)
        into_frame = np.linalg.inv(_frames(torus, visible, advance))
        framed = fourier.analyze(_pointwise(into_frame, defect))
        slips = [
            framed[own_harmonic(k)] / amplitudes[k] * np.exp(-1j * advance[k]) for k in visible
        ]
        changes = np.angle(1 + np.array(slips))
        tunes[visible] += changes / (2 * np.pi)
        if (
            np.abs(changes).max(initial=0)
            < 1e-2 * np.abs(defect / scales[:, None, None, None]).max()
        ):
            break
    defect = images - fourier.shifted(torus.harmonics, 2 * np.pi * tunes)
    error = (np.abs(defect).max(axis=fourier.GRID_AXES) / scales).max()

    factors = fourier.phase_factors(values.shape[1:], 2 * np.pi * tunes)
    gaps = factors - np.exp(2j * np.pi * tunes)[:, None, None, None]
    # The highest harmonics hold mostly aliasing, which small gaps must not blow up.
    nearness_to_edge = sum(
        (m / max(m.max(), 1)) ** 8 for m in fourier.harmonic_numbers(factors.shape)
    )
    inverse_gaps = fourier.safe_inverse(gaps, 1e-8 + 0.1 * nearness_to_edge)
    correction = fourier.analyze(_pointwise(into_frame, defect)) * inverse_gaps
    # The equation leaves each mode's own harmonic free. It sets the action and the angle's origin.
    present = np.sqrt(2 * np.abs(actions_of(torus.harmonics)))
    for mode in np.flatnonzero(torus.excited):
        change = amplitudes[mode] - torus.harmonics[own_harmonic(mode)]
        if mode in visible:
            turn = amplitudes[mode] * _phase(torus.harmonics, mode)
            change = amplitudes[mode] - present[mode] - 1j * turn
        correction[own_harmonic(mode)] = change
        error = max(error, abs(change) / scales[mode])
    step = _pointwise(_frames(torus, visible, np.zeros(3)), fourier.synthesize(correction))
    return replace(torus, tunes=tunes, error=float(error)), fourier.analyze(values + step)


def _extrapolated(states: list[np.ndarray], steps: list[np.ndarray]) -> np.ndarray:
    """One step on from the mixture of the last states whose step is the shortest."""
    if len(states) == 1:
        return states[0] + steps[0]
    step_changes, state_changes = np.diff(steps, axis=0), np.diff(states, axis=0)
    lengths = np.linalg.norm(step_changes, axis=1) + 1e-300
    weights = np.linalg.lstsq(step_changes.T / lengths, steps[-1], rcond=1e-10)[0] / lengths
    return states[-1] + steps[-1] - weights @ (state_changes + step_changes)
