"""``xspintune polarization``: the radiative polarization of an electron ring."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import xtrack as xt

from .. import plot
from ..errors import SpinError
from ..lines.settings import line_set_to
from ..studies.electrons import depolarization_sources, radiative_scan
from ..studies.electrons.turn_model.tracked_model import SIZES
from .inputs import prepared_line, scanned_energies, spread_over_a_grid, workers_of
from .outputs import NOT_CONVERGED, figure_for, show, write_figure, write_table

_PASSED_ON = (*SIZES, "rtol", "max_order", "method", "max_effort")
_MOST_SOURCES = 10
_SHOWN = {
    "polarization": ".4f",
    "polarization_error": ".0e",
    "polarization_linear": ".4f",
    "buildup_time": ".4g",
    "depolarization_time": ".3g",
}


def polarization(arguments: Namespace) -> int:
    figure = figure_for(arguments.plot)
    energies, variables = scanned_energies(arguments), dict(arguments.vary)
    n_ranges = spread_over_a_grid([variables, energies], arguments.max_points)
    given = {name: getattr(arguments, name) for name in _PASSED_ON}
    options = {name: value for name, value in given.items() if value is not None}
    options["energy_loss"] = not arguments.no_energy_loss
    if arguments.sources and (n_ranges or arguments.checkpoint):
        raise SpinError("--sources is for one setting. Leave out the ranges and --checkpoint.")
    if figure and not (n_ranges or arguments.sources):
        raise SpinError("--plot shows a scan or the sources. Give a range, or --sources.")

    line = prepared_line(arguments)
    if arguments.sources:
        setting = {
            name: float(np.ravel(value)[0]) for name, value in (energies | variables).items()
        }
        with line_set_to(line, setting):
            table = depolarization_sources(line, with_progress=sys.stderr.isatty(), **options)
    else:
        with workers_of(arguments) as executor:
            table = radiative_scan(
                line,
                **energies,
                variables=variables,
                executor=executor,
                checkpoint=arguments.checkpoint,
                max_points=arguments.max_points,
                with_progress=sys.stderr.isatty(),
                **options,
            )
    try:
        _show_sources(table) if arguments.sources else _show_scan(table, [*variables, *energies])
    finally:  # a closed pipe must not lose the results
        write_table(table, arguments.output)
        if figure:
            figure.set_size_inches(9, 4.5)
            draw = plot.depolarization_sources if arguments.sources else plot.polarization
            draw(table, ax=figure.add_subplot())
            write_figure(figure, arguments.plot)
    return 0 if np.any(table.converged) else NOT_CONVERGED


def _show_scan(table: xt.Table, scanned: list[str]) -> None:
    _show_formatted(
        table, dict.fromkeys(scanned, ".8g") | _SHOWN | {"converged": "", "resonance": ""}
    )
    if len(table) == 1:
        sizes = (f"{name} = {table[name][0]:.4g}" for name in (*SIZES, "synchrotron_tune"))
        print(f"The beam has {', '.join(sizes)}.")


def _show_sources(table: xt.Table) -> None:
    rates = dict.fromkeys(("rate", "rate_x", "rate_y", "rate_zeta"), ".2e")
    _show_formatted(
        table.rows[np.argsort(-table.rate)[:_MOST_SOURCES]],
        {"name": "", "s": ".2f", "share": ".3f"} | rates,
    )
    print(
        f"These depolarize most, of {len(table)} elements; rates are in 1/s. The polarization is "
        f"{table.polarization:.4f}, and the depolarization time {table.depolarization_time:.3g} s."
    )


def _show_formatted(table: xt.Table, formats: dict[str, str]) -> None:
    cells: Any = {
        name: [format(each, form) for each in table[name]] for name, form in formats.items()
    }
    show(cells, formats)
