"""The options of `spin_field` and of all that builds on it, and their checks."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..elements.rotator import unit_vector
from ..errors import SpinError
from ..numerics import fourier
from ..numerics.arguments import (
    broadcast,
    not_negative,
    real_array,
    require_between,
    require_fraction,
    require_limit,
)
from ..solver.adaptive import Settings

ACTIONS = ("jx", "jy", "jzeta")
CHOICES = {
    "method": (None, "4d", "6d"),
    "torus": ("nonlinear", "linear"),
    "maps": ("auto", "tracked", "fitted"),
    "solver": ("auto", "dense", "sodom1"),
    "corners": ("cyclic", "zero"),
}


@dataclass(frozen=True)
class Options:
    """See `spin_field`."""

    at: str | None = None
    method: str | None = None
    delta0: float | None = None
    torus: str = "nonlinear"
    maps: str = "auto"
    solver: str = "auto"
    corners: str = "cyclic"
    n_samples: int | Sequence[int] | None = None
    tol: float = 1e-8
    orientation: Sequence[float] | None = None
    max_memory: float = 2e9
    energy_loss: bool = False
    max_effort: float | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                known = ", ".join(repr(choice) for choice in choices if choice)
                raise SpinError(f"{name}={getattr(self, name)!r} is not known. Use one of {known}.")
        if self.corners == "zero" and self.solver != "dense":
            raise SpinError("corners='zero' describes the matrix. Use it with solver='dense'.")
        if not isinstance(self.energy_loss, bool | np.bool_):
            raise SpinError(
                f"energy_loss={self.energy_loss!r} is neither True nor False. The size of the loss "
                "comes from the line's bends."
            )
        require_fraction("tol", self.tol)
        require_between("max_memory", self.max_memory, 0, np.inf)
        if self.max_effort is not None:
            require_limit("max_effort", self.max_effort)
        if self.delta0 is not None:
            require_between("delta0", self.delta0, -1, np.inf)
        if self.orientation is not None:
            direction = unit_vector(self.orientation, "orientation")
            object.__setattr__(self, "orientation", tuple(direction.tolist()))
        if self.n_samples is not None:
            object.__setattr__(self, "n_samples", _counts(self.n_samples))

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            similar = difflib.get_close_matches(name, [*known, *ACTIONS]) or known
            raise SpinError(f"There is no option {name!r}. Did you mean {', '.join(similar)}?")
        return cls(**keywords)

    @property
    def settings(self) -> Settings:
        return Settings(self.solver, self.corners, self.tol, self.max_memory)

    def shape_for(self, actions: np.ndarray) -> fourier.Shape | None:
        """The grid that the user fixed, if any."""
        if self.n_samples is None:
            return None
        counts, excited = np.atleast_1d(self.n_samples), actions > 0
        shape = np.ones(3, dtype=int)
        if len(counts) == 3:
            shape[excited] = counts[excited]
        elif len(counts) in (1, np.count_nonzero(excited)):
            shape[excited] = counts
        elif not excited[2]:
            shape[excited] = counts[excited[:2]]
        else:
            shape[excited] = 0
        if (shape[excited] < 2).any():
            raise SpinError(
                f"n_samples={self.n_samples} does not suit the actions {tuple(actions.tolist())}. "
                "Give (nx, ny, nzeta), with at least 3 for each mode whose action is not zero."
            )
        return tuple((shape | 1).tolist())


def checked_actions(jx: ArrayLike, jy: ArrayLike, jzeta: ArrayLike) -> np.ndarray:
    """The actions broadcast against each other, with the three modes on the last axis."""
    given, remedy = zip(ACTIONS, (jx, jy, jzeta), strict=True), "Give zero or more, in metres."
    arrays = {name: not_negative(name, values, remedy) for name, values in given}
    return np.stack(broadcast(arrays), axis=-1)


def _counts(n_samples: Any) -> tuple[int, ...]:
    counts = np.atleast_1d(real_array("n_samples", n_samples))
    if counts.ndim > 1 or not 1 <= len(counts) <= 3 or (counts % 1).any() or (counts < 0).any():
        raise SpinError(
            f"n_samples={n_samples!r} is not a grid. Give one whole number, or one for each mode."
        )
    return tuple(int(count) for count in counts)
