"""The spin tune and P_lim as targets for ``line.match``."""

from numbers import Real
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import ConvergenceWarning, SpinError, warn, warn_of_models
from ..field.closed_orbit import warn_of_ring
from ..field.field_solver import FieldSolver
from ..field.model_error import model_warning
from ..field.options import Options, checked_actions
from ..field.spin_field import SpinField
from ..numerics.arguments import require_fraction
from ..tracking.turn import Turn

_REFUSED = 1e100  # the miss that a point without a value is given, so that the optimizer backs off


class _SolveField(xt.Action):
    """Solves one torus at each setting of the knobs. Gives the field, or why there is none."""

    def __init__(self, line: xt.Line, actions: np.ndarray, options: Options) -> None:
        self.line, self.actions, self.options = line, actions, options
        self._has_run = False

    def run(self) -> SpinField | SpinError:
        try:
            field_solver = FieldSolver(self.line, self.options)
            field_solver.prepare(self.actions[None])
            field = field_solver.solve(self.actions)
        except SpinError as error:
            return error
        if not self._has_run:
            self._has_run = True
            warn_of_ring(field_solver.ring, self.actions)
            if field.converged:
                warn_of_models(model_warning(field_solver, self.actions, field.spin_tune, field))
        return field


class _SpinTarget(xt.Target):
    quantity: str
    error_name: str

    def __init__(
        self,
        line: xt.Line,
        value: Any,
        jx: float = 0.0,
        jy: float = 0.0,
        jzeta: float = 0.0,
        *,
        tol: float = 1e-6,
        weight: float = 1.0,
        tag: str | None = None,
        field_tol: float = Options.tol,
        **options: Any,
    ) -> None:
        require_fraction("tol", tol)
        require_fraction("field_tol", field_tol)
        checked = Options.from_keywords({**options, "tol": field_tol})
        Turn(line, checked.at)  # faults that no knob can cure are errors at once
        actions = checked_actions(jx, jy, jzeta)
        if actions.ndim > 1:
            raise SpinError("A target takes one number for each action. Make one for each torus.")
        self._check(value, actions)
        action = _SolveField(line, actions, checked)
        super().__init__(self.quantity, value, tol=tol, weight=weight, tag=tag, action=action)
        self._has_had_value = self._has_warned = False

    def eval(self, data: dict[Any, Any]) -> float:
        """The quantity at the present knobs, or NaN if it cannot be trusted."""
        outcome = data[self.action]
        reason = self._failure_reason(outcome)
        if not reason:
            self._has_had_value = True
            return self._value_of(outcome)
        if not self._has_had_value:
            raise SpinError(f"There is no {self.quantity} to start the match from. {reason}")
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The match has refused a setting at which {self.quantity} has not converged, "
                f"and will refuse others. {reason}",
                ConvergenceWarning,
            )
        return np.nan

    def transform(self, val: float) -> float:
        return _REFUSED if np.isnan(val) else super().transform(val)

    def _failure_reason(self, outcome: SpinField | SpinError) -> str:
        if isinstance(outcome, SpinError):
            return str(outcome)
        if outcome.reason:
            return outcome.reason
        value, error = self._value_of(outcome), getattr(outcome, self.error_name)
        goal = float(self.value) if isinstance(self.value, Real) else 0.0
        low, high = (self.transform(value + sign * error) - goal for sign in (-1, 1))
        # Clear of the goal or of the bound, even a rough value tells which side it is on.
        if error <= self.tol or np.sign(low) == np.sign(high):
            return ""
        return f"Its error is {error:.1e}, above tol = {self.tol:g}. Lower field_tol, or raise tol."

    def _value_of(self, field: SpinField) -> float:
        return getattr(field, self.quantity)

    def _check(self, value: Any, actions: np.ndarray) -> None:
        is_number = isinstance(value, Real) and np.isfinite(float(value))
        if not (is_number or isinstance(value, xt.GreaterThan | xt.LessThan)):
            raise SpinError(
                f"value={value!r} is no goal for {self.quantity}. Give a finite number, "
                "xt.GreaterThan(...) or xt.LessThan(...)."
            )


class TargetSpinTune(_SpinTarget):
    """The spin tune as a target for ``line.match``: on the closed orbit, or at the given actions.

    A value that has not converged is never used. At the start of a match it is a `SpinError`.
    Later the optimizer is made to back off from it, with one `ConvergenceWarning`.

    Parameters
    ----------
    line : the line whose spin tune is meant.
    value : a number, whose integer part is ignored; or ``xt.GreaterThan`` or ``xt.LessThan``.
    jx, jy, jzeta : the actions in metres.
    tol, weight, tag : as for ``xt.Target``.
    field_tol : the `tol` of `spin_field`.
    **options : the other options of `spin_field`.
    """

    quantity, error_name = "spin_tune", "spin_tune_error"

    def _value_of(self, field: SpinField) -> float:
        if not isinstance(self.value, Real):
            return field.spin_tune
        return field.spin_tune + round(float(self.value) - field.spin_tune)


class TargetPolarizationLimit(_SpinTarget):
    """P_lim at the given actions as a target for ``line.match``, often with ``xt.GreaterThan``.

    The parameters, and what becomes of values that have not converged, are as for
    `TargetSpinTune`. The option `at` names the element.
    """

    quantity, error_name = "p_lim", "n_error"

    def _check(self, value: Any, actions: np.ndarray) -> None:
        super()._check(value, actions)
        if not actions.any():
            raise SpinError("On the closed orbit P_lim is always 1. Give jx, jy or jzeta.")
        if isinstance(value, Real) and not 0 <= float(value) <= 1:
            raise SpinError(f"P_lim cannot be {value}. Give a value between 0 and 1.")
