"""A checkpoint resumes on the line that wrote it, and on no other."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt

import xspintune as xst
from xspintune.studies.scan.work import Worker

SCAN = {"jy": [1e-6, 4e-5], "variables": {"trim": [[0.0], [1e-3]]}}


def ring(half_gap=1.0):
    env = xt.Environment()
    env.vars.update({"kqf": 0.36, "trim": 0.0, "gain": 1.0})
    env.new("qf", xt.Multipole, knl=[0, "kqf + gain * trim"], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, -0.33], length=0.1)
    edges = {"edge_entry_model": "full", "edge_exit_model": "full"}
    env.new("mb", xt.Bend, length=2.4, angle=np.pi / 8, model="bend-kick-bend", **edges)
    env.new("gap", xt.Drift, length=0.5, model="exact")
    env.new("err", xt.Multipole, knl=[0, 0.02, 0, 0, 0, 0], length=0.1)
    env.new("jaws", xt.LimitRect, min_y=-half_gap, max_y=half_gap)
    env.elements["copy"] = xt.Replica("qd")
    cell = ["qf", "gap", "mb", "gap", "qd", "gap", "mb", "gap"]
    line = env.new_line(components=["jaws", "err", *7 * cell, *cell[:4], "copy", *cell[5:]])
    line.particle_ref = xt.Particles("proton", gamma0=17.03, anomalous_magnetic_moment=1.79284734)
    line.cut_at_s([1.0], with_progress=False)
    xst.complete_spin_transport(line)
    return line


def add_dodecapole(line):
    line["err"].knl[5] = 1e5


def swap_the_first_two(line):
    line.discard_tracker()
    first, second, *others = line.element_names
    line.element_names = [second, first, *others]


def as_format_1(path):
    saved = json.loads(path.read_text())
    del saved["fingerprint"]
    path.write_text(json.dumps({**saved, "format_version": 1}))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "checkpoint"
    return xst.scan(ring(), checkpoint=path, **SCAN), path.read_bytes()


@pytest.fixture
def path(written, tmp_path):
    (tmp_path / "checkpoint").write_bytes(written[1])
    return tmp_path / "checkpoint"


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (add_dodecapole, "fields"),
        (lambda line: line.set("jaws", max_y=0.01), "fields"),
        (lambda line: line.set("mb", edge_exit_fint=0.5), "fields"),
        (lambda line: line.set("qd", shift_x=1e-14), "fields"),
        (swap_the_first_two, "order"),
        (lambda line: line.set("gain", 2.0), "variables"),
        (lambda line: line.set("qf", knl=[0, "kqf + 2 * gain * trim"]), "expressions"),
        (lambda line: setattr(line.particle_ref, "anomalous_magnetic_moment", 1.8), "reference"),
        (lambda line: setattr(line.config, "XTRACK_GLOBAL_XY_LIMIT", 0.5), "settings"),
        (lambda line: line.twiss_default.update(delta0=1e-3), "settings"),
    ],
)
def test_a_change_is_refused_by_name_and_the_file_is_kept(path, written, change, part, monkeypatch):
    # The fingerprint alone must tell, and another config would compile a kernel.
    monkeypatch.setattr("xspintune.studies.scan.checkpoint._behaviour", lambda *_: 23 * [0.0])
    line = ring()
    change(line)
    with pytest.raises(xst.SpinError, match=f"line has changed.*differs in.*{part}"):
        xst.scan(line, checkpoint=path, **SCAN)
    assert path.read_bytes() == written[1]


def test_the_same_line_resumes_after_use_and_from_json(path, written, monkeypatch):
    line = ring()
    line.twiss4d()
    line["kqf"] += 0.7
    line["kqf"] -= 0.7
    line["trim"] = 0.01  # which the scan overrides
    line.to_json(path.with_name("line.json"))
    monkeypatch.setattr(Worker, "run", None)
    for same in (line, line.copy(), xst.load(path.with_name("line.json"))):
        table = xst.scan(same, checkpoint=path, **SCAN)
        assert table.spin_tune.tolist() == written[0].spin_tune.tolist()


def test_the_same_line_resumes_in_another_process(path):
    script = f"""
import sys
sys.path[:0] = {[str(folder) for folder in Path(__file__).parents[:2]]!r}
from test_checkpoints import SCAN, Worker, ring, xst
Worker.run = None
assert xst.scan(ring(), checkpoint={str(path)!r}, **SCAN).converged.all()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_format_1_is_checked_by_its_rows_and_then_upgraded(path, written):
    as_format_1(path)
    line = ring()
    line["err"].knl[5] = 1e4  # too weak for the tracked particle of format 1 to show
    with pytest.raises(xst.SpinError, match=r"line has changed.*row \d comes out differently"):
        xst.scan(line, checkpoint=path, **SCAN)
    table = xst.scan(ring(), checkpoint=path, **SCAN)
    assert table.spin_tune.tolist() == written[0].spin_tune.tolist()
    assert json.loads(path.read_text())["format_version"] == 2


@pytest.mark.parametrize("is_format_1", [False, True])
def test_a_snake_is_noticed_behind_a_narrow_aperture(tmp_path, is_format_1):
    line, path = ring(half_gap=2.5e-4), tmp_path / "checkpoint"
    xst.scan(line, jy=1e-9, checkpoint=path)
    if is_format_1:
        as_format_1(path)
    xst.insert_snake(line, "snake", "err")
    with pytest.raises(xst.SpinError, match="line has changed"):
        xst.scan(line, jy=1e-9, checkpoint=path)


def test_failed_rows_resume_but_those_of_format_1_are_solved_again(tmp_path):
    arguments = {"jy": [1e-9, 4e-5], "checkpoint": tmp_path / "checkpoint"}
    for _ in range(2):
        with pytest.warns(xst.ConvergenceWarning, match="1 of 2"):
            xst.scan(ring(half_gap=2e-3), **arguments)
    as_format_1(arguments["checkpoint"])
    assert xst.scan(ring(), **arguments).converged.all()


@pytest.mark.parametrize(
    "damage", [{"rows": []}, {"rows": {"0": {}}}, {"fingerprint": {}}, {"line": [1, 2]}]
)
def test_a_damaged_file_is_named(path, damage):
    path.write_text(json.dumps({**json.loads(path.read_text()), **damage}))
    with pytest.raises(xst.SpinError, match="not a readable checkpoint"):
        xst.scan(ring(), checkpoint=path, **SCAN)
