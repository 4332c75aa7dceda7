"""Which of a file's lines to take."""

import difflib
from collections.abc import Collection

from ..errors import SpinError


def choose_line(wanted: str | None, names: Collection[str], likely: Collection[str]) -> str:
    """`wanted` as `names` spells it, or without a wish, the only `likely` one."""
    if not names:
        raise SpinError(
            "The input defines no sequence or line. Give also the file that holds the lattice."
        )
    if wanted is None:
        if len(likely) == 1:
            return next(iter(likely))
        raise SpinError(
            f"The sequence is ambiguous: the input has {_listed(likely or names)}. "
            "Choose one with sequence=."
        )
    matches = [wanted] if wanted in names else [n for n in names if n.lower() == wanted.lower()]
    if len(matches) != 1:
        by_lower_case = {name.lower(): name for name in names}
        nearest = difflib.get_close_matches(wanted.lower(), by_lower_case, n=1)
        hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
        raise SpinError(f"There is no sequence {wanted!r}.{hint} Choose from {_listed(names)}.")
    return matches[0]


def _listed(names: Collection[str], most: int = 20) -> str:
    # Rings are defined after their parts, so the last names are the likely ones.
    shown = ", ".join(repr(name) for name in list(names)[-most:])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
