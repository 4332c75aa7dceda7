"""`field_at`: the same field, seen from another element."""

from dataclasses import replace
from math import prod

import numpy as np

from ...errors import warn_if_unconverged
from ...field import convergence
from ...field.closed_orbit import ClosedOrbitSpin, ring_for
from ...field.field_data import FieldData
from ...field.spin_field import SpinField, data_of
from ...field.tracked_samples import N_TRACKED_SAMPLES, TrackedSamples
from ...maps.sampling import with_continuous_sign
from ...numerics import fourier, rotations
from ...solver.problem import Solution
from ...torus.normal_form import Optics, Ring
from ...torus.torus import Torus, error_scales, own_phase
from ...tracking.turn import Turn
from .element_by_element import turn_of

_BATCH = 4096
_MOST_SAMPLES = 300_000
_FEWEST_SAMPLES = 11  # in each mode, so that the tail of the harmonics means something
_ROUNDING = 1e-9  # a tail below this that has stopped falling is noise
_N_CHECKS = 8


def field_at(field: SpinField, at: str | None) -> SpinField:
    """The field at the entry of the element `at`, carried there by tracking and not solved again.

    It has the same actions, orbit tunes and spin tune. For that, n and n0 keep the signs with
    which they arrive: behind a snake n0 may point down. The angles count from the new element's
    own ``W_matrix``, as they do for ``spin_field(..., at=at)``. None is the start of the line.
    """
    turn, old = turn_of(field), data_of(field)
    ring = ring_for(field.line, replace(old.options, at=at, method=field.method))
    section = _Section(turn, old.optics, ring)
    on_orbit = section.carry(np.zeros((3, 1), dtype=complex))[1][:, 0]
    n0 = rotations.direction(_turned(on_orbit, rotations.spinor_along(field.n0)))

    scales = error_scales(field.actions, ring.noise)
    orbit, maps = _carried_harmonics(section, old.torus, scales, old.options.tol / 10)
    spinor = _carried_spinor(maps, old.solution.harmonics, old.options.tol / 10)
    errors = _errors(section, old, orbit, spinor, scales)

    # The old angles at which the new ones are zero.
    origin = -np.array([own_phase(orbit, m) if field.actions[m] else 0 for m in range(3)])
    orbit, spinor = (h * fourier.phase_factors(h.shape[1:], origin) for h in (orbit, spinor))
    spinor *= np.exp(-1j * np.angle(np.vdot(rotations.spinor_along(n0), spinor[:, 0, 0, 0])))
    torus = replace(old.torus, harmonics=orbit)
    solution = Solution(spinor, old.solution.eigenvalue, old.solution.tunes)
    starts = ring.optics.coordinates(torus.at(fourier.off_grid_angles(N_TRACKED_SAMPLES)))
    data = old._replace(
        options=replace(old.options, at=at, orientation=tuple(n0)),
        optics=ring.optics,
        closed_orbit=ClosedOrbitSpin(n0, field.closed_orbit_spin_tune),
        torus=torus,
        solution=solution,
        samples=TrackedSamples.tracked(ring.turn, starts),
        errors=errors,
        reason=old.reason or _failure_reason(errors, old.options.tol),
        spectrum=None,
    )
    warn_if_unconverged(data.reason)
    return SpinField(field.line, data)


class _Section:
    """From the start of `turn`, which has the `optics`, forwards to the start of `goal`."""

    def __init__(self, turn: Turn, optics: Optics, goal: Ring) -> None:
        self.turn, self.optics, self.goal = turn, optics, goal
        self.stops = np.array([(goal.turn.start - turn.start) % turn.n_elements])

    def carry(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The modes on arrival, and the spin rotations on the way."""
        ends, maps = [], []
        for first in range(0, modes.shape[1], _BATCH):
            starts = self.optics.coordinates(modes[:, first : first + _BATCH])
            coordinates, history = self.turn.history(starts, self.stops)
            ends.append(self.goal.optics.modes(coordinates))
            maps.append(history[:, 0])
        return np.hstack(ends), np.hstack(maps)


def _turned(quaternions: np.ndarray, spinor: np.ndarray) -> np.ndarray:
    return rotations.apply(rotations.to_matrix(quaternions), spinor)


def _carried_harmonics(
    section: _Section, torus: Torus, scales: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """The harmonics of the modes on arrival and of the rotations, in the old angles."""
    counts = np.maximum(torus.harmonics.shape[1:], _FEWEST_SAMPLES)
    shape = tuple(np.where(torus.excited, counts, 1).tolist())
    previous = np.inf
    while True:
        modes, quaternions = section.carry(torus.on_grid(shape).reshape(3, -1))
        quaternions, sign_unsure = with_continuous_sign(quaternions.reshape(4, *shape))
        orbit, maps = fourier.analyze(modes.reshape(3, *shape)), fourier.analyze(quaternions)
        both = np.concatenate([orbit / scales[:, None, None, None], maps])
        tails = np.where(sign_unsure, 1, fourier.truncation_errors(both))
        at_rounding = previous / 2 < tails.max() < _ROUNDING
        previous, shape = tails.max(), fourier.grown(shape, tails > tol)
        if tails.max() <= tol or at_rounding or prod(shape) > _MOST_SAMPLES:
            return orbit, maps


def _carried_spinor(maps: np.ndarray, spinor: np.ndarray, tol: float) -> np.ndarray:
    """The harmonics of the product, on a grid that is no larger than they need."""
    shape = tuple(np.maximum(maps.shape[1:], spinor.shape[1:]).tolist())
    exact_from = np.add(maps.shape[1:], spinor.shape[1:]) - 1
    while True:
        values = _turned(fourier.values_on(maps, shape).real, fourier.values_on(spinor, shape))
        product = fourier.analyze(values)
        coarse = (fourier.truncation_errors(product) > tol) & (shape < exact_from)
        if not coarse.any():
            return product
        shape = fourier.grown(shape, coarse, 1.3)


def _errors(
    section: _Section, old: FieldData, orbit: np.ndarray, spinor: np.ndarray, scales: np.ndarray
) -> convergence.Errors:
    """The old errors, or how far the new series miss samples tracked from between their grids."""
    angles = fourier.off_grid_angles(_N_CHECKS)
    modes, quaternions = section.carry(old.torus.at(angles))
    orbit_miss = (np.abs(fourier.evaluate(orbit, angles) - modes) / scales[:, None]).max()
    spinor_miss = rotations.distance(
        rotations.normalized(fourier.evaluate(spinor, angles)),
        _turned(quaternions, old.solution.spinor(angles)),
    ).max()
    residual, torus_error, map_error = old.errors
    return convergence.Errors(
        max(residual, float(spinor_miss)), max(torus_error, float(orbit_miss)), map_error
    )


def _failure_reason(errors: convergence.Errors, tol: float) -> str:
    if max(errors) <= tol:
        return ""
    return (
        f"The field arrives with an error of {max(errors):.1e}, above tol = {tol:g}. "
        "Solve it there with spin_field(..., at=...), or raise tol."
    )
