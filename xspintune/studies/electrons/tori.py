"""The Derbenev-Kondratenko integrals on single tori, with all that is in doubt about them."""

from typing import NamedTuple

import numpy as np

from ...errors import ParticleLostError, SpinError, TorusError
from ...field.result import SpinField
from ...field.workbench import Workbench
from .bends import Bends
from .derivative import angle_average
from .gradient import Gradient, as_start, prepare_around

# Below this share of its largest value, the polarization's error no longer counts as relative.
_SMALL_POLARIZATION = 0.01
_WEAK = 1e-4  # a betatron action, against the synchrotron action: see `as_start`
_FIRST_REACH = (3.5, 3.5, 6.4)  # in emittances: the outermost nodes of the first rules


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
        self, workbench: Workbench, bends: Bends, emittances: np.ndarray, rtol: float
    ) -> None:
        self.workbench, self.bends, self.rtol = workbench, bends, rtol
        self.n_tori = 0
        self._failures: list[tuple[float, str]] = []
        self._near: SpinField | None = None
        self._reach = emittances * _FIRST_REACH
        self._prepare(np.zeros((0, 3)))

    @property
    def worst_failure(self) -> str:
        return max(self._failures, default=(0, ""))[1]

    def weighted_sum(self, actions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The `Integrals` as an array. Where a torus does not exist, the others stand in for it."""
        if (actions > self._reach).any():
            self._reach = np.maximum(self._reach, 1.4 * actions.max(axis=0))
            self._prepare(actions)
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

    def _prepare(self, actions: np.ndarray) -> None:
        # Counted several times over, since later rules use the same maps.
        shares = np.linspace(0, 1, 5 if self._reach.any() else 1)
        prepare_around(self.workbench, np.vstack([actions, np.outer(shares, self._reach)]))

    def _note_failure(self, actions: np.ndarray, weight: float, reason: str) -> None:
        place = ", ".join(f"{action:.3g}" for action in actions)
        self._failures.append((weight, f"At (jx, jy, jzeta) = ({place}) m: {reason}"))

    def _solved(self, actions: np.ndarray) -> SpinField:
        if 0 < actions[:2].max() < _WEAK * actions[2]:
            return self.workbench.solve(
                actions, as_start(self.workbench.solve(actions * [0, 0, 1]), actions)
            )
        return self.workbench.solve(actions, self._near)

    def _on_torus(self, actions: np.ndarray, weight: float) -> Integrals:
        self.n_tori += 1
        field = self._near = self._solved(actions)
        # A torus in the tail counts for little, and is the hardest to resolve.
        rtol = min(0.1, self.rtol / 8 / weight**0.25)
        gradient = Gradient(self.workbench, field, rtol / 2)

        def summer(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return self.bends.integrals(gradient.along_ring(angles, self.bends.stops)) @ weights

        def allowed(mean: np.ndarray) -> np.ndarray:
            return rtol * np.array([1, 1, 1, 1 + mean[3], np.inf, np.inf])

        (alignment, flipping, kinetic, diffusion, *bend_errors), errors, _ = angle_average(
            field, summer, allowed
        )
        size = np.sqrt(18 / 11 * diffusion)
        miss = gradient.error * max(1, size)
        if reason := field.reason or gradient.reason:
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
