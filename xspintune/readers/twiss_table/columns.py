"""Which columns define the elements of each class, and which of them a table lacks."""

import re
from collections.abc import Iterable

from ...errors import SpinError
from .tfs import Row, Tfs

BENDS = ("sbend", "rbend")
STRENGTH = re.compile(r"k(\d+)(s?)l")
_ALWAYS = ("name", "keyword", "l")
_NEEDED = {
    **dict.fromkeys((*BENDS, "srotation", "xrotation", "yrotation"), ("angle",)),
    "quadrupole": ("k1l",),
    "sextupole": ("k2l",),
    "octupole": ("k3l",),
    "multipole": ("k0l", "k1l"),
    "solenoid": ("ksi",),
    "dipedge": ("h1", "e1"),
}
# These are often zero, and the optics in the header tell whether they are.
_OPTIONAL = {
    **dict.fromkeys(BENDS, ("tilt", "e1", "e2", "k0l", "k1l", "k2l", "fint", "fintx", "hgap")),
    "quadrupole": ("tilt", "k1sl"),
    "sextupole": ("tilt",),
    "multipole": ("tilt", "lrad", "k0sl", "k1sl", "k2l"),
    "dipedge": ("tilt", "fint", "hgap"),
    **dict.fromkeys(("kicker", "tkicker"), ("hkick", "vkick", "tilt")),
    "hkicker": ("hkick", "tilt"),
    "vkicker": ("vkick", "tilt"),
}
# The header says nothing of these. A magnet with no other strength may well have one of them.
_UNSEEN = {
    "sextupole": ("k2sl",),
    "octupole": ("k3sl",),
    "multipole": ("k2sl", "k3l", "k3sl", "k4l", "k5l"),
}
REWRITE = "Have MAD-X write it again with all columns and rows: select, flag=twiss, full."


def require_columns(table: Tfs) -> None:
    missing = [name for name in _ALWAYS if name not in table.columns]
    needed = _missing(table, table.rows, _NEEDED)
    if "keyword" in missing:  # so the classes are not known
        needed = [name for name in ("angle", "k1l") if name not in table.columns]
    if missing or needed:
        others = missing_optional(table)
        more = f" It has no {listed(others)} either, which may be zero." if others else ""
        raise SpinError(
            f"The table in {table.header.path} does not define its magnets: it lacks "
            f"{_the_columns([*missing, *needed])}.{more} {REWRITE}"
        )


def missing_optional(table: Tfs) -> list[str]:
    needed = _missing(table, table.rows, _NEEDED)
    return [name for name in _missing(table, table.rows, _OPTIONAL) if name not in needed]


def notes_on_columns(table: Tfs) -> Iterable[str]:
    strengths = [name for name in table.columns if STRENGTH.fullmatch(name)]
    suspects = (row for row in table.rows if _missing(table, [row], _UNSEEN))
    if idle := [row for row in suspects if not any(map(row.number, strengths))]:
        yield (
            f"The table gives no strength to {some(idle)}, and lacks "
            f"{_the_columns(_missing(table, idle, _UNSEEN))}, in which they may have one. {REWRITE}"
        )
    cavities = [row for row in table.rows if row.word("keyword") in ("rfcavity", "crabcavity")]
    if cavities and (missing := missing_for_rf(table)):
        yield (
            f"The table lacks {_the_columns(missing)}, so its cavities ({some(cavities)}) are off "
            f"and there is no synchrotron motion. {REWRITE}"
        )


def missing_for_rf(table: Tfs) -> list[str]:
    needed = ("volt", "lag", "harmon" if "harmon" in table.columns else "freq")
    return [name for name in needed if name not in table.columns]


def _missing(table: Tfs, rows: list[Row], by_class: dict[str, tuple[str, ...]]) -> list[str]:
    kinds = dict.fromkeys(row.word("keyword") for row in rows)
    wanted = dict.fromkeys(name for kind in kinds for name in by_class.get(kind, ()))
    return [name for name in wanted if name not in table.columns]


def listed(columns: list[str]) -> str:
    return ", ".join(columns).upper()


def _the_columns(columns: list[str]) -> str:
    return f"the column{'s' * (len(columns) > 1)} {listed(columns)}"


def some(rows: list[Row], most: int = 3) -> str:
    names = list(dict.fromkeys(row.word("name") for row in rows))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
