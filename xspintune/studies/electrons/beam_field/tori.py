"""Actions and angles for the whole beam of a `TurnModel`.

The coordinates are polynomials over the beam, in which a turn nearly just advances the angles. They
need not be exact, since what a turn does besides is kept as the defect. So an orbital resonance is
simply left in the defect, where damping smears it out.
"""

from typing import NamedTuple

import numpy as np

from ....errors import TorusError
from ....numerics.fourier import safe_inverse
from ..turn_model.tracked_model import TurnModel, damping_of
from .basis import BeamBasis
from .bucket import synchrotron_tori

_NO_AMPLITUDE = 1e-3  # stands in for that of a mode without emittance, in the model's variables
_MOST_STEPS = 6
_SETTLED = 2e-3  # a step in sigmas; the spins feel only the square of what is left
_LARGEST_STEP = 0.5  # of the amplitude, beyond which a step is no longer linear
_LARGEST_DEFECT = 0.3  # in sigmas a turn


class BeyondTheToriError(TorusError):
    """`actions` has the innermost torus that does not exist, in emittances."""

    def __init__(self, actions: np.ndarray) -> None:
        place = ", ".join(f"{action:.3g}" for action in actions)
        super().__init__(
            f"There is no torus at (jx, jy, jzeta) = ({place}) emittances. It may lie outside the "
            "RF bucket or the dynamic aperture, or on a strong orbital resonance."
        )
        self.actions = actions


class BeamTori(NamedTuple):
    """All at the samples of a `BeamBasis`.

    `variables` and `earlier` (6, ...) are the model's, there and one turn before.
    `to_planes` (..., 6, 6) turns a step in them into steps along r and r·φ of each plane.
    `defect` (6, ...) is such a step: from where the angles advance to, to where the turn ends.
    `advances` (3, ...) are in radians a turn, and `back` undoes them on the harmonics.
    `distortion` has for each mode the mean action that the defect drives, in emittances.
    """

    variables: np.ndarray
    earlier: np.ndarray
    to_planes: np.ndarray
    defect: np.ndarray
    advances: np.ndarray
    back: np.ndarray
    distortion: np.ndarray


def sigmas_of(model: TurnModel) -> np.ndarray:
    emittances = model.constants.emittances
    return np.where(emittances > 0, np.sqrt(emittances), _NO_AMPLITUDE)


def softening(basis: BeamBasis, model: TurnModel, gaps: np.ndarray) -> np.ndarray:
    """How far from zero to keep the `gaps` of each harmonic, so that 1/gap is smooth over the beam.

    That is their damping width, and more where they pass zero between one torus and the next.
    """
    rates = zip(damping_of(model.constants), basis.harmonics, strict=True)
    width = sum(rate * (np.abs(m) + 1) for rate, m in rates)
    return width + np.maximum(basis.steps(gaps) - np.abs(gaps) / 3, 0)


def tori_of(model: TurnModel, basis: BeamBasis) -> BeamTori:
    radii = [s * np.sqrt(2 * j) for s, j in zip(sigmas_of(model), basis.actions, strict=True)]
    amplitudes, waves = (np.array(np.broadcast_arrays(*each)) for each in (radii, basis.waves))
    advances = np.multiply.outer(2 * np.pi * model.constants.tunes, np.ones(basis.shape))
    with np.errstate(all="ignore"):  # a diverging iteration ends in an error below
        modes, advances, inverse_gaps = _normalized(model, basis, amplitudes * waves, advances)
        coefficients, back = basis.fitted(modes), _ahead(basis, advances).conj()
        stack = _variables(np.array([basis.with_gradient(each) for each in coefficients]))
        earlier = _variables(basis.synthesize(basis.harmonics_of(coefficients) * back))
        misses = _turned(model, earlier) - stack[:, 0]
        _require_tori(basis, misses, model.constants.emittances > 0)
    to_planes = np.linalg.inv(np.moveaxis(stack[:, 1:], (0, 1), (-2, -1)))
    defect = np.einsum("...ij,j...->i...", to_planes, misses)
    shifts = basis.synthesize(basis.analyze(_modes(misses)) * inverse_gaps)
    distortion = np.tensordot(np.abs(shifts) ** 2, basis.weights, axes=3) / (
        2 * sigmas_of(model) ** 2
    )
    return BeamTori(stack[:, 0], earlier, to_planes, defect, advances, back, distortion)


def _normalized(
    model: TurnModel, basis: BeamBasis, modes: np.ndarray, advances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chord steps on each torus. The results are the modes, their advances, and 1/gap."""
    constants, amplitudes = model.constants, np.abs(modes)
    waves, sizes = modes / amplitudes, np.maximum(amplitudes, 1)
    moving = slice(3 if constants.tunes[2] else 2)
    if constants.emittances[2]:
        plane = basis.planes[2]
        tori, advance = synchrotron_tori(model, plane.actions, len(plane.harmonics))
        modes[2], advances[2] = tori.ravel(), advance.repeat(len(plane.harmonics))
    swing, later = _chromatic_swing(model, basis, modes, advances)
    modes, carrier = modes * swing, (waves * later).conj()
    numbers = np.array(np.broadcast_arrays(*basis.harmonics))
    is_own = (numbers == np.eye(3)[..., None, None, None]).all(axis=1)
    areas = (constants.scales / constants.scales[:, None]) ** 2
    n_angles = np.prod([len(each.harmonics) for each in basis.planes])

    for _ in range(_MOST_STEPS):
        harmonics, images = basis.analyze(modes), _modes(_turned(model, _variables(modes)))
        ahead = _ahead(basis, advances)
        expected = basis.synthesize(harmonics * ahead)
        slips = basis.on_tori(images * carrier) / basis.on_tori(expected * carrier)
        advances[moving] += basis.spread(np.angle(slips))[moving]
        ahead = _ahead(basis, advances)
        defects = basis.analyze((images - basis.synthesize(harmonics * ahead)) * later.conj())
        gaps = ahead - np.exp(1j * advances)
        floor = softening(basis, model, gaps) + np.abs(defects) / (2 * _LARGEST_STEP * sizes)
        steps = np.where(is_own, 0, defects * safe_inverse(gaps, floor))
        # Each action is the area that the torus encloses in all three planes.
        power = np.tensordot(areas, np.abs(harmonics) ** 2, axes=1)
        enclosed = n_angles * basis.spread(basis.on_tori(numbers * power))
        steps += (
            is_own * np.clip((amplitudes**2 - enclosed) / 2 / amplitudes**2, -0.2, 0.2) * amplitudes
        )
        steps[moving.stop :] = 0
        modes = modes + basis.synthesize(steps) * swing
        # Outer tori count for less, but not by their whole weight, since they drive the sidebands.
        power = n_angles * basis.on_tori((np.abs(steps / sizes) ** 2).sum(axis=0))
        if not (power * np.sqrt(basis.on_tori(basis.weights) * n_angles)).max() > _SETTLED**2:
            break
    inverse_gaps = np.where(is_own, 0, safe_inverse(gaps, softening(basis, model, 0 * gaps)))
    inverse_gaps[moving.stop :] = 0
    return modes, advances, inverse_gaps


def _chromatic_swing(
    model: TurnModel, basis: BeamBasis, modes: np.ndarray, advances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factors by which δ swings the betatron phases, now and a turn later.

    They can be too large for chord steps to follow.
    """
    ratios = _modes(_turned(model, _variables(modes))) / modes / np.exp(1j * advances)
    of_delta = basis.analyze(ratios) * ((basis.harmonics[0] == 0) & (basis.harmonics[1] == 0))
    slips = basis.analyze(np.angle(basis.synthesize(of_delta)))
    slips *= basis.harmonics[2] != 0
    slips[2] = 0
    ahead = _ahead(basis, advances)
    slips *= safe_inverse(ahead - 1, softening(basis, model, ahead))
    now, later = (np.exp(1j * basis.synthesize(slips * each).real) for each in (1, ahead))
    return now, later


def _require_tori(basis: BeamBasis, misses: np.ndarray, excited: np.ndarray) -> None:
    failed = ~(basis.on_tori((misses**2).sum(axis=0)) < _LARGEST_DEFECT**2)
    if failed.any():
        actions = np.array(np.meshgrid(*(each.actions for each in basis.planes), indexing="ij"))
        outside = actions[:, failed] * excited[:, None]
        raise BeyondTheToriError(outside[:, np.argmin(outside.sum(axis=0))])


def _ahead(basis: BeamBasis, advances: np.ndarray) -> np.ndarray:
    return np.exp(1j * sum(m * each for m, each in zip(basis.harmonics, advances, strict=True)))


def _turned(model: TurnModel, variables: np.ndarray) -> np.ndarray:
    ends = model.polynomials[0].at(model.maps[:, :6], variables.reshape(6, -1))
    return ends.reshape(variables.shape)


def _modes(variables: np.ndarray) -> np.ndarray:
    return variables[0::2] - 1j * variables[1::2]


def _variables(modes: np.ndarray) -> np.ndarray:
    return np.stack([modes.real, -modes.imag], axis=1).reshape(6, *modes.shape[1:])
