"""The arguments of ``xspintune ramp``. Nothing slow is imported here."""

import argparse
import math
from collections.abc import Callable
from typing import Any

SUMMARY = "Track spins through an energy ramp. VALUES are FIRST:LAST, or a table as in 20,25,40."
_BEAM_SIZES = {
    "nemitt-x": "normalized rms emittance",
    "nemitt-y": "normalized rms emittance",
    "sigma-z": "rms bunch length at the start",
}


def values(text: str) -> float | list[float]:
    words = text.split(":") if text.count(":") == 1 else text.split(",")
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number, nor FIRST:LAST, nor a table such as 20,25,40"
        )
    return numbers if len(numbers) > 1 else numbers[0]


def add_ramp_options(
    parser: Any, count: Callable[[str], int], picture: Callable[[str], Any], vary: dict[str, Any]
) -> None:
    """`count` and `picture` read such arguments, and `vary` describes NAME=VALUES."""
    parser.epilog = "--p0c and --energy take VALUES too. The ring is then loaded at the first."
    parser.add_argument("--plot", type=picture, metavar="FILE", help="write a plot")
    ramp = parser.add_argument_group("the ramp")
    ramp.add_argument("--g-gamma", type=values, metavar="VALUES", help="energy, at fixed optics")
    ramp.add_argument("--vary", **vary, help="let a line variable follow the ramp")
    duration = ramp.add_mutually_exclusive_group(required=True)
    for unit in ("turns", "seconds"):
        meaning = "the duration, or the moment of each row of the table"
        duration.add_argument(f"--{unit}", type=values, metavar="VALUES", help=meaning)

    beam = parser.add_argument_group("one torus, or a Gaussian beam")
    for name in ("jx", "jy", "jzeta"):
        beam.add_argument(f"--{name}", type=float, metavar="METRES", help="action at the start")
    for name, meaning in _BEAM_SIZES.items():
        beam.add_argument(f"--{name}", type=float, metavar="METRES", help=meaning)

    how = parser.add_argument_group("the computation, as in xspintune.ramp")
    how.add_argument(
        "--tol", type=float, dest="ramp_tol", metavar="TOL", help="of the transmission"
    )
    for name in ("n-particles", "max-particles", "n-rows"):
        how.add_argument(f"--{name}", type=count, metavar="N")
    how.add_argument(
        "--moving-bucket", choices=("yes", "no"), help="whether the line's cavities accelerate"
    )
    how.add_argument("--at", metavar="ELEMENT")
    how.add_argument("--method", choices=("4d", "6d"))
    how.add_argument("--torus", choices=("nonlinear", "linear"))
    how.add_argument("--delta0", type=float, metavar="NUMBER", help="momentum offset, in 4D")
    how.add_argument("--max-effort", type=float, metavar="TURNS", help="limit the fit of the maps")
    how.add_argument("--workers", type=count, default=1, metavar="N", help="processes to use")
    how.add_argument("--checkpoint", metavar="FILE", help="keep the particles, and resume")
    how.add_argument(
        "--no-complete", action="store_true", help="keep xtrack's own, incomplete spin transport"
    )
