"""The examples and the Python code of the docs run, and the interface page is complete."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xspintune as xst
from xspintune.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs_and_prints(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_of_a_page_runs(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["xst"] is xst


@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md"])
def test_the_commands_of_a_page_run(page):
    text = "".join(blocks(ROOT / page, "sh")).replace("\\\n", "")
    commands = re.findall(r"xspintune ((?:check|solve|scan) .*)", text)
    assert commands
    for command in commands:
        assert main(shlex.split(command)) == 0, command


def test_every_public_name_is_on_the_interface_page():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in [*xst.__all__, *xst.plot.__all__] if name not in text] == []


def test_links_lead_somewhere_and_every_page_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    assert [p.name for p in PAGES[1:] if f"docs/{p.name}" not in PAGES[0].read_text("utf-8")] == []
