"""The command line and the plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from rings import DATA, small_ring

import xspintune as xst
from xspintune.cli import main

FODO = str(DATA / "fodo.madx")


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    plt.close("all")


def test_a_madx_file_becomes_a_plotted_scan_with_snakes(tmp_path, capsys):
    table, picture = tmp_path / "scan.csv", tmp_path / "scan.png"
    options = "--jy 0:1e-6:3 --snake 1.5,x,18 --snake qdx,30 --p0c 20e9 --delta0 -1e-4"
    assert main(["scan", FODO, *options.split(), f"--output={table}", f"--plot={picture}"]) == 0
    line = xst.load(FODO, p0c=20e9)
    xst.insert_snake(line, "partial", 1.5, (1, 0, 0), np.pi / 10)
    xst.insert_snake(line, "full", "qdx", (np.sqrt(3), 0, 1))
    xst.complete_spin_transport(line)
    field = xst.spin_field(line, jy=1e-6, delta0=-1e-4)
    assert xt.load(table).spin_tune[-1] == pytest.approx(field.spin_tune, abs=1e-8)
    assert f"{field.p_lim:.7f}"[:-1] in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_two_ranges_make_a_grid_on_two_workers(tmp_path):
    options = "--vary kqf=0.0353:0.0354:2 --jy 1e-9:2e-9:5 --workers 2"
    files = [f"--output={tmp_path / 'scan.json'}", f"--plot={tmp_path / 'map.svg'}"]
    assert main(["scan", "yokoya", *options.split(), *files]) == 0
    table = xt.load(tmp_path / "scan.json")
    assert table.grid_shape == [2, 5]
    assert table.kqf.tolist() == 5 * [0.0353] + 5 * [0.0354]


def test_solve_takes_species_and_energy_for_a_built_in_ring(tmp_path):
    options = f"--particle electron --energy 1e9 --output {tmp_path / 'point.tfs'}"
    assert main(["solve", "yokoya", *options.split()]) == 0
    expected = 1e9 / 440.64846e6 % 1
    assert xt.load(tmp_path / "point.tfs").spin_tune[0] == pytest.approx(expected, abs=1e-6)


def test_names_may_be_spelled_as_in_a_madx_file(capsys):
    options = " --snake phase,x,9 --set kqf=0.0353 --vary kqd=-0.0454:-0.0455:2 --at qd::1"
    outputs = []
    for words in (options.split(), [w if w[:2] == "--" else w.upper() for w in options.split()]):
        assert main(["scan", "yokoya", "--jy", "1e-9", *words]) == 0
        outputs.append(capsys.readouterr().out.lower())
    assert outputs[0] == outputs[1]


def test_an_unexpected_failure_gets_one_line_and_status_3(monkeypatch, capsys):
    monkeypatch.setattr("xspintune.cli.commands.spin_field", lambda *args, **kwargs: 1 / 0)
    assert main(["solve", "yokoya"]) == 3
    (line,) = capsys.readouterr().err.splitlines()
    assert "ZeroDivisionError" in line


def test_the_limits_of_loading_are_options(tmp_path, capsys):
    assert main(["check", FODO, "--max-elements", "5"]) == 2
    assert "raise --max-elements" in capsys.readouterr().err
    (tmp_path / "loop.madx").write_text("n = 0; while (n < 1) { m = 1; }")
    assert main(["check", str(tmp_path / "loop.madx"), "--timeout", "0.5"]) == 2
    assert "raise --timeout" in capsys.readouterr().err


def test_check_lists_the_elements(capsys):
    assert main(["check", str(DATA / "solenoid_snake.madx")]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("sol ")


@pytest.mark.filterwarnings("default::xspintune.SpinWarning")
def test_a_field_that_has_not_converged_gives_status_1(capsys):
    assert main(["solve", "yokoya", "--jy", "7e-9", "--solver", "sodom1"]) == 1
    assert "xspintune: warning: Not converged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required"),
        ("solve missing.madx", "does not exist"),
        ("solve yokoya --jy -1e-9", "negative"),
        ("solve yokoya --jy 0:1:3", "--jy"),
        ("solve yokoya --particle pion", "pion"),
        ("solve yokoya --snake nowhere", "nowhere"),
        ("solve yokoya --snake phase,q", "AT[,AXIS[,DEGREES]]"),
        ("solve yokoya --set k=1", "no variable"),
        ("solve yokoya --set kqf", "NAME=VALUE"),
        ("solve yokoya --set kqf=1", "unstable"),
        ("scan yokoya --jy 0:1e-9", "FIRST:LAST:COUNT"),
        ("solve yokoya --set KQFF=1", "Did you mean 'kqf'"),
        ("solve yokoya --set kqf=nan", "finite"),
        ("solve yokoya --set kqf=1 --set KQF=2", "given twice"),
        ("scan yokoya --vary kqf=1:2:2 --vary kqf=3:4:2", "given twice"),
        ("scan yokoya --vary kqf=1:2:2 --set kqf=3", "given twice"),
        ("solve yokoya --jy 0 --jy=1e-9", "--jy is given twice"),
        ("solve yokoya --tol 1e-8 --tol 1e-8", "--tol is given twice"),
        ("check yokoya --p0c 1e9 --p0c 2e9", "--p0c is given twice"),
        ("scan yokoya --jy 0:1e-9:1000000000000", "--max-points"),
        ("scan yokoya --jy 0:1e-9:1e4 --jx 0:1e-9:1e4", "100,000,000 points"),
        ("scan yokoya --jy 0:1e-9:3 --max-points 2", "limit is 2"),
        ("scan yokoya --jy 0:inf:3", "finite"),
        ("scan yokoya --workers ²", "not a count"),
        ("scan yokoya --checkpoint .", "is a folder"),
        ("scan yokoya --checkpoint a.json --output a.json", "overwrite"),
        ("check ring.json --output ring.json", "which is the lattice"),
        ("scan yokoya --output a.xls", ".csv"),
        ("scan yokoya --plot missing/a.png", "folder"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, cause, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_field_plots_show_the_field_on_the_axes_given():
    field = xst.spin_field(small_ring("fodo"), jy=1e-6)
    flat, ring = plt.subplots(2)[1]
    assert xst.plot.n_against_angle(field, ax=flat) is flat
    phases, n_x = flat.lines[0].get_data()
    np.testing.assert_allclose(n_x, field.n(phi_y=phases)[:, 0])
    assert xst.plot.around_ring(field, ax=ring) is ring
    assert ring.lines[-1].get_ydata()[0] == pytest.approx(field.p_lim)
    upwards = xst.plot.n_on_sphere(field).lines[0].get_data_3d()[2]
    assert upwards[0] == pytest.approx(field.n()[1])
    with pytest.raises(xst.SpinError, match="3D"):
        xst.plot.n_on_sphere(field, ax=flat)


def test_scan_plots_break_at_a_jump_and_set_unconverged_points_apart():
    table = xst.scan(xst.yokoya_ring(), jy=np.linspace(0, 1e-8, 11))
    table.converged[2] = False
    ax = xst.plot.spin_tune(table)
    assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [2, 7]
    assert ax.lines[1].get_label() == "not converged"
    assert "Qy" in [text.get_text() for text in ax.texts]
    assert xst.plot.p_lim(table).lines[0].get_ydata()[-1] == table.p_lim[-1]
    with pytest.raises(xst.SpinError, match="two parameters"):
        xst.plot.scan_map(table)


def test_a_map_has_the_two_parameters_on_its_axes():
    table = xst.scan(xst.yokoya_ring(), jy=[1e-9, 2e-9, 3e-9], g_gamma=[[1520.4], [1520.5]])
    ax = xst.plot.scan_map(table, "spin_tune")
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$G\gamma$", "$J_y$ [m]")
    np.testing.assert_array_equal(ax.collections[0].get_array().ravel(), table.spin_tune)


def test_the_effort_of_a_solve_can_be_limited(capsys):
    assert main(["solve", FODO, "--jy=1e-6", "--max-effort=1"]) == 2
    assert "max_effort" in capsys.readouterr().err
