"""The tables of the check and of the completion."""

import pytest
import xtrack as xt

import xspintune as xst

both = pytest.mark.parametrize("function", [xst.check_spin_transport, xst.complete_spin_transport])


@both
def test_an_element_that_xtrack_rejects_is_listed_with_the_cause(function):
    line = xt.Line(elements={"bend": xt.Bend(length=0.5, angle=0.01, rot_s_rad_no_frame=1e-4)})
    line.slice_thick_elements([xt.Strategy(xt.Teapot(2))], with_progress=False)
    reason = function(line)["reason", "bend..0"]
    assert "thin slices of a bend cannot be rotated" in reason and "mode='thick'" in reason


@both
def test_a_saved_table_holds_no_formula_and_reads_back(function, tmp_path):
    table = function(xt.Line(elements={"=1+1": xt.Multipole(knl=[0, 0.1])}))
    table.to_csv(tmp_path / "table.csv")
    assert not any(row.startswith("=") for row in (tmp_path / "table.csv").read_text().split("\n"))
    assert list(xt.Table.from_csv(tmp_path / "table.csv").name) == ["=1+1"]
