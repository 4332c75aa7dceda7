"""The linear equation for the field that spins follow in a radiating beam.

A turn multiplies ζ by a phase and adds a drive. With ζ = exp(iχ)·u, the swing χ takes up all of
that phase but its mean over each torus, and u obeys

    (1 + P/2)·u = E·(1 − P/2)·u + drive.

E multiplies each harmonic by exp(i·d), where d is its distance from resonance on each torus. The
small P has the photons, the damping, and what the tori and the swing leave over. Without P this is
the equation of the n-axis. With it, u stays finite and smooth where d passes through zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ....numerics.fourier import safe_inverse
from ..turn_model.tracked_model import TurnModel, damping_of
from .basis import BeamBasis, along, along_modes
from .diffusion import Diffusion
from .tori import BeamTori, softening

_MOST_STEPS = 60
_LEAST_WIDTH = 1e-9  # for the constant, which nothing damps
_UNEVEN = 0.5  # if d varies by this share of its size, a harmonic's polynomials are solved together


class Beam(NamedTuple):
    """What the spins move in. `crowding` is the logarithm of its density over a Gaussian's, and
    `crowding_slope` the derivative of that by the synchrotron amplitude."""

    model: TurnModel
    basis: BeamBasis
    tori: BeamTori
    diffusion: Diffusion
    crowding: np.ndarray
    crowding_slope: np.ndarray


class SpinEquation:
    """For a turn that takes ζ to exp(i·`phase`)·ζ plus a drive, both given where the turn ends.

    The unknowns are the coefficients of u, times the root of the crowding.

    Attributes
    ----------
    factor, earlier_factor : ζ over the sum of the polynomials, at the samples and a turn before.
    turn : the factors exp(i·d) on the harmonics.
    jitter : the rate at which the kicks shake the phase of u, through the gradient of the swing.
    beyond (3, ...) : the rate at which each polynomial loses, in each mode, to those left out.
    """

    def __init__(self, beam: Beam, phase: np.ndarray) -> None:
        self.beam, (model, basis, tori, diffusion, crowding, slope) = beam, beam
        advance, gaps = basis.spread(basis.on_tori(phase)), 1 - tori.back
        swing = basis.analyze(phase - advance) * safe_inverse(gaps, softening(basis, model, gaps))
        swing = basis.coefficients_of(swing)
        now = basis.with_gradient(swing).real
        earlier = basis.synthesize(basis.harmonics_of(swing) * tori.back).real
        self.factor, self.earlier_factor = (
            np.exp(1j * e - crowding / 2) for e in (now[0], earlier)
        )
        self._slip = phase + earlier - now[0] - advance
        self._connection = np.concatenate([1j * now[1:], np.full((1, *basis.shape), 1j)])
        self._connection[4] -= slope / 2
        self.turn = np.exp(1j * advance) * tori.back

        phases = self._connection.imag
        shaking = np.einsum("i...,ij...,j...", phases, diffusion.covariance, phases)
        self._damping = damping = damping_of(model.constants)
        self.jitter = max((basis.weights * shaking).sum() / 2, 0)
        stiffness = np.ix_(*(np.diag(each.stiffness) for each in basis.planes))
        of_modes = list(map(np.multiply, damping, stiffness))
        self._widths = np.asarray(sum(of_modes) + self.jitter)
        self._mean_turn = basis.means(self.turn)
        self.beyond = self._beyond(advance)

        rates = np.ix_(*(each.rates for each in basis.planes))
        half = (sum(map(np.multiply, damping, rates)) + self.jitter + _LEAST_WIDTH) / 2
        self._gaps = 1 - half - basis.means(self.turn, of_eigenvectors=True) * (1 + half)
        self._blocks = self._uneven_blocks()
        # A mode without emittance has tiny coefficients, and counts by their gradient all the same.
        of_photons = sum(map(np.multiply, diffusion.photon_shares, of_modes))
        self._scales = np.sqrt(of_photons + self._widths + damping.min())

    def solved(self, drive: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
        """The coefficients, and their relative error."""
        basis, diffusion, shape = self.beam.basis, self.beam.diffusion, self._widths.shape
        of_tilt = self._divergence(diffusion.with_tilt / self.factor, 0)
        right = basis.fitted(self.drive_of_u(drive))
        right = self._roughly_solved(right - (of_tilt + self.turned(of_tilt)) / 2).ravel()

        def left(scaled: np.ndarray) -> np.ndarray:
            u = scaled.reshape(shape) / self._scales
            half = self._perturbed(u) / 2
            return self._roughly_solved(u + half - self.turned(u - half)).ravel()

        operator, errors = LinearOperator((right.size,) * 2, left, dtype=complex), [0.0]
        steps = {"restart": _MOST_STEPS, "maxiter": 1, "callback_type": "pr_norm"}
        scaled, _ = gmres(operator, right, rtol=rtol, callback=errors.append, **steps)
        error = errors[-1] * np.linalg.norm(right) / (np.linalg.norm(scaled) + 1e-300)
        return scaled.reshape(shape) / self._scales, float(error)

    def drive_of_u(self, drive: np.ndarray) -> np.ndarray:
        return drive * np.exp(-1j * self._slip) / self.factor

    def relative_change(self, u: np.ndarray, further_drive: np.ndarray) -> float:
        change = self._roughly_solved(self.beam.basis.fitted(self.drive_of_u(further_drive)))
        return float(np.linalg.norm(change) / (np.linalg.norm(u * self._scales) + 1e-300))

    def losses(self, u: np.ndarray) -> np.ndarray:
        """The power (3, ...) that each polynomial loses in a turn, through each mode."""
        planes, losses = self.beam.basis.planes, self.beyond.real * np.abs(u) ** 2
        for mode, (plane, rate) in enumerate(zip(planes, self._damping, strict=True)):
            losses[mode] += rate * (u.conj() * along(plane.stiffness, u, mode)).real
        losses[2] += self.jitter * np.abs(u) ** 2
        return losses

    def at_start(self, u: np.ndarray) -> np.ndarray:
        """The coefficients where a turn starts. Those of `solved` are half a defect before that."""
        stack = self._with_gradient(u)
        return u - self.beam.basis.fitted(self._drift(stack)) / 2

    def tilts(self, u: np.ndarray) -> np.ndarray:
        """ζ and its derivatives in the planes, (7, ...)."""
        changes = self._with_gradient(u) * self.factor
        return np.concatenate([-1j * changes[6:], changes[:6]])

    def earlier_tilts(self, u: np.ndarray) -> np.ndarray:
        basis, tori = self.beam.basis, self.beam.tori
        return basis.synthesize(basis.harmonics_of(u) * tori.back) * self.earlier_factor

    def turned(self, u: np.ndarray) -> np.ndarray:
        return self.beam.basis.coefficients_of(self.beam.basis.harmonics_of(u) * self.turn)

    def _with_gradient(self, u: np.ndarray) -> np.ndarray:
        """How ζ/`factor` changes with each of the seven kicks of `Diffusion`."""
        stack = self.beam.basis.with_gradient(u)
        changes = self._connection * stack[0]
        changes[:6] += stack[1:]
        return changes

    def _drift(self, changes: np.ndarray) -> np.ndarray:
        return np.einsum("i...,i...", self.beam.tori.defect, changes[:6]) - self._slip * changes[6]

    def _perturbed(self, u: np.ndarray) -> np.ndarray:
        changes = self._with_gradient(u)
        flux = np.einsum("ij...,j...->i...", self.beam.diffusion.covariance, changes)
        return self._divergence(flux, self._drift(changes)) - self.beyond.sum(axis=0) * u

    def _divergence(self, flux: np.ndarray, drift: np.ndarray | float) -> np.ndarray:
        own = np.einsum("i...,i...", self._connection.conj(), flux) - 2 * drift
        return -self.beam.basis.tested(np.concatenate([[own], flux[:6]])) / 2

    def _beyond(self, advance: np.ndarray) -> np.ndarray:
        """Where d varies with an action, each rank passes its content on to the next.

        The highest rank gets the response of an endless chain of further ones. Without that, a
        resonance inside a weakly damped beam would be felt only if it met one of the tori.
        """
        basis, damping = self.beam.basis, self._damping
        losses = np.zeros((3, *self._widths.shape), complex)
        for mode, plane in enumerate(basis.planes):
            if len(plane.actions) == 1:
                continue
            offsets = basis.actions[mode] - plane.weights @ plane.actions
            to_slope = basis.weights * offsets / (basis.weights * offsets**2).sum()
            slopes = np.tensordot(self.beam.tori.advances, to_slope, axes=3)
            slope = (advance * to_slope).sum() - sum(map(np.multiply, basis.numbers, slopes))
            last: tuple = (*mode * [slice(None)], plane.last)
            slope = np.broadcast_to(slope, self._widths.shape)[last]
            actions, couplings = np.expand_dims(plane.chain, [2 + k for k in range(3) if k != mode])
            on_tori = basis.means(basis.actions[mode] * np.ones(basis.shape)).real[last]
            shifts = 1j * slope * (actions - on_tori)
            steps = self._widths[last] + 1j * np.angle(self._mean_turn[last]) + shifts
            steps += 2 * damping[mode] * np.arange(len(steps))[:, None, None, None]
            squares = (slope * couplings) ** 2
            response = steps[-1] * (np.sqrt(1 + 4 * squares[-1] / steps[-1] ** 2) - 1) / 2
            for step, square in zip(steps[:0:-1], squares[-2::-1], strict=True):
                response = square / (step + response)
            losses[mode][last] = response + shifts[0]
        return losses

    def _uneven_blocks(self) -> list[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """The polynomials of each such harmonic, and the inverse of their part of the equation."""
        planes, blocks = self.beam.basis.planes, []
        spreads = np.sqrt(np.abs(1 - np.abs(self._mean_turn) ** 2))
        uneven = np.nonzero(spreads > _UNEVEN * (np.abs(1 - self._mean_turn) + self._widths))
        numbers = [each.numbers[places] for each, places in zip(planes, uneven, strict=True)]
        for harmonic in set(zip(*numbers, strict=True)):
            rows, columns, radial, decay = [], [], np.ones((1, 1)), np.zeros((1, 1))
            for plane, m, rate in zip(planes, harmonic, self._damping, strict=True):
                rows.append(np.flatnonzero(np.tile(plane.harmonics, len(plane.actions)) == m))
                columns.append(own := np.flatnonzero(plane.numbers == m))
                values = np.sqrt(plane.weights)[:, None] * plane.radial[rows[-1]][:, own].real
                stiffness = rate * plane.stiffness[own][:, own]
                decay = _kron(decay, np.eye(len(own))) + _kron(np.eye(len(decay)), stiffness)
                radial = _kron(radial, values)
            places, unit = np.ix_(*columns), np.eye(len(decay))
            decay = decay + unit * (
                self.jitter + _LEAST_WIDTH + self.beyond.sum(axis=0)[places].ravel()
            )
            turn = radial.T * self.turn[np.ix_(*rows)].ravel() @ radial
            blocks.append((places, np.linalg.inv(unit - decay / 2 - turn @ (unit + decay / 2))))
        return blocks

    def _roughly_solved(self, right: np.ndarray) -> np.ndarray:
        vectors = [each.eigenvectors for each in self.beam.basis.planes]
        u = along_modes(vectors, along_modes([each.T for each in vectors], right) / self._gaps)
        for places, inverse in self._blocks:
            u[places] = (inverse @ right[places].ravel()).reshape(u[places].shape)
        return u * self._scales


def _kron(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """numpy's takes far longer for matrices as small as these."""
    return (one[:, None, :, None] * other[:, None]).reshape(len(one) * len(other), -1)
