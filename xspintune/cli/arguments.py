"""The commands' arguments. Nothing slow is imported here, so that ``--help`` answers at once."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import SpinError
from ..files.safe_writing import require_writable
from . import polarization_arguments, ramp_arguments, snake_arguments
from .argument_types import a_range, add_shared, assignments, finite, snake, values

# As in field/options.py, which imports xtrack. A test keeps them equal.
ACTIONS = ("jx", "jy", "jzeta")
CHOICES = {
    "method": ("4d", "6d"),
    "torus": ("nonlinear", "linear"),
    "maps": ("auto", "tracked", "fitted"),
    "solver": ("auto", "dense", "sodom1"),
}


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
        ranges = dict.fromkeys(("scan", "snakes", "polarization"), a_range) | {"ramp": values}
        _add_lattice(subparser, ranges.get(name, float))
        add_shared(subparser, "output")
        return subparser

    command("check", "List the elements whose spin transport falls short in plain xtrack.")
    _add_solving(command("solve", "Find the spin field on one torus."), float, "NUMBER")
    scan = command("scan", "Scan the spin tune and P_lim. A RANGE is FIRST:LAST:COUNT or a number.")
    scan.epilog = "--p0c and --energy take a RANGE too. The ring is then loaded at its FIRST value."
    _add_solving(scan, a_range, "RANGE")
    add_shared(scan, "g-gamma", "adiabatic-damping")
    for plane in "xy":
        scan.add_argument(
            f"--tune-shift-{plane}", type=a_range, metavar="RANGE", help="is added to the tune"
        )
    add_shared(scan, "vary", "workers", "checkpoint", "max-points")
    snakes = command("snakes", snake_arguments.SUMMARY)
    _add_solving(snakes, float, "NUMBER")
    snake_arguments.add_snake_options(snakes)
    ramp_arguments.add_ramp_options(command("ramp", ramp_arguments.SUMMARY))
    polarization = command("polarization", polarization_arguments.SUMMARY)
    polarization_arguments.add_polarization_options(polarization)
    _add_sodom2(commands)
    arguments = parser.parse_args(_with_negative_values_joined(_with_sodom2_named(argv)))
    _require_usable_outputs(arguments)
    return arguments


def _add_sodom2(commands: Any) -> None:
    summary = "Run an input file of Bmad's sodom2, and write the files that it would."
    parser = commands.add_parser("sodom2", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("init", nargs="?", default="sodom2.init", help="sodom2.init by default")
    parser.add_argument("--torus", dest="chosen_torus", choices=CHOICES["torus"])
    parser.add_argument("--tol", type=float)
    add_shared(parser, "max-effort", "max-elements", "output")


def _with_sodom2_named(argv: Sequence[str]) -> Sequence[str]:
    """An input file of sodom2 needs no command, and `solve` takes it too."""
    rest = argv[1:] if argv and argv[0] == "solve" else argv
    return ["sodom2", *rest] if rest and rest[0].lower().endswith(".init") else argv


def _require_usable_outputs(arguments: argparse.Namespace) -> None:
    """They are checked at once, and not after the work is done."""
    uses = {os.path.realpath(path): "the lattice" for path in getattr(arguments, "lattice", ())}
    for option in ("checkpoint", "output", "plot"):
        if (path := getattr(arguments, option, None)) is not None:
            require_writable(path)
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
    ring.add_argument("--set", **assignments(finite, "NAME=VALUE"), help="set a line variable")
    ring.add_argument(
        "--snake",
        type=snake,
        action="append",
        default=[],
        metavar="AT[,AXIS[,DEGREES]]",
        help="insert a snake at an element or an s. AXIS is x, y, s (the default) or a horizontal "
        "direction in degrees from x. It turns spins by 180 DEGREES unless told. Repeatable",
    )
    add_shared(ring, "max-elements")
    ring.add_argument("--timeout", type=finite, metavar="SECONDS", help="limit MAD-X's run")


def _add_solving(parser: Any, kind: Callable[[str], Any], metavar: str) -> None:
    for name in ACTIONS:
        parser.add_argument(f"--{name}", type=kind, metavar=metavar, help="in metres")
    beam = parser.add_argument_group("a beam, in place of the actions")
    for mode, size in (("x", "nemitt-x"), ("y", "nemitt-y"), ("zeta", "sigma-z")):
        meaning = "rms bunch length" if mode == "zeta" else "normalized rms emittance"
        beam.add_argument(f"--{size}", type=finite, metavar="METRES", help=meaning)
        beam.add_argument(f"--n-sigma-{mode}", type=kind, metavar=metavar, help="1 by default")
    parser.add_argument("--delta0", type=kind, metavar=metavar, help="momentum offset, in 4D")
    add_shared(parser, "plot")
    how = parser.add_argument_group("the computation, as in xspintune.spin_field")
    how.add_argument("--at", metavar="ELEMENT")
    for name, choices in CHOICES.items():
        how.add_argument(f"--{name}", choices=choices)
    how.add_argument("--tol", type=float)
    how.add_argument(
        "--energy-loss", action="store_true", help="put a radiating beam at its synchronous phase"
    )
    add_shared(how, "max-effort", "no-complete")


def _with_negative_values_joined(argv: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 and -1:1:5 for options."""
    joined: list[str] = []
    for word in argv:
        if re.match(r"-[\d.]", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
