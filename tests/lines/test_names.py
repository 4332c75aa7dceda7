"""Names as a MAD-X file spells them, and names in saved tables."""

import csv

import numpy as np
import pytest
import xtrack as xt

import xspintune as xst
from xspintune.files.tables import Table
from xspintune.lines.names import element_index, variable_name


def test_every_entry_takes_names_in_any_case():
    line = xst.yokoya_ring()
    field = xst.spin_field(line, jy=1e-9, at="qd::3")
    np.testing.assert_array_equal(xst.spin_field(line, jy=1e-9, at="QD::3").n(), field.n())
    np.testing.assert_array_equal(
        xst.field_at(field, "PHASE").n(), xst.field_at(field, "phase").n()
    )
    upper, lower = (xst.scan(line, jy=1e-9, variables={k: [0.0353]}) for k in ("KQF", "kqf"))
    assert (upper["KQF"][0], upper.qx[0]) == (0.0353, lower.qx[0])
    assert upper.qx[0] != pytest.approx(field.orbit_tunes[0], abs=1e-4)
    xst.insert_snake(line, "snake", "PHASE", angle="1E1 * sin(KQF)")
    assert line.element_names[-2:] == ["snake", "phase"]
    line["kqf"] = 0.03
    assert line["snake"].angle == pytest.approx(10 * np.sin(0.03))


def test_an_exact_match_wins_and_two_loose_ones_are_ambiguous():
    line = xt.Line(elements={"ip": xt.Marker(), "IP": xt.Marker()})
    line["k"], line["K"] = 1, 2
    assert [element_index(line, name) for name in ("ip", "IP")] == [0, 1]
    assert [variable_name(line, name) for name in "kK"] == ["k", "K"]
    with pytest.raises(xst.SpinError, match=r"ambiguous.*'IP' and 'ip'"):
        element_index(line, "Ip")


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", " =a", "\ta", "#a", '=A("b,c")'])
def test_a_formula_stays_text_in_a_csv_and_reads_back(name, tmp_path):
    columns = {"name": [name, "qf"], "reason": ["", name], "x": [-1.5, 2.0]}
    Table({key: np.array(cells) for key, cells in columns.items()}).to_csv(tmp_path / "t.csv")
    first, second = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))[-2:]
    assert (first[0][0], second[1][0], first[2]) == ('"', '"', "-1.5")
    again = xt.load(tmp_path / "t.csv")
    assert {key: again[key].tolist() for key in columns} == columns
    assert again["x", "qf"] == 2


def test_a_formula_stays_text_in_the_header(tmp_path):
    data = {"name": np.array(["a"]), "=k": np.array([2.0]), "grid_shape": [1]}
    Table(data, col_names=["name", "=k"]).to_csv(tmp_path / "t.csv")
    again = xt.load(tmp_path / "t.csv")
    assert (again["'=k"].tolist(), list(again.grid_shape)) == ([2.0], [1])
