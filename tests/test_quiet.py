"""Nothing of what xtrack prints or advises reaches the user."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xtrack as xt
from xtrack.twiss.closed_orbit import ClosedOrbitSearchError

import xspintune as xst
from xspintune.cli import main

RING = Path(__file__).parents[1] / "examples" / "ring.madx"
pytestmark = pytest.mark.filterwarnings("error::FutureWarning")


def foreign_output(capfd):
    rows = "".join(capfd.readouterr()).splitlines()
    return [row for row in rows if not row.startswith("xspintune: ")]


def test_loading_cutting_and_solving_print_nothing(capfd):
    line = xst.load(RING)
    xst.insert_snake(line, "snake", at=3.0)
    xst.complete_spin_transport(line)
    xst.spin_field(line, jy=1e-7)
    assert foreign_output(capfd) == []


def test_a_failed_search_for_the_closed_orbit_prints_nothing(capfd):
    line = xst.load(RING)
    xst.insert_snake(line, "snake", at=3.0)
    xst.complete_spin_transport(line)
    with ThreadPoolExecutor(2) as pool, pytest.warns(xst.ConvergenceWarning, match="closed orbit"):
        xst.scan(line, variables={"kqf": [0.19, 0.9]}, executor=pool, with_progress=False)
    assert main(["solve", str(RING), "--snake=3", "--set=kqf=0.9"]) == 2
    assert foreign_output(capfd) == []

    line["kqf"] = 0.9
    with pytest.raises(ClosedOrbitSearchError):  # the user's own calls still print
        line.twiss()
    assert "second attempt" in capfd.readouterr().out


def test_an_old_file_loads_without_advice_and_a_later_one_with_our_warning(tmp_path, capfd):
    path = tmp_path / "line.json"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        xt.Line(elements={"old": xt.Solenoid(length=1, ks=0.1)}).to_json(path)
    assert xst.load(path)["old"].ks == 0.1
    path.write_text(json.dumps(json.loads(path.read_text()) | {"xtrack_version": "99.0.0"}))
    with pytest.warns(xst.SpinWarning, match="99.0.0"):
        xst.load(path)
    assert foreign_output(capfd) == []
