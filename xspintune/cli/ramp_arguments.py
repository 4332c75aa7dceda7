"""The arguments of ``xspintune ramp``. Nothing slow is imported here."""

from typing import Any

from .argument_types import add_shared, assignments, count, values

SUMMARY = "Track spins through an energy ramp. VALUES are FIRST:LAST, or a table as in 20,25,40."
_BEAM_SIZES = {
    "nemitt-x": "normalized rms emittance",
    "nemitt-y": "normalized rms emittance",
    "sigma-z": "rms bunch length at the start",
}


def add_ramp_options(parser: Any) -> None:
    parser.epilog = "--p0c and --energy take VALUES too. The ring is then loaded at the first."
    add_shared(parser, "plot")
    ramp = parser.add_argument_group("the ramp")
    ramp.add_argument("--g-gamma", type=values, metavar="VALUES", help="energy, at fixed optics")
    ramp.add_argument("--vary", **assignments(values, "NAME=VALUES"), help="ramp a line variable")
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
    add_shared(how, "max-effort", "workers", "checkpoint", "no-complete")
