"""Telling the files of other codes by their content, once they have failed to load."""

import re
from pathlib import Path

from ..errors import SpinError

_REMEDIES = {
    "a Bmad file": "Load it by itself, under a name that ends in .bmad.",
    "an elegant file": "Convert it with Bmad's elegant_to_bmad.py, and load the result.",
    "a SAD file": (
        "Convert it with the package sad2xs, save the line with to_json, and load that file."
    ),
    "a Zgoubi file": (
        "Convert it by writing each magnet as the MAD-X element of the same length and "
        "normalized strength (Zgoubi has cm and kG), or load the MAD-X file that it was made from."
    ),
    "a MAD8 file": (
        "To convert it to MAD-X, end each statement with a semicolon, remove the & at the ends "
        "of lines, and write qf[k1] as qf->k1. If it is Bmad's, give it a name that ends in .bmad."
    ),
    "a TFS table": "Load it by itself, and not through a call.",
}
# Spellings that only one code has, each at the start of a line.
_SIGNATURES = {
    "a TFS table": r"\* +name\b.*\n\$ +%",
    "a Zgoubi file": r"'(?:mc)?objet'|'(?:multipol|drift|bend|quadrupo|particul)'",
    "a SAD file": r"(?:drift|bend|quad|sext|mult|cavi|mark|line)\s+[\w.$]+\s*=\s*\(",
    "a Bmad file": (
        r"(?:parameter|beginning|particle_start|bmad_com) *\[|[\w.]+ *: *(?:overlay|group) *="
        r"|call *,.*\.bmad\b|expand_lattice\b|.*, *superimpose\b|[\w.]+ *: *taylor *, *\{"
    ),
    "an elegant file": (
        r"&run_setup|%.*\bsto\b"
        r"|\"?[\w.$-]+\"? *: *(?:csbend|csrcsbend|kquad|ksext|rfca|edrift|malign|watch) *(?:,|;|$)"
    ),
}
_SUFFIXES = {
    ".bmad": "a Bmad file",
    ".lte": "an elegant file",
    ".ele": "an elegant file",
    ".sad": "a SAD file",
    ".mad8": "a MAD8 file",
    ".xsif": "a MAD8 file",
}
_DEFINITION = r"^[ \t]*\"?[\w.$]+\"? *(?::=|: *[a-z])"


def format_of(text: str) -> str | None:
    """The code whose own spellings the text has, as a key of the remedies."""
    code = re.sub(r"!.*", "", text.lower())
    found = (n for n, start in _SIGNATURES.items() if re.search(rf"^[ \t]*(?:{start})", code, re.M))
    return next(found, None)


def refuse_other_format(path: Path, text: str) -> None:
    """Raise if the file is another code's."""
    code = re.sub(r"!.*", "", text.lower())
    name = format_of(text) or _SUFFIXES.get(path.suffix.lower())
    # MAD8 ends a statement with its line. A MAD-X file with a mistake lacks only a few semicolons.
    if name is None and len(re.findall(_DEFINITION, code, re.M)) > 2 * code.count(";") + 1:
        name = "a MAD8 file"
    if name is not None:
        raise SpinError(f"{path} looks like {name}, not MAD-X. {_REMEDIES[name]}")
