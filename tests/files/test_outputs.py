"""Outputs are checked before the work, and names stay text in them."""

import errno
import io
import os
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from matplotlib.figure import Figure

import xspintune as xst
from xspintune.cli import commands, main
from xspintune.files.tables import Table

NAMES = ["=k", "#k", "a b", 'q"x', "$x^$", "k'", "_k", '"k"', "q\\sol", "a,b", "@k", "a\\$", "1"]


@pytest.fixture
def unusable(tmp_path, monkeypatch):
    """Paths by their fault. Permissions do not bind root, so a full disk is imitated instead."""
    write_bytes = Path.write_bytes

    def unless_full(path, data):
        if path.parent.name == "full":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, data)

    monkeypatch.setattr(Path, "write_bytes", unless_full)
    monkeypatch.chdir(tmp_path)
    Path("full").mkdir()
    Path("file").touch()
    for suffix in (".csv", ".png"):
        Path(f"folder{suffix}").mkdir()
        Path(f"link{suffix}").symlink_to("absent/a")
        os.mkfifo(f"pipe{suffix}")
    return ["full/a", "absent/a", "file/a", "folder", "link", "pipe", 252 * "a", 130 * "é"]


@pytest.mark.parametrize(
    "command",
    [
        *(f"{name} yokoya --output {{}}.csv" for name in ("check", "solve", "scan", "snakes")),
        *(f"{name} yokoya --plot {{}}.png" for name in ("solve", "scan", "polarization")),
        *(f"{name} yokoya --checkpoint {{}}.csv" for name in ("scan", "polarization")),
        *(f"ramp yokoya --turns 9 {file}" for file in ("--plot {}.png", "--checkpoint {}.csv")),
        "sodom2 --output {}.csv",
    ],
)
def test_a_command_checks_its_outputs_first(command, unusable, monkeypatch, capsys):
    monkeypatch.setattr(commands, "run", lambda arguments: pytest.fail("the work has begun"))
    before = sorted(Path().rglob("*"))
    for stem in unusable:
        assert main(command.format(stem).split()) == 2
        assert f"Cannot write {stem}." in capsys.readouterr().err
    assert sorted(Path().rglob("*")) == before


def test_a_study_checks_its_checkpoint_before_it_tracks(unusable, monkeypatch):
    line = xst.yokoya_ring()
    monkeypatch.setattr(xt.Line, "track", lambda *a, **k: pytest.fail("the work has begun"))
    for study in (xst.scan, xst.ramp, xst.radiative_scan):
        for path in (*(f"{stem}.csv" for stem in unusable), "", "a\0"):
            with pytest.raises(xst.SpinError, match="Cannot write"):
                study(line, checkpoint=path)


@pytest.mark.parametrize("suffix", ["csv", "json", "tfs"])
def test_the_longest_name_is_written(tmp_path, suffix):
    path = tmp_path / f".{suffix}".rjust(os.pathconf(tmp_path, "PC_NAME_MAX"), "a")
    getattr(Table({"name": np.array(["a"])}), f"to_{suffix}")(path)
    assert list(xt.load(path).name) == ["a"]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", ["csv", "json", "tfs"])
@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_a_table(tmp_path, name, suffix):
    columns = {"name": np.array([name, "plain"]), "reason": np.array(["", name])}
    columns |= {name: np.array([1.5, 2.5]), "blank": np.array(["", ""])}
    headers = {"at": name, "snakes": [name], "present": {name: 1.0}, "why": f"at {name}", "no": ""}
    path = tmp_path / f"table.{suffix}"
    getattr(Table(columns | headers, col_names=list(columns)), f"to_{suffix}")(path)
    again = xt.load(path)
    heading = f"'{name}" if suffix == "csv" and name[0] in "=#@" else name
    assert list(again.cols.names) == ["name", "reason", heading, "blank"]
    assert [list(again[key]) for key in again.cols.names] == list(map(list, columns.values()))
    assert {key: again[key] for key in headers} == headers


def test_a_tfs_table_has_plain_cells_for_other_readers():
    stream = io.StringIO()
    Table({"name": np.array(["=q", "#1", "qf"])}).to_tfs(stream)
    assert stream.getvalue().split()[-3:] == ['"=q"', '"#1"', '"qf"']


@pytest.mark.parametrize(("across", "along"), [("$x^$", "$a$ b"), ("_k", "$x^$"), ("a\\$", "$")])
def test_a_variable_stays_text_in_a_plot(across, along):
    line, values = xst.yokoya_ring(), np.array([0.0, 1.0])
    line.vars.update({across: 0, along: 0})
    table = xst.scan(line, variables={across: values[:, None], along: values})
    figure = Figure()
    curves, colours = figure.subplots(2)
    xst.plot.p_lim(table, ax=curves)
    xst.plot.scan_map(table, across, ax=colours)
    figure.draw_without_rendering()
    texts = [curves.xaxis.label, colours.xaxis.label, figure.axes[2].yaxis.label]
    texts.append(curves.get_legend().get_texts()[0])
    shown = [text._preprocess_math(text.get_text().strip()) for text in texts]
    assert shown == [(name, False) for name in (along, across, across, f"{across} = 0")]
