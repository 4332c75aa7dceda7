"""From the arguments to what the library takes."""

import math
import multiprocessing
import os
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import SpinError
from ..field.options import ACTIONS
from ..studies.beams import actions as actions_of_beam
from ..studies.scan.size import require_few_enough
from ..transport import complete_spin_transport
from .argument_types import Range
from .lines import described_line

_BEAM_SIZES = {"jx": "nemitt_x", "jy": "nemitt_y", "jzeta": "sigma_z"}


def prepared_line(arguments: Namespace) -> xt.Line:
    line = described_line(arguments)
    if not arguments.no_complete:
        complete_spin_transport(line)
    return line


def amplitudes_of(arguments: Namespace) -> dict[str, Any]:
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


def actions_of(line: xt.Line, arguments: Namespace, amplitudes: dict[str, Any]) -> dict[str, Any]:
    sigmas = {name: value for name, value in amplitudes.items() if name not in ACTIONS}
    sizes = {n: size for n in _BEAM_SIZES.values() if (size := getattr(arguments, n)) is not None}
    of_beam = actions_of_beam(line, **sizes, **sigmas, energy_loss=arguments.energy_loss)
    return {name: amplitudes.get(name, of_beam[name]) for name in ACTIONS}


def options_of(arguments: Namespace) -> dict[str, Any]:
    names = ("at", "method", "torus", "maps", "solver", "tol", "energy_loss", "max_effort")
    return {name: getattr(arguments, name) for name in names}


def scanned_energies(arguments: Namespace) -> dict[str, Any]:
    """A single --p0c or --energy is not among them, since the line is loaded at it."""
    given = {"p0c": arguments.p0c, "energy0": arguments.energy}
    ranges = {name: value for name, value in given.items() if isinstance(value, Range)}
    return ranges if arguments.g_gamma is None else ranges | {"g_gamma": arguments.g_gamma}


def spread_over_a_grid(groups: list[dict[str, Any]], max_points: int) -> int:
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


def workers_of(arguments: Namespace) -> AbstractContextManager[ProcessPoolExecutor | None]:
    count = min(arguments.workers, max(2, os.cpu_count() or arguments.workers))
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, spawn) if count > 1 else nullcontext()
