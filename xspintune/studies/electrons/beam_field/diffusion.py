"""What photons and damping do in one turn to a field of spins over the beam.

The field is ζ, which gives the spinor Ψ₀ + ζ·iσ₂Ψ₀* with Ψ₀ along n0. The photons' kicks have the
covariance that the model's moments give. Damping is the drift that keeps the beam in equilibrium
with them. Together they make a Fokker-Planck operator, which is applied in its weak form.
"""

from collections.abc import Iterator

import numpy as np

from ....numerics import rotations
from ..turn_model.photon_kicks import MOMENT_STARTS
from ..turn_model.tracked_model import TurnModel, damping_of
from .basis import BeamBasis
from .tori import BeamTori, sigmas_of

_SAMPLES_A_BLOCK = 2048  # so that the moments stay in the processor's cache


class SpinFrame:
    """A quaternion q takes Ψ₀ to (`stays`·q)·Ψ₀ − (`flips`·q)*·iσ₂Ψ₀*."""

    def __init__(self, n0: np.ndarray) -> None:
        up, matrices = rotations.spinor_along(n0), rotations.to_matrix(np.eye(4))
        down, self.n0 = rotations.partner(up), n0
        self.stays, self.flips = (np.einsum("i,ijq,j", up.conj(), matrices, e) for e in (up, down))
        self._across = rotations.direction(up + down) - 1j * rotations.direction(up + 1j * down)

    def n_and_gradient(self, tilts: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, ...]:
        """n (samples, 3) and its gradient (samples, 3, 6), from ζ and its `slopes` (samples, 6)."""
        tilts = tilts[:, None]
        norm = 1 + np.abs(tilts) ** 2
        n = ((2 - norm) * self.n0 + 2 * (tilts * self._across).real) / norm
        by_tilt = 2 * (self._across - tilts.conj() * (self.n0 + n)) / norm
        return n, (by_tilt[..., None] * slopes[:, None]).real


def moment_blocks(model: TurnModel, tori: BeamTori) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of the flattened samples, and the terms (samples, terms) of the moments there."""
    variables = tori.variables.reshape(6, -1)
    for first in range(0, variables.shape[1], _SAMPLES_A_BLOCK):
        part = slice(first, first + _SAMPLES_A_BLOCK)
        yield part, model.polynomials[1].terms(variables[:, part]).T


class Diffusion:
    """The covariances of the kicks in a turn, for the six steps in the planes and the spin's phase.

    If the beam is not the natural one, its damping still is. The photons' kicks are then scaled
    down to fit a smaller beam, and for a larger one other kicks are added that leave spins alone.

    Attributes
    ----------
    covariance (7, 7, ...), with_tilt (7, ...) : among those seven, and with the kick of ζ itself.
    photon_shares : for each mode, the photons' true excitation over the one that keeps its size.
    """

    def __init__(
        self, model: TurnModel, basis: BeamBasis, tori: BeamTori, frame: SpinFrame
    ) -> None:
        constants, to_planes = model.constants, tori.to_planes.reshape(-1, 6, 6)
        of_kicks = 2 * constants.rate * constants.period * model.moments[:, MOMENT_STARTS[-1] :]
        tilt = -frame.flips[1:].conj() / 2
        to_spin = np.array([frame.n0, tilt.real, tilt.imag])
        covariance = np.empty((9, 9, len(to_planes)))
        for part, terms in moment_blocks(model, tori):
            change = np.zeros((len(terms), 9, 9))
            change[:, :6, :6], change[:, 6:, 6:] = to_planes[part], to_spin
            block = change @ (terms @ of_kicks).reshape(-1, 9, 9) @ change.swapaxes(1, 2)
            covariance[..., part] = block.transpose(1, 2, 0)

        damping, steps = damping_of(constants), np.arange(6)
        excitation = covariance[steps[::2], steps[::2]] @ basis.weights.ravel()
        # In the bucket the excitation changes with the amplitude, and the density follows it.
        excitation[2] = constants.excitation[2] / sigmas_of(model)[2] ** 2
        self.photon_shares = np.abs(excitation) / (2 * damping)
        # A pair is scaled as its smaller member, or a tiny mode would feel the others' whole size.
        shares = np.maximum(self.photon_shares, 1)[[0, 0, 1, 1, 2, 2, 2, 2, 2]]
        covariance /= np.maximum.outer(shares, shares)[..., None]
        added = 2 * damping * np.maximum(1 - self.photon_shares, 0)
        covariance[steps, steps] += added.repeat(2)[:, None]
        self.covariance = covariance[:7, :7].reshape(7, 7, *basis.shape)
        self.with_tilt = (covariance[:7, 7] + 1j * covariance[:7, 8]).reshape(7, *basis.shape)
