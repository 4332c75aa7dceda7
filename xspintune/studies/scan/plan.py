"""The points of a scan, how they are grouped into tasks, and how a line is set to one."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import SpinError
from ...field.options import ACTIONS, Options, checked_actions
from ...lines.drive import Settings
from ...lines.names import variable_names
from ...lines.settings import ENERGIES, line_set_to, momenta_at
from ...numerics.arguments import broadcast, real_array

POINTS_A_TASK = 8
TUNE_SHIFTS = ("tune_shift_x", "tune_shift_y")
Task = list[list[int]]


@dataclass(frozen=True, eq=False)
class Plan:
    """The points of a grid of `shape`.

    Attributes
    ----------
    actions, undamped_actions : (n, 3), as they are solved and as they were given.
    names, settings : what is set on the line, and its values (n, len(names)).
    tune_shifts : (n, 3). `shifted` has the names of those that were given.
    """

    options: Options
    shape: tuple[int, ...]
    actions: np.ndarray
    undamped_actions: np.ndarray
    names: tuple[str, ...]
    settings: np.ndarray
    shifted: tuple[str, ...]
    tune_shifts: np.ndarray

    @classmethod
    def checked(
        cls,
        line: xt.Line,
        options: Options,
        actions: tuple[ArrayLike, ArrayLike, ArrayLike],
        parameters: Mapping[str, ArrayLike | None],
        variables: Mapping[str, ArrayLike],
        adiabatic_damping: bool = False,
    ) -> "Plan":
        """`variables` come from `checked_variables`."""
        given = {**parameters, **variables}
        values = {name: real_array(name, v) for name, v in given.items() if v is not None}
        _check_energies(values)
        by_mode = np.moveaxis(checked_actions(*actions), -1, 0)
        arrays = broadcast({**dict(zip(ACTIONS, by_mode, strict=True)), **values})
        if not arrays[0].size:
            raise SpinError("The scan has no points. Give arrays with at least one value.")
        points = np.stack([array.ravel() for array in arrays], axis=1)
        columns = dict(zip(values, points[:, 3:].T, strict=True))
        shifted = tuple(name for name in TUNE_SHIFTS if name in columns)
        shifts = np.zeros((len(points), 3))
        for name in shifted:
            shifts[:, TUNE_SHIFTS.index(name)] = columns.pop(name)
        of_line = {name: column for name, column in columns.items() if name != "delta0"}
        p0c = momenta_at(line, of_line) if adiabatic_damping or columns.keys() & ENERGIES else None
        damped = points[:, :3] * _damping(line, p0c) if adiabatic_damping else points[:, :3]
        settings = np.reshape(list(columns.values()), (-1, len(points))).T
        shape, names = arrays[0].shape, tuple(columns)
        return cls(options, shape, damped, points[:, :3], names, settings, shifted, shifts)

    @property
    def variables(self) -> list[str]:
        return [name for name in self.names if name not in (*ENERGIES, "delta0")]

    def values_of(self, names: Iterable[str], points: Any = slice(None)) -> Settings:
        """It gives these settings by their names, at all points or at the indices `points`."""
        return {name: self.settings[points, self.names.index(name)] for name in names}

    @cached_property
    def groups(self) -> list[list[int]]:
        """The points that share a setting of the line, in the order of the scan."""
        groups: dict[bytes, list[int]] = {}
        for index, setting in enumerate(self.settings):
            groups.setdefault(setting.tobytes(), []).append(index)
        return list(groups.values())

    def columns(self) -> dict[str, np.ndarray]:
        """What was scanned, as the table shows it."""
        shifts = {name: self.tune_shifts[:, TUNE_SHIFTS.index(name)] for name in self.shifted}
        values = (*self.actions.T, *self.settings.T)
        columns = {**dict(zip((*ACTIONS, *self.names), values, strict=True)), **shifts}
        return {name: column.copy() for name, column in columns.items()}

    def tasks(self, left_out: Container[int] = ()) -> list[Task]:
        """Lists of groups. They are the same for every executor, and so are the results."""
        groups = ([index for index in group if index not in left_out] for group in self.groups)
        if len(self.groups) == 1:
            return [[run] for run in runs_of(next(groups))]
        tasks: list[Task] = []
        for group in filter(None, groups):
            if not tasks or sum(map(len, tasks[-1])) >= POINTS_A_TASK:
                tasks.append([])
            tasks[-1].append(group)
        return tasks

    def setting(self, index: int) -> dict[str, float]:
        """The energy and the variables of a point."""
        values = zip(self.names, self.settings[index].tolist(), strict=True)
        return {name: value for name, value in values if name != "delta0"}

    @contextmanager
    def applied(self, line: xt.Line, index: int) -> Iterator[Options]:
        """Inside, the line is set for the point `index`. Yields that point's options."""
        setting = dict(zip(self.names, self.settings[index].tolist(), strict=True))
        options = replace(self.options, delta0=setting.pop("delta0", None))
        with line_set_to(line, setting):
            yield options


def runs_of(indices: list[int], length: int = POINTS_A_TASK) -> list[list[int]]:
    return [indices[start : start + length] for start in range(0, len(indices), length)]


def _damping(line: xt.Line, p0c: np.ndarray | None) -> np.ndarray:
    """Actions hold at the line's own energy, and shrink as 1/βγ."""
    if p0c is not None:
        return line.particle_ref.p0c[0] / p0c[:, None]
    raise SpinError(
        "adiabatic_damping shrinks the actions as the energy rises, and this scan has one energy. "
        "Give g_gamma, energy0 or p0c, or leave it out."
    )


def checked_variables(
    line: xt.Line, variables: object, columns: Collection[str], study: str = "scan"
) -> Mapping[str, ArrayLike]:
    """Each becomes a column in the table of the `study`, beside the `columns` of its results."""
    if not isinstance(variables := {} if variables is None else variables, Mapping):
        raise SpinError("variables takes a dict, as in variables={'kqf': values}.")
    variable_names(line, variables)
    for name in variables:
        if name in (*ACTIONS, *ENERGIES, *TUNE_SHIFTS, *columns, "delta0", "name"):
            raise SpinError(
                f"The variable {name!r} has the name of a column of the {study}. Drive it by "
                f"another one, as in line['knob'] = 0; line[{name!r}] = 'knob', and {study} that."
            )
    return variables


def _check_energies(values: dict[str, np.ndarray]) -> None:
    given = [name for name in ENERGIES if name in values]
    if len(given) > 1:
        raise SpinError(f"{' and '.join(given)} each set the energy. Give only one of them.")
    if "delta0" in values and (values["delta0"] <= -1).any():
        raise SpinError("delta0 is a relative momentum offset. Give values above -1.")
