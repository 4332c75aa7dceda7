"""The options of ``xspintune snakes``. Nothing slow is imported here."""

from typing import Any

from .argument_types import add_shared, count

SUMMARY = "Search the axes of the snakes for the best P_lim over a RANGE of energy."
# As in studies/snake_schemes/objectives.py. A test keeps them equal.
OBJECTIVES = ("mean_p_lim", "min_p_lim", "tune_spread")


def add_snake_options(parser: Any) -> None:
    parser.epilog = (
        "A RANGE is FIRST:LAST:COUNT. --p0c and --energy take one too, and the ring is then loaded "
        "at its FIRST value. Angles are printed in degrees, and written to --output in radians."
    )
    search = parser.add_argument_group("the search, as in xspintune.optimize_snakes")
    add_shared(search, "g-gamma", "adiabatic-damping")
    add = search.add_argument
    add(
        "--optimize",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="NAME,NAME,...",
        help="the snakes to turn; by default all full ones. --snake names them snake1, snake2, ...",
    )
    add("--objective", choices=OBJECTIVES, help="mean_p_lim by default")
    add("--spin-tune", type=float, metavar="TUNE", help="on the closed orbit; 0.5 by default")
    add("--tune-tolerance", type=float, metavar="TUNE", help="how far that may be missed")
    add("--angle-step", type=float, metavar="DEGREES", help="keep to a grid, such as 22.5")
    add(
        "--max-phase-shift",
        type=float,
        metavar="DEGREES",
        help="also vary the vertical phase advances between the snakes, by up to 180",
    )
    add("--n-schemes", type=count, metavar="N", help="rows to show")
    add("--max-estimates", type=count, metavar="N", help="limit the schemes that are tried")
    add("--max-fields", type=count, metavar="N", help="limit the fields of the ranking")
