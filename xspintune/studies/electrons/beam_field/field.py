"""The field of spins on a grid of tori over the beam, and the formula's integrals on each torus."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ....numerics import rotations
from ..turn_model.photon_kicks import MOMENT_STARTS, features
from ..turn_model.tracked_model import TurnModel
from .basis import BeamBasis
from .diffusion import Diffusion, SpinFrame, moment_blocks
from .equation import Beam, SpinEquation
from .integrals import Integrals
from .tori import tori_of

_MOST_PASSES = 8
_Pass = tuple[SpinEquation, np.ndarray, np.ndarray, float]


def beam_on(model: TurnModel, basis: BeamBasis, frame: SpinFrame) -> Beam:
    tori, constants, synchrotron = (
        tori_of(model, basis),
        model.constants,
        basis.planes[2],
    )
    # The density falls with the synchrotron Hamiltonian, whose slope in the action is the tune.
    lags = np.zeros(len(synchrotron.actions))
    if constants.emittances[2]:
        lags = 1 - basis.on_tori(tori.advances[2])[0, 0] / (2 * np.pi * constants.tunes[2])
    crowding = cumulative_trapezoid(np.append(0, lags), np.append(0, synchrotron.actions))
    crowding -= np.log(synchrotron.weights @ np.exp(crowding))
    both = np.repeat(
        [crowding, lags * np.sqrt(2 * synchrotron.actions)], len(synchrotron.harmonics), axis=1
    )
    return Beam(model, basis, tori, Diffusion(model, basis, tori, frame), *both)


class BeamField:
    """The field to a relative error of `rtol` in its gradient.

    Attributes
    ----------
    equation, drive, coefficients : the last linear equation, its drive, and its solution.
    diffusion_per_loss : for each mode, the diffusion from the power that ζ loses through it.
    error : the relative error that the iterations have left.
    on_tori (tori, 4), mean : the `Integrals`.
    features : the mean over the beam of each term of the moments, times each feature.
    unresolved : for each mode, the part of the diffusion that lies in finer detail than the grid.
    """

    def __init__(self, beam: Beam, frame: SpinFrame, rtol: float) -> None:
        self.beam, self.frame = beam, frame
        constants, basis = beam.model.constants, beam.basis
        self.centre = frame.stays @ rotations.normalized(constants.rotation)
        self.equation, self.drive, self.coefficients, self.error = self._solved(rtol)

        # A tilt ζ is an angle 2ζ, and the diffusion counts in units of the spin flips.
        self.diffusion_per_loss = (
            4 * beam.diffusion.photon_shares / (constants.rate * constants.period)
        )
        losses = self.equation.beyond.real * np.abs(self.coefficients) ** 2
        self.unresolved = self.diffusion_per_loss * losses.sum(axis=(1, 2, 3))
        density = np.exp(beam.crowding)
        integrands, self.features = self._integrands(basis.weights * density)
        integrands *= density
        integrands[3] += self.unresolved.sum()
        self.on_tori = basis.on_tori(integrands).reshape(4, -1).T
        self.mean = Integrals(*np.tensordot(integrands, basis.weights, axes=3).tolist())

    def shares(self) -> np.ndarray:
        """The share (3, ...) of the diffusion from each polynomial, through the photons' kicks in
        each mode. It leaves out how they interfere."""
        parts = (self.diffusion_per_loss * self.equation.losses(self.coefficients).T).T
        return parts / (parts.sum() + 1e-300)

    def _solved(self, rtol: float) -> _Pass:
        """The turn is not linear in ζ, so each pass takes it about the field of the pass before.

        Fields that depolarize slowly have small tilts, and need only one.
        """
        model, starts = self.beam.model, self.beam.tori.earlier
        turn = model.polynomials[0].at(model.maps[:, 6:], starts.reshape(6, -1))
        turn = rotations.normalized(turn).reshape(4, *starts.shape[1:])
        stays, flips = (np.tensordot(e, turn, axes=1) for e in (self.frame.stays, self.frame.flips))
        # The phase can pass π within the beam, so its linear part is kept out of `angle`.
        linear = np.tensordot(self.frame.n0 @ model.constants.turn[6:], starts, axes=1)
        linear -= 2 * np.angle(self.centre)

        def drive_at(tilts: np.ndarray, phase: np.ndarray) -> np.ndarray:
            turned = (stays.conj() * tilts - flips.conj()) / (stays + flips * tilts)
            return turned - np.exp(1j * phase) * tilts

        tilts, passes = np.zeros(1), list[_Pass]()
        while len(passes) < _MOST_PASSES:
            phase = linear - 2 * np.angle((stays + flips * tilts) * np.exp(0.5j * linear))
            equation, drive = SpinEquation(self.beam, phase), drive_at(tilts, phase)
            u, error = equation.solved(drive, rtol)
            tilts = equation.earlier_tilts(u)
            nonlinearity = equation.relative_change(u, drive_at(tilts, phase) - drive)
            if passes and not error + nonlinearity < passes[-1][-1]:
                break
            passes.append((equation, drive, u, error + nonlinearity))
            if not nonlinearity > rtol:
                break
        return passes[-1]

    def _integrands(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, tori = self.beam.model, self.beam.tori
        tilts = self.equation.tilts(self.equation.at_start(self.coefficients)).reshape(7, -1)
        slopes = np.einsum("is,sij->sj", tilts[1:], tori.to_planes.reshape(-1, 6, 6))
        integrands, sums = np.empty((4, len(slopes))), np.zeros(model.moments.shape)
        for part, terms in moment_blocks(model, tori):
            factors = features(*self.frame.n_and_gradient(tilts[0, part], slopes[part]))
            products = factors * (terms @ model.moments)
            integrands[:, part] = np.add.reduceat(products, MOMENT_STARTS, axis=1).T
            sums += terms.T * weights.ravel()[part] @ factors
        return integrands.reshape(4, *weights.shape), sums
