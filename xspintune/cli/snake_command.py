"""``xspintune snakes``."""

import math
import sys
from argparse import Namespace
from typing import Any

import numpy as np
import xtrack as xt

from .. import plot
from ..errors import SpinError
from ..files.tables import Table
from ..studies.snake_schemes import optimize_snakes
from ..studies.snake_schemes.named_snakes import full_snakes
from ..studies.snake_schemes.scheme_table import FIGURES, angle_columns
from .inputs import (
    actions_of,
    amplitudes_of,
    options_of,
    prepared_line,
    scanned_energies,
    spread_over_a_grid,
)
from .outputs import NOT_CONVERGED, figure_for, show, write_figure, write_table

_PASSED_ON = "objective", "spin_tune", "tune_tolerance", "n_schemes", "max_estimates", "max_fields"


def snakes(arguments: Namespace) -> int:
    figure, wishes = figure_for(arguments.plot), _wishes(arguments)
    energies = scanned_energies(arguments)
    spread_over_a_grid([energies], arguments.max_points)
    line = prepared_line(arguments)
    if not (names := arguments.optimize or full_snakes(line)):
        raise SpinError("The ring has no full snakes. Give the place of each with --snake.")
    table = optimize_snakes(
        line,
        names,
        **actions_of(line, arguments, amplitudes_of(arguments)),
        **energies,
        **wishes,
        adiabatic_damping=arguments.adiabatic_damping,
        delta0=arguments.delta0,
        with_progress=sys.stderr.isatty(),
        **options_of(arguments),
    )
    try:
        _show_schemes(table)
    finally:  # a closed pipe must not lose the results
        write_table(table, arguments.output)
        if figure:
            upper, lower = figure.subplots(2, sharex=True)
            plot.snake_schemes(table, ax=upper).label_outer()
            plot.snake_schemes(table, ax=lower, column="tune_shift").get_legend().remove()
            write_figure(figure, arguments.plot)
    return 0 if table.n_unconverged[0] < len(table.curves["present"]["p_lim"]) else NOT_CONVERGED


def _wishes(arguments: Namespace) -> dict[str, Any]:
    wishes = {name: getattr(arguments, name) for name in _PASSED_ON}
    step, shift = arguments.angle_step, arguments.max_phase_shift
    if step is not None:
        if not (0 < step <= 180 and abs(math.remainder(180, step)) < 0.01):
            raise SpinError(
                f"--angle-step {step:g} does not divide 180 degrees. Give one like 22.5."
            )
        wishes["angle_step"] = math.radians(step)
    if shift is not None:
        if not 0 <= shift <= 180:
            raise SpinError(f"--max-phase-shift {shift:g} is out of range. Give 0 to 180 degrees.")
        wishes["max_phase_shift"] = math.radians(shift)
    return {name: value for name, value in wishes.items() if value is not None}


def _show_schemes(table: xt.Table) -> None:
    def column(name: str) -> np.ndarray:
        return np.append(table[name], table.present.get(name, 0))

    shown = {"name": np.append(table["name"], "present")}
    shown |= {name: np.degrees(column(name)).round(1) + 0.0 for name in angle_columns(table)}
    shown |= {name: np.char.mod("%.4f", column(name)) for name in FIGURES}
    shown["n_unconverged"] = column("n_unconverged")
    show(Table(shown), shown)
    print("The axes are in degrees from x towards s.")
    if table.present["closed_orbit_tune_error"] > table.tune_tolerance:
        print("The present scheme does not have the spin tune that the others keep.")
