"""The site's settings: ``sphinx-build -W docs build/html``."""

import re
from typing import Any

import xspintune

project = "xspintune"
release = xspintune.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

# NumPy's style has a type after the colon. Our short entries have a sentence there.
_SECTION = re.compile(r"^(?:Parameters|Attributes)\n-+\n(?:.+\n)+", re.M)
_ENTRY = re.compile(r"^([*\w][*\w, ]*) : (.+\n(?: .+\n)*)", re.M)


def _as_numpy_entry(entry: re.Match[str]) -> str:
    first, *rest = entry[2].splitlines()
    has_type = rest and not first.endswith(".") and re.match(r" +[A-Z\"`]", rest[0])
    if has_type or not entry[2].endswith(".\n"):
        return entry[0]
    return f"{entry[1]}\n    {entry[2]}"


def _as_rst(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    text = "\n".join(lines) + "\n"
    text = _SECTION.sub(lambda section: _ENTRY.sub(_as_numpy_entry, section[0]), text)
    lines[:] = text.replace("|", r"\|").splitlines()  # bars are absolute values


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _as_rst, priority=400)  # before napoleon
