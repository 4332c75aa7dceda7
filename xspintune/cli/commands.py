"""What each command does. They return the exit status."""

import math
import multiprocessing
import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from .. import plot
from ..errors import SpinError
from ..field.options import ACTIONS, Options
from ..field.solve import spin_field
from ..field.spin_field import SpinField
from ..files.safe_writing import written_whole
from ..files.tables import Table
from ..readers.limits import MAX_ELEMENTS, TIMEOUT
from ..studies import scan as scans
from ..studies.beams import actions as actions_of_beam
from ..studies.scan.rows import RESULT_COLUMNS, has_sidebands, solved_row
from ..studies.scan.size import MAX_POINTS, require_few_enough
from ..transport import check_spin_transport, complete_spin_transport
from .arguments import Range
from .lines import described_line
from .sodom2 import run_sodom2

NOT_CONVERGED = 1
_MOST_FINDINGS = 20
_MOST_ROWS, _SAMPLED_ROWS = 1000, 41
_BEAM_SIZES = {"jx": "nemitt_x", "jy": "nemitt_y", "jzeta": "sigma_z"}


def check(arguments: Namespace) -> int:
    found = check_spin_transport(described_line(arguments))
    table = Table({name: found[name] for name in found.cols.names})
    if len(table):
        largest = table.rows[np.lexsort((-table.size, table.mendable))[:_MOST_FINDINGS]]
        _show(largest, table.cols.names)
        print(
            f"The spin transport of {len(table)} elements falls short; these are the largest. "
            "`solve` and `scan` mend what they can, and warn of the rest."
        )
    else:
        print("The spin transport of all elements is in order.")
    _write_table(table, arguments.output)
    return 0


def solve(arguments: Namespace) -> int:
    figure = _figure(arguments.plot)
    line = _line(arguments)
    actions = _actions(line, arguments, _amplitudes(arguments))
    field = spin_field(line, **actions, delta0=arguments.delta0, **_options(arguments))
    print(field)
    _write_row(field, arguments.output)
    if figure:
        figure.set_size_inches(10, 7)
        panels = figure.subplot_mosaic("AB;CC", per_subplot_kw={"A": {"projection": "3d"}})
        plot.n_on_sphere(field, ax=panels["A"])
        plot.n_against_angle(field, ax=panels["B"])
        plot.around_ring(field, ax=panels["C"])
        _write_figure(figure, arguments.plot)
    return 0 if field.converged else NOT_CONVERGED


def sodom2(arguments: Namespace) -> int:
    field = run_sodom2(arguments)
    _write_row(field, arguments.output)
    return 0 if field.converged else NOT_CONVERGED


def scan(arguments: Namespace) -> int:
    figure = _figure(arguments.plot)
    energies = {"p0c": arguments.p0c, "energy0": arguments.energy}
    parameters = {name: value for name, value in energies.items() if isinstance(value, Range)}
    for name in ("g_gamma", "delta0", "tune_shift_x", "tune_shift_y"):
        parameters[name] = getattr(arguments, name)
    variables, amplitudes = dict(arguments.vary), _amplitudes(arguments)
    n_ranges = _spread_over_a_grid([variables, parameters, amplitudes], arguments.max_points)
    if figure and n_ranges > 2:
        raise SpinError("--plot shows one or two ranges. Leave it out, or fix the others.")
    line = _line(arguments)
    spawn = multiprocessing.get_context("spawn")
    n_workers = min(arguments.workers, max(2, os.cpu_count() or arguments.workers))
    pool = ProcessPoolExecutor(n_workers, spawn) if n_workers > 1 else nullcontext()
    with pool as executor:
        table = scans.scan(
            line,
            **parameters,
            **_actions(line, arguments, amplitudes),
            adiabatic_damping=arguments.adiabatic_damping,
            variables=variables,
            executor=executor,
            checkpoint=arguments.checkpoint,
            max_points=arguments.max_points,
            with_progress=sys.stderr.isatty(),
            **_options(arguments),
        )
    inputs = [name for name in table.cols.names if name not in ("name", *RESULT_COLUMNS)]
    given = [name for name in inputs if table[name].any()]
    tunes = ["spin_tune", "carrier_spin_tune"] if has_sidebands(table) else ["spin_tune"]
    try:
        _show_scan(table, [*given, *tunes, "p_lim", "converged", "residual", "jump"])
    finally:  # a closed pipe must not lose the results
        _write_table(table, arguments.output)
        if figure:
            _draw_scan(figure, table)
            _write_figure(figure, arguments.plot)
    return 0 if table.converged.any() else NOT_CONVERGED


def _line(arguments: Namespace) -> xt.Line:
    line = described_line(arguments)
    if not arguments.no_complete:
        complete_spin_transport(line)
    return line


def _amplitudes(arguments: Namespace) -> dict[str, Any]:
    """For each mode its action, or else its number of sigmas."""
    amplitudes = {}
    for action, size in _BEAM_SIZES.items():
        sigmas = f"n_sigma_{action[1:]}"
        has_size = getattr(arguments, size) is not None
        used, unused = (sigmas, action) if has_size else (action, sigmas)
        if getattr(arguments, unused) is not None:
            options = [f"--{name.replace('_', '-')}" for name in (action, size, sigmas)]
            raise SpinError("Give either {}, or {} with or without {}.".format(*options))
        given = getattr(arguments, used)
        amplitudes[used] = float(has_size) if given is None else given
    return amplitudes


def _actions(line: xt.Line, arguments: Namespace, amplitudes: dict[str, Any]) -> dict[str, Any]:
    sigmas = {name: value for name, value in amplitudes.items() if name not in ACTIONS}
    sizes = {n: size for n in _BEAM_SIZES.values() if (size := getattr(arguments, n)) is not None}
    of_beam = actions_of_beam(line, **sizes, **sigmas, energy_loss=arguments.energy_loss)
    return {name: amplitudes.get(name, of_beam[name]) for name in ACTIONS}


def _options(arguments: Namespace) -> dict[str, Any]:
    names = ("at", "method", "torus", "maps", "solver", "tol", "energy_loss", "max_effort")
    return {name: getattr(arguments, name) for name in names}


def _spread_over_a_grid(groups: list[dict[str, Any]], max_points: int) -> int:
    """Make each range an array on an axis of its own, in place. Returns how many axes there are."""
    ranges = [(group, name) for group in groups for name in group if isinstance(group[name], Range)]
    n_points = math.prod(group[name].n_values for group, name in ranges)
    require_few_enough(n_points, max_points, "--max-points")
    n_axes = 0
    for group, name in reversed(ranges):
        group[name] = np.linspace(*group[name])
        if group[name].size > 1:
            group[name] = group[name].reshape(-1, *n_axes * [1])
            n_axes += 1
    return n_axes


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
        _show(table, names)
        return
    _show(table.rows[np.linspace(0, len(table) - 1, _SAMPLED_ROWS).astype(int)], names)
    print(f"These are {_SAMPLED_ROWS} of {len(table):,} rows; --output writes them all.")
    if (p_lim := table.p_lim[table.converged]).size:
        print(
            f"{p_lim.size:,} have converged. Their p_lim is {p_lim.mean():.4f} on average, and "
            f"{p_lim.min():.4f} at least."
        )


def _show(table: xt.Table, names: Iterable[str]) -> None:
    """xtrack's own display drops the columns that do not fit, and rounds tunes to six digits."""
    formats = {"spin_tune": ".9f", "p_lim": ".7f", "residual": ".0e", "size": ".1e"}
    formats["carrier_spin_tune"] = formats["spin_tune"]

    def cell(name: str, value: Any) -> str:
        return format(value, formats.get(name, ".8g")) if isinstance(value, float) else str(value)

    columns = [[name, *(cell(name, value) for value in table[name])] for name in names]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _write_row(field: SpinField, path: Path | None) -> None:
    row = {"name": "point_0", **dict(zip(ACTIONS, field.actions, strict=True)), **solved_row(field)}
    del row["spinor"]
    _write_table(Table({name: np.array([value]) for name, value in row.items()}), path)


def _write_table(table: xt.Table, path: Path | None) -> None:
    if path is not None:
        getattr(table, f"to_{path.suffix[1:].lower()}")(path)


def _figure(path: Path | None) -> Any:
    """Made before the work, so that a missing matplotlib shows at once."""
    return None if path is None else plot.new_figure()


def _write_figure(figure: Any, path: Path) -> None:
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=130)


def run(arguments: Namespace) -> int:
    """Runs the command, with the library's own defaults for the options that were left out."""
    limits = {"max_elements": MAX_ELEMENTS, "timeout": TIMEOUT, "max_points": MAX_POINTS}
    for name, default in (vars(Options()) | limits).items():
        if getattr(arguments, name, None) is None:
            setattr(arguments, name, default)
    from .ramp_command import ramp  # these two build on this module
    from .snake_command import snakes

    commands = {"check": check, "solve": solve, "scan": scan, "snakes": snakes, "sodom2": sodom2}
    commands["ramp"] = ramp
    return commands[arguments.command](arguments)
