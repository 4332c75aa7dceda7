"""The commands' arguments. Nothing slow is imported here, so that ``--help`` answers at once."""

import argparse
import contextlib
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from ..errors import SpinError
from . import polarization_arguments, ramp_arguments, snake_arguments

# As in field/options.py, which imports xtrack. A test keeps them equal.
ACTIONS = ("jx", "jy", "jzeta")
CHOICES = {
    "method": ("4d", "6d"),
    "torus": ("nonlinear", "linear"),
    "maps": ("auto", "tracked", "fitted"),
    "solver": ("auto", "dense", "sodom1"),
}
TABLE_SUFFIXES = (".csv", ".json", ".tfs")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "s": (0.0, 0.0, 1.0)}


class Snake(NamedTuple):
    at: str
    axis: tuple[float, float, float]
    angle: float


class Range(NamedTuple):
    """Not yet an array, since the scan may be too large to make one."""

    first: float
    last: float
    n_values: int


class _Once(argparse.Action):
    """Stores a value. argparse's own action would let a second one replace it."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        given = vars(namespace).setdefault("given", set())
        if self.dest in given:
            parser.error(f"{option} is given twice. Give it once")
        given.add(self.dest)
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise SpinError(f"{message}. See `{self.prog} --help`.")


def parsed(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="xspintune", description="The n-axis and spin tune of a storage ring.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> Any:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        energies = {"scan": _range, "snakes": _range, "ramp": ramp_arguments.values}
        energies["polarization"] = _range
        _add_lattice(subparser, energies.get(name, float))
        subparser.add_argument(
            "--output", type=_file(TABLE_SUFFIXES), metavar="FILE", help="write the table"
        )
        return subparser

    command("check", "List the elements whose spin transport falls short in plain xtrack.")
    _add_solving(command("solve", "Find the spin field on one torus."), float, "NUMBER")
    scan = command("scan", "Scan the spin tune and P_lim. A RANGE is FIRST:LAST:COUNT or a number.")
    scan.epilog = "--p0c and --energy take a RANGE too. The ring is then loaded at its FIRST value."
    _add_solving(scan, _range, "RANGE")
    scan.add_argument("--g-gamma", type=_range, metavar="RANGE", help="energy, at fixed optics")
    scan.add_argument(
        "--adiabatic-damping",
        action="store_true",
        help="the actions hold at the ring's own energy, and shrink as the energy rises",
    )
    for plane in "xy":
        scan.add_argument(
            f"--tune-shift-{plane}", type=_range, metavar="RANGE", help="is added to the tune"
        )
    scan.add_argument("--vary", **_assignments(_range, "NAME=RANGE"), help="scan a line variable")
    scan.add_argument("--workers", type=_count, default=1, metavar="N", help="processes to use")
    scan.add_argument("--checkpoint", metavar="FILE", help="keep finished rows, and resume")
    scan.add_argument("--max-points", type=_count, metavar="N", help="refuse a larger scan")
    snakes = command("snakes", snake_arguments.SUMMARY)
    _add_solving(snakes, float, "NUMBER")
    snake_arguments.add_snake_options(snakes, _range, _count)
    vary = _assignments(ramp_arguments.values, "NAME=VALUES")
    ramp = command("ramp", ramp_arguments.SUMMARY)
    ramp_arguments.add_ramp_options(ramp, _count, _file(_PLOT_SUFFIXES), vary)
    kinds = {"range": _range, "count": _count, "number": _finite, "plot": _file(_PLOT_SUFFIXES)}
    polarization_arguments.add_polarization_options(
        command("polarization", polarization_arguments.SUMMARY),
        kinds,
        _assignments(_range, "NAME=RANGE"),
    )
    _add_sodom2(commands)
    arguments = parser.parse_args(_with_negative_values_joined(_with_sodom2_named(argv)))
    _require_distinct_files(arguments)
    return arguments


def _add_sodom2(commands: Any) -> None:
    summary = "Run an input file of Bmad's sodom2, and write the files that it would."
    parser = commands.add_parser("sodom2", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("init", nargs="?", default="sodom2.init", help="sodom2.init by default")
    parser.add_argument("--torus", dest="chosen_torus", choices=CHOICES["torus"])
    parser.add_argument("--tol", type=float)
    parser.add_argument("--max-effort", type=float, metavar="TURNS", help="limit the work")
    parser.add_argument("--max-elements", type=_count, metavar="N", help="refuse a longer line")
    parser.add_argument("--output", type=_file(TABLE_SUFFIXES), metavar="FILE", help="as in solve")


def _with_sodom2_named(argv: Sequence[str]) -> Sequence[str]:
    """An input file of sodom2 needs no command, and `solve` takes it too."""
    rest = argv[1:] if argv and argv[0] == "solve" else argv
    return ["sodom2", *rest] if rest and rest[0].lower().endswith(".init") else argv


def _require_distinct_files(arguments: argparse.Namespace) -> None:
    uses = {os.path.realpath(path): "the lattice" for path in getattr(arguments, "lattice", ())}
    for option in ("checkpoint", "output", "plot"):
        if path := getattr(arguments, option, None):
            use = uses.setdefault(os.path.realpath(path), f"--{option}")
            if use != f"--{option}":
                raise SpinError(f"--{option} would overwrite {path}, which is {use}. Name another.")


def _add_lattice(parser: Any, energies: Callable[[str], Any]) -> None:
    parser.add_argument(
        "lattice", nargs="+", help="MAD-X, Bmad or xsuite JSON files, hera-like or yokoya"
    )
    ring = parser.add_argument_group("the ring")
    ring.add_argument("--sequence", metavar="NAME", help="which sequence or line of the file")
    ring.add_argument("--particle", metavar="SPECIES", help="proton, electron, deuteron, ...")
    ring.add_argument("--moment", type=float, metavar="G", help="the anomalous magnetic moment")
    energy = ring.add_mutually_exclusive_group()
    energy.add_argument("--p0c", type=energies, metavar="EV", help="momentum times c, in eV")
    energy.add_argument("--energy", type=energies, metavar="EV", help="total energy, in eV")
    ring.add_argument("--set", **_assignments(_finite, "NAME=VALUE"), help="set a line variable")
    ring.add_argument(
        "--snake",
        type=_snake,
        action="append",
        default=[],
        metavar="AT[,AXIS[,DEGREES]]",
        help="insert a snake at an element or an s. AXIS is x, y, s (the default) or a horizontal "
        "direction in degrees from x. It turns spins by 180 DEGREES unless told. Repeatable",
    )
    ring.add_argument("--max-elements", type=_count, metavar="N", help="refuse a longer line")
    ring.add_argument("--timeout", type=_finite, metavar="SECONDS", help="limit MAD-X's run")


def _add_solving(parser: Any, kind: Callable[[str], Any], metavar: str) -> None:
    for name in ACTIONS:
        parser.add_argument(f"--{name}", type=kind, metavar=metavar, help="in metres")
    beam = parser.add_argument_group("a beam, in place of the actions")
    for mode, size in (("x", "nemitt-x"), ("y", "nemitt-y"), ("zeta", "sigma-z")):
        meaning = "rms bunch length" if mode == "zeta" else "normalized rms emittance"
        beam.add_argument(f"--{size}", type=_finite, metavar="METRES", help=meaning)
        beam.add_argument(f"--n-sigma-{mode}", type=kind, metavar=metavar, help="1 by default")
    parser.add_argument("--delta0", type=kind, metavar=metavar, help="momentum offset, in 4D")
    parser.add_argument("--plot", type=_file(_PLOT_SUFFIXES), metavar="FILE", help="write a plot")
    how = parser.add_argument_group("the computation, as in xspintune.spin_field")
    how.add_argument("--at", metavar="ELEMENT")
    for name, choices in CHOICES.items():
        how.add_argument(f"--{name}", choices=choices)
    how.add_argument("--tol", type=float)
    how.add_argument("--max-effort", type=float, metavar="TURNS", help="limit the work of a solve")
    how.add_argument(
        "--energy-loss", action="store_true", help="put a radiating beam at its synchronous phase"
    )
    how.add_argument(
        "--no-complete", action="store_true", help="keep xtrack's own, incomplete spin transport"
    )


def _with_negative_values_joined(argv: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 and -1:1:5 for options."""
    joined: list[str] = []
    for word in argv:
        if re.match(r"-[\d.]", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _range(text: str) -> float | Range:
    try:
        if ":" not in text:
            return _finite(text)
        first, last, count = text.split(":")
        return Range(_finite(first), _finite(last), _count(count))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor FIRST:LAST:COUNT, such as 0:5e-8:101"
        ) from None


def _count(text: str) -> int:
    with contextlib.suppress(ValueError):
        if (number := float(text)) >= 1 and number.is_integer():
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a count of 1 or more")


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def _assignments(kind: Callable[[str], Any], metavar: str) -> dict[str, Any]:
    def assignment(text: str) -> tuple[str, Any]:
        name, _, value = text.partition("=")
        try:
            return name, kind(value)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {metavar}") from None

    return {"type": assignment, "action": "append", "default": [], "metavar": metavar}


def _snake(text: str) -> Snake:
    words = text.split(",")
    try:
        at, axis, degrees = words + ["s", "180"][len(words) - 1 :]
        if axis.lower() in _AXES:
            return Snake(at, _AXES[axis.lower()], math.radians(_finite(degrees)))
        angle = math.radians(_finite(axis))
        return Snake(at, (math.cos(angle), 0.0, math.sin(angle)), math.radians(_finite(degrees)))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not AT[,AXIS[,DEGREES]], such as ip1,x or 120.5,45,18"
        ) from None


def _file(suffixes: tuple[str, ...]) -> Callable[[str], Path]:
    """Checked at once, and not after the work is done."""

    def output_file(text: str) -> Path:
        path = Path(text)
        if path.suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {', '.join(suffixes)}")
        if os.path.isdir(path):
            raise argparse.ArgumentTypeError(f"{text!r} is a folder")
        if not os.path.isdir(path.parent):
            raise argparse.ArgumentTypeError(f"the folder {str(path.parent)!r} does not exist")
        return path

    return output_file
