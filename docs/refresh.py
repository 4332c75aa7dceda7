"""Makes the manual's outputs and pictures again: ``python docs/refresh.py [page ...]``.

A page's Python blocks run in one namespace, and its commands run as they stand. A ``text`` block
right after one of them is its output. A picture in docs/images is the file of that name which they
write. tests/test_manual.py runs the pages in the same way, and compares.
"""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from xspintune import SpinWarning
from xspintune.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.M | re.S,
)


@contextlib.contextmanager
def scratch_folder() -> Iterator[None]:
    """A working folder that has the examples, like the project's own."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        try:
            yield
        finally:
            plt.close("all")


def printed_by(block: re.Match[str], namespace: dict[str, Any]) -> str:
    """Runs a block. Of shell commands, only xspintune's and the examples are run."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block["language"] == "python":
            exec(block["code"], namespace)
        else:
            for command in block["code"].replace("\\\n", "").splitlines():
                _run_command(shlex.split(command), namespace)
    return "".join(f"{row.rstrip()}\n" for row in printed.getvalue().splitlines())


def _run_command(words: list[str], namespace: dict[str, Any]) -> None:
    if Path(words[0]).name == "xspintune" and (status := main(words[1:])):
        raise RuntimeError(f"{shlex.join(words)} has ended with status {status}.")
    if words[0] == "python" and words[1].startswith("examples/"):
        namespace.update(runpy.run_path(words[1], run_name="__main__"))


def refresh(page: Path) -> None:
    namespace: dict[str, Any] = {}

    def with_new_output(block: re.Match[str]) -> str:
        printed = printed_by(block, namespace)
        code = f"```{block['language']}\n{block['code']}```\n"
        return code + (f"\n```text\n{printed}```\n" if printed and is_shown(block) else "")

    with scratch_folder():
        text = BLOCK.sub(with_new_output, page.read_text("utf-8"))
        page.write_text(text, "utf-8")
        for picture in Path().glob("*.png"):
            if f"images/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "images")


def is_shown(block: re.Match[str]) -> bool:
    """Python's output always is, and a command's only if the page has a block for it."""
    return block["language"] == "python" or block["output"] is not None


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("error", SpinWarning)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.relative_to(ROOT), flush=True)
        refresh(page)
