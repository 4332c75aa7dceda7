"""The one field by which a study of many tori checks the line's orbit models."""

import numpy as np

from ...field.field_solver import FieldSolver
from ...field.model_error import model_warning
from ...field.spin_field import SpinField


class TypicalField:
    """Of the converged fields that it is offered, keeps the one nearest to these `actions`."""

    def __init__(self, actions: np.ndarray) -> None:
        self.actions, self._distance = actions, np.inf
        self._nearest: tuple[FieldSolver, SpinField] | None = None

    def offer(self, field_solver: FieldSolver, field: SpinField) -> None:
        excited = self.actions > 0
        distance = np.abs(np.sqrt(field.actions[excited] / self.actions[excited]) - 1).sum()
        if field.converged and distance < self._distance:
            self._distance, self._nearest = distance, (field_solver, field)

    def model_warning(self) -> str | None:
        if self._nearest is None:
            return None
        field_solver, field = self._nearest
        return model_warning(field_solver, field.actions, field.spin_tune, field)
