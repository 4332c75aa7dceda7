"""The options of ``xspintune polarization``. Nothing slow is imported here."""

from typing import Any

SUMMARY = "Find the radiative polarization of an electron ring, at one setting or in a scan."


def add_polarization_options(parser: Any, kinds: dict[str, Any], vary: dict[str, Any]) -> None:
    """`kinds` has the types of a "range", a "count", a "number" and the file of a "plot"."""
    parser.epilog = "A RANGE is FIRST:LAST:COUNT or a number. --p0c and --energy take one too."
    parser.add_argument(
        "--g-gamma", type=kinds["range"], metavar="RANGE", help="energy, at fixed optics"
    )
    parser.add_argument("--vary", **vary, help="scan a line variable")
    parser.add_argument("--sources", action="store_true", help="list the bends that depolarize")
    parser.add_argument("--plot", type=kinds["plot"], metavar="FILE", help="write a plot")
    beam = parser.add_argument_group("the beam, which by default is the natural one")
    for name in ("--gemitt-x", "--gemitt-y"):
        beam.add_argument(
            name, type=kinds["number"], metavar="METRES", help="geometric rms emittance"
        )
    beam.add_argument(
        "--sigma-delta", type=kinds["number"], metavar="NUMBER", help="rms momentum spread"
    )
    how = parser.add_argument_group("the computation, as in xspintune.radiative_scan")
    how.add_argument("--rtol", type=float, default=1e-2)
    how.add_argument("--max-order", type=kinds["count"], default=20, metavar="N")
    how.add_argument("--method", choices=("4d", "6d"))
    how.add_argument("--no-energy-loss", action="store_true", help="sit at the RF's zero crossing")
    how.add_argument("--no-complete", action="store_true", help="keep xtrack's own spin transport")
    how.add_argument(
        "--workers", type=kinds["count"], default=1, metavar="N", help="processes to use"
    )
    how.add_argument("--checkpoint", metavar="FILE", help="keep finished rows, and resume")
    how.add_argument(
        "--max-points",
        dest="most_points",
        type=kinds["count"],
        metavar="N",
        help="refuse a larger scan",
    )
