"""Running an input file of Bmad's sodom2."""

import math
import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ...errors import SpinError
from ...field.solve import spin_field
from ...field.spin_field import SpinField
from ...files.safe_writing import require_writable, written_whole
from ...readers.bmad import PLACE_MARKER
from ...readers.limits import limits_from
from ...readers.loading import load_bmad_with_place
from ...transport import complete_spin_transport
from .namelist import Settings, expanded, read_settings
from .results import MOST_CHECKED, Result


def run_sodom2(arguments: Namespace) -> SpinField:
    init = Path(arguments.init)
    settings = read_settings(init)
    # sodom2 looks only in the working folder.
    lattice = expanded(settings.lat_file)
    lattice = lattice if lattice.exists() else init.parent / lattice
    outputs = [expanded(settings.n_axis_output_file), expanded(settings.particle_output_file)]
    _require_usable([*outputs, *filter(None, [arguments.output])], [init, lattice])
    print(f"Initialization file: {init}")
    limits = limits_from(arguments.max_elements, arguments.timeout)
    line = load_bmad_with_place(lattice, settings.ele_eval, limits)
    complete_spin_transport(line)
    field = spin_field(
        line,
        *settings.actions(),
        at=PLACE_MARKER,
        torus=arguments.chosen_torus or ("linear" if settings.linear_tracking else "nonlinear"),
        n_samples=settings.grid(),
        tol=arguments.tol,
        max_effort=arguments.max_effort,
    )
    result = Result(field, settings)
    try:
        _report(field, result, settings)
    finally:  # a closed pipe must not lose the results
        for path, rows in zip(outputs, (result.n_axis_file(), result.particle_file()), strict=True):
            _write(path, rows)
    print(f" Written: {outputs[0]} and {outputs[1]}")
    return field


def _require_usable(outputs: list[Path], inputs: list[Path]) -> None:
    """At once, and not after the work is done."""
    taken = {os.path.realpath(path) for path in inputs}
    for path in outputs:
        require_writable(path)
        if os.path.realpath(path) in taken:
            raise SpinError(f"The output {path} is also an input or another output. Rename it.")
        taken.add(os.path.realpath(path))


def _report(field: SpinField, result: Result, settings: Settings) -> None:
    print(" Oscillating modes:", *(f"  {'FT'[bool(action)]}" for action in field.actions))
    print(f" RF is {'ON' if field.method == '6d' else 'OFF'}")
    if settings.print_n_mat:
        print(" N matrix, from the normalized coordinates to x, px, y, py, z, pz:")
        print(*result.n_matrix(), sep="\n")
    print(f" ADST = {result.adst:.12f}")
    if min(counts := settings.check_n_pts) > 0:
        some = f" (at {MOST_CHECKED} of the points)" * (math.prod(counts) > MOST_CHECKED)
        action = result.mean_spin_action(counts)
        print(f" Average spin action for n-axis check{some} = {action:.8E}")
    place = f"the exit of {settings.ele_eval}" if settings.ele_eval else "the start"
    print(repr(field).replace(PLACE_MARKER, place, 1))


def _write(path: Path, rows: Iterable[str]) -> None:
    with written_whole(path) as scratch:
        scratch.write_text("".join(f"{row}\n" for row in rows), "utf-8")
