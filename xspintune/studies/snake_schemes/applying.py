"""Setting a line to a scheme: the axes of its snakes, and the phase shifters before them."""

from collections.abc import Mapping

import numpy as np
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError
from ...lines.names import require_line, spelling_among
from ...numerics.arguments import real_array
from ...torus.normal_form import Ring
from ...tracking.any_start import SYMPLECTIC
from ...transport import declare_spin_transparent
from .named_snakes import Snake, named_snakes, shifter_name
from .scheme_table import row_number


def apply_snake_scheme(line: xt.Line, table: xt.Table, row: int | str = 0) -> None:
    """Give the line's snakes the axes of a row of `optimize_snakes`, by default of the best.

    Parameters
    ----------
    table : the result of `optimize_snakes`, which may have been saved and loaded.
    row : a number, or a row's name.

    An axis that followed variables no longer does. If the table has phase advances, each snake gets
    a linear map ``<snake>_phase_y`` before it, which adds that phase and leaves spins alone. A
    second call replaces the first one's. After an error the line is as it was.
    """
    require_line(line)
    number, snakes = row_number(table, row), named_snakes(line, table.snakes)

    def values(names: Mapping[Snake, str]) -> dict[Snake, float]:
        # A TFS file forgets the case of names.
        columns = {snake: spelling_among(table.cols.names, names[snake]) for snake in snakes}
        return {s: float(real_array(c, table[c][number])) for s, c in columns.items() if c}

    axes = values({snake: snake.name for snake in snakes})
    phases = values({snake: shifter_name(snake.name) for snake in snakes})
    if len(axes) < len(snakes) or len(phases) not in (0, len(snakes)):
        raise SpinError("The table lacks the column of a snake. Give it with all its columns.")
    set_scheme(line, axes, phases)


def set_scheme(line: xt.Line, axes: dict[Snake, float], phases: dict[Snake, float]) -> None:
    needed = {s: phase for s, phase in phases.items() if phase or present_phase(line, s)}
    twiss = Ring(line, method="4d").twiss if needed else None
    shifters = {snake: _shifter(twiss, snake.place, phase) for snake, phase in needed.items()}
    for snake, axis in axes.items():
        for field, value in (("axis_x", np.cos(axis)), ("axis_y", 0.0), ("axis_s", np.sin(axis))):
            if _xtrack.expression_of(line, snake.name, field) is not None:
                setattr(line.element_refs[snake.name], field, float(value))
            setattr(snake.element, field, value)
    if not shifters:
        return
    line.discard_tracker()
    names = list(line.element_names)
    for snake, shifter in shifters.items():
        name = shifter_name(snake.name)
        _xtrack.element_dict(line)[name] = shifter
        if name not in names:
            names.insert(names.index(snake.name), name)
    line.element_names = names
    declare_spin_transparent(line, [shifter_name(snake.name) for snake in shifters])


def present_phase(line: xt.Line, snake: Snake) -> float:
    """What the shifter of an earlier scheme adds before this snake."""
    if not _xtrack.holds(line, name := shifter_name(snake.name)):
        return 0.0
    shifter = _xtrack.element_dict(line).get(name)
    if not isinstance(shifter, xt.SecondOrderTaylorMap):
        raise SpinError(f"The name {name!r} is needed for a phase shifter. Rename what has it.")
    if name not in line.element_names:
        return 0.0
    matrix = np.array(shifter.R)
    cosine = (np.trace(matrix) - 4) / 2
    # The odd part of the matrix is the sine times a matrix whose square has the trace −2.
    odd = (matrix - np.linalg.inv(matrix)) / 2
    return float(np.arctan2(np.copysign(np.sqrt(abs(np.trace(odd @ odd)) / 2), odd[2, 3]), cosine))


def _shifter(twiss: xt.TwissTable, place: int, phase: float) -> xt.SecondOrderTaylorMap:
    """Turns the vertical mode, and keeps the other two, the closed orbit and the dispersion."""
    transverse = ("x", "px", "y", "py")
    orbit = np.array([*(twiss[name][place] for name in transverse), 0, twiss.delta[place]])
    dispersion = np.array([twiss[f"d{name}"][place] for name in transverse])
    mode = np.zeros((6, 2))
    mode[:4] = twiss.W_matrix[place][:4, 2:4]
    mode[4] = -mode[:4].T @ SYMPLECTIC[:4, :4] @ dispersion
    dual = np.linalg.solve(mode.T @ SYMPLECTIC @ mode, mode.T @ SYMPLECTIC)
    cos, sin = np.cos(phase), np.sin(phase)
    change = mode @ np.array([[cos - 1, sin], [-sin, cos - 1]]) @ dual
    return xt.SecondOrderTaylorMap(R=np.eye(6) + change, k=-change @ orbit)
