"""The points of a scan, how they are grouped into tasks, and how a line is set to one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import SpinError
from ...field.options import ACTIONS, Options, broadcast, checked_actions, real_array
from ...lines.names import variable_names
from ...lines.settings import ENERGIES, line_set_to, momenta
from .rows import RESULT_COLUMNS

POINTS_A_TASK = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """`actions` (n, 3) and `settings` (n, len(names)) hold the points of a grid of `shape`."""

    options: Options
    shape: tuple[int, ...]
    actions: np.ndarray
    names: tuple[str, ...]
    settings: np.ndarray

    @classmethod
    def checked(
        cls,
        line: xt.Line,
        options: Options,
        actions: tuple[ArrayLike, ArrayLike, ArrayLike],
        parameters: Mapping[str, ArrayLike | None],
        variables: Mapping[str, ArrayLike],
    ) -> "Plan":
        _check_variables(line, variables)
        given = {**parameters, **variables}
        values = {name: real_array(name, v) for name, v in given.items() if v is not None}
        _check_energies(line, values)
        by_mode = np.moveaxis(checked_actions(*actions), -1, 0)
        arrays = broadcast({**dict(zip(ACTIONS, by_mode, strict=True)), **values})
        if not arrays[0].size:
            raise SpinError("The scan has no points. Give arrays with at least one value.")
        points = np.stack([array.ravel() for array in arrays], axis=1)
        return cls(options, arrays[0].shape, points[:, :3], tuple(values), points[:, 3:])

    def groups(self) -> list[list[int]]:
        """The points that share a setting of the line, in the order of the scan."""
        groups: dict[bytes, list[int]] = {}
        for index, setting in enumerate(self.settings):
            groups.setdefault(setting.tobytes(), []).append(index)
        return list(groups.values())

    def tasks(self) -> list[list[list[int]]]:
        """Lists of groups. They are the same for every executor, and so are the results."""
        groups = self.groups()
        if len(groups) == 1:
            starts = range(0, len(groups[0]), POINTS_A_TASK)
            return [[groups[0][start : start + POINTS_A_TASK]] for start in starts]
        tasks: list[list[list[int]]] = [[]]
        for group in groups:
            if sum(map(len, tasks[-1])) >= POINTS_A_TASK:
                tasks.append([])
            tasks[-1].append(group)
        return tasks

    @contextmanager
    def applied(self, line: xt.Line, index: int) -> Iterator[Options]:
        """Inside, the line is set for the point `index`. Yields that point's options."""
        setting = dict(zip(self.names, self.settings[index].tolist(), strict=True))
        options = replace(self.options, delta0=setting.pop("delta0", None))
        with line_set_to(line, setting):
            yield options


def _check_variables(line: xt.Line, variables: Mapping[str, ArrayLike]) -> None:
    variable_names(line, variables)
    for name in variables:
        if name in (*ACTIONS, *ENERGIES, *RESULT_COLUMNS, "delta0", "name"):
            raise SpinError(
                f"The variable {name!r} has the name of a column of the scan. Drive it by "
                f"another one, as in line['knob'] = 0; line[{name!r}] = 'knob', and scan that."
            )


def _check_energies(line: xt.Line, values: dict[str, np.ndarray]) -> None:
    given = [name for name in ENERGIES if name in values]
    if len(given) > 1:
        raise SpinError(f"{' and '.join(given)} each set the energy. Give only one of them.")
    for name in given:
        if values[name].size:
            momenta(line, name, values[name])
    if "delta0" in values and (values["delta0"] <= -1).any():
        raise SpinError("delta0 is a relative momentum offset. Give values above -1.")
