"""The Derbenev-Kondratenko integrals on single tori, with all that is in doubt about them."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ParticleLostError, SpinError, TorusError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField
from .bends import Bends
from .derivative import angle_average
from .gradient import Gradient, prepare_around, shortfall

# Below this share of its largest value, the polarization's error no longer counts as relative.
_SMALL_POLARIZATION = 0.01
_CORE = 4.0  # in emittances: it holds the first rules, and all but 2% of the beam in each mode
_HEADROOM = 1.55  # so that a fit also serves the next rule
_TAIL_SLACK = 30  # how many times tol is enough outside it


class Integrals(NamedTuple):
    """Means over the bends and over tori. Each is linear in the weights of the tori."""

    alignment: float  # b·n
    flipping: float  # 1 − (2/9)(n·v)²
    kinetic: float  # b·∂n/∂δ
    diffusion: float  # (11/18)|∂n/∂δ|²
    kinetic_bend_error: float
    diffusion_bend_error: float
    drive_error: float  # these two come from the gradient and from the average over the angles
    rate_error: float
    failed_rate: float  # the part of `rate` from tori that have not converged
    missing: float  # the weight of the tori that do not exist

    @property
    def rate(self) -> float:
        return self.flipping + self.diffusion

    @property
    def drive(self) -> float:
        return self.alignment - self.kinetic

    @property
    def ratio(self) -> float:
        return self.drive / self.rate

    @property
    def untrusted(self) -> float:
        return abs(self.failed_rate / self.rate) + abs(self.missing)

    @property
    def error_scales(self) -> np.ndarray:
        return np.array([max(abs(self.ratio), _SMALL_POLARIZATION), 1])

    def errors_from(self, change: "Integrals") -> np.ndarray:
        """The error of `ratio` and the relative one of `rate`, if the means are off by `change`."""
        return self._propagated(change.drive, change.rate)

    def relative_error(self, change: "Integrals") -> float:
        return float((self.errors_from(change) / self.error_scales).max())

    def own_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The same errors from the tori, and from the inside of the bends."""
        failed = self.untrusted * self.rate
        return (
            self._propagated(self.drive_error, abs(self.rate_error) + failed),
            self._propagated(self.kinetic_bend_error, self.diffusion_bend_error),
        )

    def _propagated(self, drive: float, rate: float) -> np.ndarray:
        return np.abs([abs(drive) + abs(self.ratio * rate), rate]) / abs(self.rate)


class TorusIntegrator:
    """Sums the integrals over the tori of quadrature rules, and keeps the heaviest failure."""

    def __init__(
        self, field_solver: FieldSolver, bends: Bends, emittances: np.ndarray, rtol: float
    ) -> None:
        self.field_solver, self.bends, self.rtol = field_solver, bends, rtol
        self.n_tori = 0
        self._failures: list[tuple[float, str]] = []
        self._near: SpinField | None = None
        self._core = _CORE * emittances
        _prepare(field_solver, self._core)
        # The tails get maps of their own, since one fit that far out seldom meets the core's tol.
        self._tails, self._reach = copy.copy(field_solver), self._core
        tol = field_solver.options.tol
        self._tails.options = replace(field_solver.options, tol=min(_TAIL_SLACK * tol, tol**0.5))

    @property
    def worst_failure(self) -> str:
        return max(self._failures, default=(0, ""))[1]

    def weighted_sum(self, actions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The `Integrals` as an array. Where a torus does not exist, the others stand in for it."""
        if (beyond := (actions > self._reach).any(axis=0)).any():
            self._reach = np.where(beyond, _HEADROOM * actions.max(axis=0), self._reach)
            _prepare(self._tails, self._reach)
        total, found, first_error = np.zeros(len(Integrals._fields)), 0.0, None
        for row, weight in zip(actions, weights, strict=True):
            try:
                total += weight * np.array(self._on_torus(row, weight))
                found += weight
            except (TorusError, ParticleLostError) as error:
                first_error = first_error or error
                self._note_failure(row, weight, str(error))
        if first_error and not found:
            raise SpinError(f"The beam's core lies on no torus. {first_error}") from first_error
        return np.array(Integrals(*total / found)._replace(missing=weights.sum() - found))

    def _note_failure(self, actions: np.ndarray, weight: float, reason: str) -> None:
        place = ", ".join(f"{action:.3g}" for action in actions)
        self._failures.append((weight, f"At (jx, jy, jzeta) = ({place}) m: {reason}"))

    def _on_torus(self, actions: np.ndarray, weight: float) -> Integrals:
        self.n_tori += 1
        field_solver = self.field_solver if (actions <= self._core).all() else self._tails
        field = self._near = field_solver.solve(actions, self._near)
        # A torus in the tail counts for little, and is the hardest to resolve.
        rtol = min(0.1, self.rtol / 8 / weight**0.25)
        gradient = Gradient(field_solver, field, rtol / 2)

        def summer(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return self.bends.integrals(gradient.along_ring(angles, self.bends.stops)) @ weights

        def allowed(mean: np.ndarray) -> np.ndarray:
            return rtol * np.array([1, 1, 1, 1 + mean[3], np.inf, np.inf])

        (alignment, flipping, kinetic, diffusion, *bend_errors), errors, _ = angle_average(
            field, summer, allowed
        )
        size = np.sqrt(18 / 11 * diffusion)
        miss = gradient.error * max(1, size)
        if reason := shortfall(field) or gradient.reason:
            self._note_failure(actions, weight, reason)
        return Integrals(
            alignment,
            flipping,
            kinetic,
            diffusion,
            kinetic_bend_error=bend_errors[0],
            diffusion_bend_error=bend_errors[1],
            # ∂n/∂δ is perpendicular to n, so it is only n's tilt from b that lets b·∂n/∂δ err.
            drive_error=errors[0] + errors[2] + miss * np.sqrt(max(0, 1 - alignment**2)),
            rate_error=errors[1] + errors[3] + 11 / 18 * miss * (2 * size + miss),
            failed_rate=bool(reason) * (flipping + diffusion),
            missing=0.0,
        )


def _prepare(field_solver: FieldSolver, reach: np.ndarray) -> None:
    # Several tori, so that a fit is weighed against all the solves that will use it.
    prepare_around(field_solver, np.outer(np.linspace(0, 1, 5 if reach.any() else 1), reach))
