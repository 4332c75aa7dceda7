"""The options of ``xspintune polarization``. Nothing slow is imported here."""

from typing import Any

from .argument_types import add_shared, count, finite

SUMMARY = "Find the radiative polarization of an electron ring, at one setting or in a scan."


def add_polarization_options(parser: Any) -> None:
    parser.epilog = "A RANGE is FIRST:LAST:COUNT or a number. --p0c and --energy take one too."
    add_shared(parser, "g-gamma", "vary", "plot")
    parser.add_argument("--sources", action="store_true", help="list the bends that depolarize")
    beam = parser.add_argument_group("the beam, which by default is the natural one")
    for name in ("--gemitt-x", "--gemitt-y"):
        beam.add_argument(name, type=finite, metavar="METRES", help="geometric rms emittance")
    beam.add_argument("--sigma-delta", type=finite, metavar="NUMBER", help="rms momentum spread")
    how = parser.add_argument_group("the computation, as in xspintune.radiative_scan")
    how.add_argument("--rtol", type=float)
    how.add_argument("--max-order", type=count, metavar="N")
    how.add_argument("--method", choices=("4d", "6d"))
    how.add_argument("--no-energy-loss", action="store_true", help="sit at the RF's zero crossing")
    add_shared(how, "max-effort", "no-complete", "workers", "checkpoint", "max-points")
