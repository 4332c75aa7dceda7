"""The site's settings: ``sphinx-build -W docs build/html``."""

import logging
import re
from typing import Any

import xspintune

logging.getLogger("xobjects").setLevel(logging.WARNING)  # the theme switches on all loggers

project = "xspintune"
release = xspintune.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = False  # keeps "jx, jy, jzeta" in one entry
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

# NumPy's style has a type after the colon. Our short entries have a sentence there.
_SECTION = re.compile(r"^(?:Parameters|Attributes)\n-+\n(?:.+\n)+", re.M)
_ENTRY = re.compile(r"^([*\w][*\w, ]*) : (.+\n(?: .+\n)*)", re.M)
_LONGEST_TYPED_LINE = 75


def _as_numpy_entry(entry: re.Match[str]) -> str:
    first_line = entry[0].partition("\n")[0]
    is_sentence = first_line.endswith(".") or len(first_line) > _LONGEST_TYPED_LINE
    return f"{entry[1]}\n    {entry[2]}" if is_sentence else entry[0]


def _as_rst(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    text = "\n".join(lines) + "\n"
    # It takes two empty lines to end a section.
    text = _SECTION.sub(lambda section: _ENTRY.sub(_as_numpy_entry, section[0]) + "\n", text)
    lines[:] = text.replace("|", r"\|").splitlines()  # bars are absolute values


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _as_rst, priority=400)  # before napoleon
