"""What each command does. They return the exit status."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from .. import plot
from ..errors import SpinError
from ..field.options import ACTIONS, Options
from ..field.solve import spin_field
from ..field.spin_field import SpinField
from ..files.tables import Table
from ..readers.limits import MAX_ELEMENTS, TIMEOUT
from ..studies import scan as scans
from ..studies.scan.rows import RESULT_COLUMNS, has_sidebands, solved_row
from ..studies.scan.size import MAX_POINTS
from ..transport import check_spin_transport
from .inputs import (
    actions_of,
    amplitudes_of,
    options_of,
    prepared_line,
    scanned_energies,
    spread_over_a_grid,
    workers_of,
)
from .lines import described_line
from .outputs import NOT_CONVERGED, figure_for, show, write_figure, write_table
from .polarization import polarization
from .ramp_command import ramp
from .snake_command import snakes
from .sodom2 import run_sodom2

_MOST_FINDINGS = 20
_MOST_ROWS, _SAMPLED_ROWS = 1000, 41


def check(arguments: Namespace) -> int:
    found = check_spin_transport(described_line(arguments))
    table = Table({name: found[name] for name in found.cols.names})
    if len(table):
        largest = table.rows[np.lexsort((-table.size, table.mendable))[:_MOST_FINDINGS]]
        show(largest, table.cols.names)
        print(
            f"The spin transport of {len(table)} elements falls short; these are the largest. "
            "`solve` and `scan` mend what they can, and warn of the rest."
        )
    else:
        print("The spin transport of all elements is in order.")
    write_table(table, arguments.output)
    return 0


def solve(arguments: Namespace) -> int:
    figure = figure_for(arguments.plot)
    line = prepared_line(arguments)
    actions = actions_of(line, arguments, amplitudes_of(arguments))
    field = spin_field(line, **actions, delta0=arguments.delta0, **options_of(arguments))
    print(field)
    _write_row(field, arguments.output)
    if figure:
        figure.set_size_inches(10, 7)
        panels = figure.subplot_mosaic("AB;CC", per_subplot_kw={"A": {"projection": "3d"}})
        plot.n_on_sphere(field, ax=panels["A"])
        plot.n_against_angle(field, ax=panels["B"])
        plot.around_ring(field, ax=panels["C"])
        write_figure(figure, arguments.plot)
    return 0 if field.converged else NOT_CONVERGED


def sodom2(arguments: Namespace) -> int:
    field = run_sodom2(arguments)
    _write_row(field, arguments.output)
    return 0 if field.converged else NOT_CONVERGED


def scan(arguments: Namespace) -> int:
    figure = figure_for(arguments.plot)
    parameters = scanned_energies(arguments)
    for name in ("delta0", "tune_shift_x", "tune_shift_y"):
        parameters[name] = getattr(arguments, name)
    variables, amplitudes = dict(arguments.vary), amplitudes_of(arguments)
    n_ranges = spread_over_a_grid([variables, parameters, amplitudes], arguments.max_points)
    if figure and n_ranges > 2:
        raise SpinError("--plot shows one or two ranges. Leave it out, or fix the others.")
    line = prepared_line(arguments)
    with workers_of(arguments) as executor:
        table = scans.scan(
            line,
            **parameters,
            **actions_of(line, arguments, amplitudes),
            adiabatic_damping=arguments.adiabatic_damping,
            variables=variables,
            executor=executor,
            checkpoint=arguments.checkpoint,
            max_points=arguments.max_points,
            with_progress=sys.stderr.isatty(),
            **options_of(arguments),
        )
    inputs = [name for name in table.cols.names if name not in ("name", *RESULT_COLUMNS)]
    given = [name for name in inputs if table[name].any()]
    tunes = ["spin_tune", "carrier_spin_tune"] if has_sidebands(table) else ["spin_tune"]
    try:
        _show_scan(table, [*given, *tunes, "p_lim", "converged", "residual", "jump"])
    finally:  # a closed pipe must not lose the results
        write_table(table, arguments.output)
        if figure:
            _draw_scan(figure, table)
            write_figure(figure, arguments.plot)
    return 0 if table.converged.any() else NOT_CONVERGED


def _draw_scan(figure: Any, table: xt.Table) -> None:
    if np.count_nonzero(np.array(table.grid_shape) > 1) == 2:
        columns = ["spin_tune", *["carrier_spin_tune"] * has_sidebands(table), "p_lim"]
        figure.set_size_inches(5.5 * len(columns), 4.5)
        for column, ax in zip(columns, figure.subplots(1, len(columns)), strict=True):
            plot.scan_map(table, column, ax=ax)
    else:
        upper, lower = figure.subplots(2, sharex=True)
        plot.spin_tune(table, ax=upper).label_outer()
        plot.p_lim(table, ax=lower)


def _show_scan(table: xt.Table, names: list[str]) -> None:
    if len(table) <= _MOST_ROWS:
        show(table, names)
        return
    show(table.rows[np.linspace(0, len(table) - 1, _SAMPLED_ROWS).astype(int)], names)
    print(f"These are {_SAMPLED_ROWS} of {len(table):,} rows; --output writes them all.")
    if (p_lim := table.p_lim[table.converged]).size:
        print(
            f"{p_lim.size:,} have converged. Their p_lim is {p_lim.mean():.4f} on average, and "
            f"{p_lim.min():.4f} at least."
        )


def _write_row(field: SpinField, path: Path | None) -> None:
    row = {"name": "point_0", **dict(zip(ACTIONS, field.actions, strict=True)), **solved_row(field)}
    del row["spinor"]
    write_table(Table({name: np.array([value]) for name, value in row.items()}), path)


def run(arguments: Namespace) -> int:
    """Runs the command, with the library's own defaults for the options that were left out."""
    limits = {"max_elements": MAX_ELEMENTS, "timeout": TIMEOUT, "max_points": MAX_POINTS}
    for name, default in (vars(Options()) | limits).items():
        if getattr(arguments, name, None) is None:
            setattr(arguments, name, default)

    commands = {"check": check, "solve": solve, "scan": scan, "snakes": snakes, "sodom2": sodom2}
    commands |= {"ramp": ramp, "polarization": polarization}
    return commands[arguments.command](arguments)
