"""What ``xspintune ramp`` does."""

import sys
from argparse import Namespace

import numpy as np
import xtrack as xt

from .. import plot
from ..studies import ramp as ramps
from .inputs import prepared_line, workers_of
from .outputs import NOT_CONVERGED, figure_for, show, write_figure, write_table

_KEYWORDS = (
    *("jx", "jy", "jzeta", "nemitt_x", "nemitt_y", "sigma_z", "g_gamma", "turns", "seconds"),
    *("n_particles", "max_particles", "n_rows", "checkpoint"),
    *("at", "method", "torus", "delta0", "max_effort"),
)
_SHOWN_ROWS, _SHOWN_DIGITS = 11, 4


def ramp(arguments: Namespace) -> int:
    figure = figure_for(arguments.plot)
    given = {name: getattr(arguments, name) for name in _KEYWORDS} | {"tol": arguments.ramp_tol}
    given["moving_bucket"] = {"yes": True, "no": False}.get(arguments.moving_bucket)
    for option, keyword in (("p0c", "p0c"), ("energy", "energy0")):
        if isinstance(values := getattr(arguments, option), list):
            given[keyword] = values
            setattr(arguments, option, values[0])
    line = prepared_line(arguments)
    with workers_of(arguments) as executor:
        table = ramps.ramp(
            line,
            **{name: value for name, value in given.items() if value is not None},
            variables=dict(arguments.vary),
            executor=executor,
            with_progress=sys.stderr.isatty(),
        )
    try:
        _show_ramp(table, [name for name, _ in arguments.vary])
    finally:  # a closed pipe must not lose the results
        write_table(table, arguments.output)
        if figure:
            plot.ramp(table, ax=figure.add_subplot())
            write_figure(figure, arguments.plot)
    return 0 if table.converged else NOT_CONVERGED


def _show_ramp(table: xt.Table, variables: list[str]) -> None:
    rows = np.unique(np.linspace(0, len(table) - 1, _SHOWN_ROWS).astype(int))
    results = ["s_dot_n", "polarization", "p_lim"]
    _show_rounded(table.rows[rows], ["turn", "g_gamma", *variables, *results], results)
    if len(losses := table.losses):
        print("\nThe largest losses:")
        _show_rounded(losses, ["loss", "g_gamma", "resonance"], ["loss", "g_gamma"])
    print(
        f"\nThe transmission is {table.transmission:.4f} +- {table.transmission_error:.0e}, "
        f"from {table.n_particles} particles."
    )


def _show_rounded(table: xt.Table, names: list[str], rounded: list[str]) -> None:
    texts = {name: np.char.mod(f"%.{_SHOWN_DIGITS}f", table[name]) for name in rounded}
    show(xt.Table({name: table[name] for name in ("name", *names)} | texts), names)
