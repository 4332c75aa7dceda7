"""The Derbenev-Kondratenko integrals on single tori, with their errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import ParticleLostError, SpinError, TorusError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField
from ..gaussian_average import TorusValue
from ..typical_field import TypicalField
from .bends import Bends
from .derivative import gradient_average
from .gradient import Gradient, prepare_around, shortfall

NOTICEABLE = 0.1  # of rtol: a smaller flaw of the result goes without a word
# Below this share of its largest value, the polarization's error no longer counts as relative.
_SMALL_POLARIZATION = 0.01
_CORE = 4.0  # in emittances: it holds the first rules, and all but 2% of the beam in each mode
_HEADROOM = 1.55  # so that a fit also serves the next rule
_TAIL_SLACK = 30  # how many times tol is enough outside it
_LOOSEST_RTOL = 0.1  # for a single torus, however little it counts
_TYPICAL_TORI = 5  # so that a fit is weighed against all the solves that will use it


class Integrals(NamedTuple):
    """Means over the bends and over tori. Each is linear in the weights of the tori."""

    alignment: float  # b·n
    flipping: float  # 1 − (2/9)(n·v)²
    drive: float  # b·(n − ∂n/∂δ)
    rate: float  # 1 − (2/9)(n·v)² + (11/18)|∂n/∂δ|²
    drive_bend_error: float  # these two come from the inside of the bends,
    rate_bend_error: float
    drive_error: float  # and these from the gradient and from the average over the angles
    rate_error: float
    failed_rate: float  # the part of `rate` from tori that have not converged

    @property
    def ratio(self) -> float:
        return self.drive / self.rate

    @property
    def error_scales(self) -> np.ndarray:
        return np.array([max(abs(self.ratio), _SMALL_POLARIZATION), 1])

    def errors(self, of_beam: "Integrals") -> np.ndarray:
        """The error of `ratio` and the relative one of `rate`, in a row for each source.

        Those are the average over the beam, the single tori, and the inside of the bends.
        """
        drive, rate = np.abs(
            [
                [of_beam.drive, self.drive_error, self.drive_bend_error],
                [of_beam.rate, abs(self.rate_error) + abs(self.failed_rate), self.rate_bend_error],
            ]
        )
        return np.column_stack([drive + abs(self.ratio) * rate, rate]) / abs(self.rate)


def relative_error(mean: np.ndarray, change: np.ndarray) -> float:
    """How much a `change` of the `Integrals` moves the polarization or its build-up time."""
    integrals = Integrals(*mean)
    return float((integrals.errors(Integrals(*change))[0] / integrals.error_scales).max())


class TorusIntegrator:
    """The integrand of the average over the beam. It keeps the heaviest failure."""

    def __init__(
        self, field_solver: FieldSolver, bends: Bends, emittances: np.ndarray, rtol: float
    ) -> None:
        self.field_solver, self.bends, self.rtol = field_solver, bends, rtol
        self.typical = TypicalField(emittances)
        self._failures: list[tuple[float, str]] = []
        self._near: SpinField | None = None
        self._core = _CORE * emittances
        _prepare(field_solver, self._core)
        # The tails get maps of their own, since one fit that far out seldom meets the core's tol.
        tol = field_solver.options.tol
        self._tails = field_solver.with_tolerance(min(_TAIL_SLACK * tol, tol**0.5))
        self._reach = self._core

    @property
    def worst_failure(self) -> str:
        return max(self._failures, default=(0, ""))[1]

    def __call__(
        self, actions: np.ndarray, weights: np.ndarray
    ) -> Iterator[TorusValue | SpinError]:
        if (beyond := (actions > self._reach).any(axis=0)).any():
            self._reach = np.where(beyond, _HEADROOM * actions.max(axis=0), self._reach)
            _prepare(self._tails, self._reach)
        for row, weight in zip(actions, weights, strict=True):
            try:
                yield TorusValue(np.array(self.on_torus(row, weight)))
            except (TorusError, ParticleLostError) as error:
                self._note_failure(row, weight, str(error))
                yield error

    def _note_failure(self, actions: np.ndarray, weight: float, reason: str) -> None:
        place = ", ".join(f"{action:.3g}" for action in actions)
        self._failures.append((weight, f"At (jx, jy, jzeta) = ({place}) m: {reason}"))

    def on_torus(self, actions: np.ndarray, weight: float) -> Integrals:
        field_solver = self.field_solver if (actions <= self._core).all() else self._tails
        field = self._near = field_solver.solve(actions, self._near)
        self.typical.offer(field_solver, field)
        # A torus in the tail counts for little, and is the hardest to resolve.
        rtol = min(_LOOSEST_RTOL, self.rtol / 8 / weight**0.25)
        gradient = Gradient(field_solver, field, rtol / 2)

        def weighted_sums(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return self.bends.integrals(gradient.along_ring(angles, self.bends.stops)) @ weights

        def allowed(mean: np.ndarray) -> np.ndarray:
            return rtol * np.array([1, 1, 1, 1 + mean[3], np.inf, np.inf])

        (alignment, flipping, kinetic, diffusion, *bend_errors), errors, _ = gradient_average(
            field, weighted_sums, allowed
        )
        size = np.sqrt(18 / 11 * diffusion)
        miss = gradient.error * max(1, size)
        if reason := shortfall(field) or gradient.reason:
            self._note_failure(actions, weight, reason)
        return Integrals(
            alignment,
            flipping,
            alignment - kinetic,
            flipping + diffusion,
            drive_bend_error=bend_errors[0],
            rate_bend_error=bend_errors[1],
            # ∂n/∂δ is perpendicular to n, so it is only n's tilt from b that lets b·∂n/∂δ err.
            drive_error=errors[0] + errors[2] + miss * np.sqrt(max(0, 1 - alignment**2)),
            rate_error=errors[1] + errors[3] + 11 / 18 * miss * (2 * size + miss),
            failed_rate=bool(reason) * (flipping + diffusion),
        )


def _prepare(field_solver: FieldSolver, reach: np.ndarray) -> None:
    prepare_around(
        field_solver, np.outer(np.linspace(0, 1, _TYPICAL_TORI if reach.any() else 1), reach)
    )
