"""The scan of the radiative polarization, the sources of depolarization, the plots and command."""

import json
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from rings import state_of
from test_electrons import electron_ring

import xspintune as xst
from xspintune.cli import main
from xspintune.studies.electrons import scan_work

QUIET = {"with_progress": False}


@pytest.fixture(scope="module")
def line():
    line = electron_ring(8.3, kick=1e-3, snake=0.01)
    line["voltage"] = 1.5e7
    line["rf"].voltage = "voltage"
    return line


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    plt.close("all")


def test_an_interpolated_point_equals_the_ring_at_that_energy(line):
    line.build_tracker()
    before, energies = state_of(line), np.linspace(8.27, 8.33, 7)
    table = xst.radiative_scan(line, g_gamma=energies, **QUIET)
    assert state_of(line) == before
    alone = xst.derbenev_kondratenko(electron_ring(energies[1], kick=1e-3, snake=0.01))
    assert table.converged.all()
    for name in ("depolarization_time", "gemitt_x", "gemitt_y", "synchrotron_tune", "energy_loss"):
        assert table[name][1] == pytest.approx(getattr(alone, name), rel=2e-3)
    assert table.sigma_delta / energies == pytest.approx(alone.sigma_delta / energies[1], rel=1e-3)


@pytest.mark.filterwarnings("ignore::xspintune.ConvergenceWarning")
def test_the_linear_scan_equals_xtrack_and_its_plot_marks_the_resonances(line):
    table = xst.radiative_scan(line, 0, 0, 0, g_gamma=np.linspace(8, 9, 101), method="4d", **QUIET)
    other = electron_ring(table.g_gamma[37], kick=1e-3, snake=0.01, slices=8)
    with np.errstate(invalid="ignore"):
        twiss = other.twiss4d(polarization_analysis=True)
    lost = twiss.spin_t_pol_component_s / twiss.spin_t_pol_buildup_s - 1
    ours = table.buildup_time_no_depolarization / table.depolarization_time
    assert ours[37] == pytest.approx(lost, rel=0.02)

    marks = [each for each in xst.plot.polarization(table).collections if "Q_y" in each.get_label()]
    places = sorted(segment[0, 0] for each in marks for segment in each.get_segments())
    assert places == pytest.approx(sorted([8 + twiss.qy % 1, 9 - twiss.qy % 1]), abs=2e-3)


@pytest.mark.filterwarnings("ignore::xspintune.ConvergenceWarning")
def test_a_stop_band_between_the_nodes_of_a_variable_is_not_interpolated_over():
    line = electron_ring(8.3)
    line.discard_tracker()
    line.env.new("error", xt.Multipole, knl=[0, 0])
    line.append("error")
    line["strength"] = -0.33
    line["qd"].knl[1] = "strength"

    def from_half_integer(strength):
        line["strength"] = strength
        return line.twiss4d().qy % 1 - 0.5

    below, above = map(from_half_integer, (-0.33, -0.345))
    strengths = -0.33 - 0.015 * below / (below - above) + np.linspace(-0.01, 0.01, 9)
    line["error"].knl[1] = 1e-3
    table = xst.radiative_scan(line, 0, 0, 0, variables={"strength": strengths}, **QUIET)
    assert np.flatnonzero(~table.converged).tolist() == [4]
    assert "unstable" in table.reason[4]


def test_a_change_of_the_sign_of_n0_does_not_show_in_the_plot(line):
    def curves(orientation):
        scanned = {"g_gamma": [8.1, 8.2], "orientation": orientation, **QUIET}
        table = xst.radiative_scan(line, 0, 0, 0, **scanned)
        ax = xst.plot.polarization(table)
        marks = [each.get_segments()[0][0, 0] for each in ax.collections[1:]]
        return table.polarization, [*ax.lines[0].get_ydata(), *sorted(marks)]

    (up, drawn), (down, drawn_too) = curves((0, 1, 0)), curves((0, -1, 0))
    assert up == pytest.approx(-down)
    assert len(drawn) > 2
    assert drawn == pytest.approx(drawn_too)


def test_a_grid_with_failing_points_is_the_same_on_an_executor(line):
    scanned = {"variables": {"voltage": [[1e6], [1.5e7]]}, "g_gamma": np.linspace(8.29, 8.3, 5)}
    with pytest.warns(xst.ConvergenceWarning, match="5 of 10"):
        table = xst.radiative_scan(line, 0, 0, 0, **scanned, **QUIET)
    with ThreadPoolExecutor(2) as executor, pytest.warns(xst.ConvergenceWarning):
        other = xst.radiative_scan(line, 0, 0, 0, **scanned, executor=executor, **QUIET)
    assert xt.settings.print_mode == "print"
    assert table.grid_shape == [2, 5]
    assert np.isnan(table.polarization[:5]).all()
    assert "Raise their voltage" in table.reason[0]
    np.testing.assert_allclose(other.polarization, table.polarization, rtol=1e-9)


def test_a_checkpoint_keeps_its_rows_and_refuses_another_scan(line, tmp_path, monkeypatch):
    path, solved, single_row = tmp_path / "scan.json", [], scan_work._single_row

    def interrupted_once(line, job, index, level):
        solved.append(index)
        if solved == [0, 1]:
            raise KeyboardInterrupt
        return single_row(line, job, index, level)

    def scan(**more):
        return xst.radiative_scan(line, 0, 0, 0, g_gamma=[8.3, 8.31], checkpoint=path, **more)

    monkeypatch.setattr(scan_work, "_single_row", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        scan()
    first = json.loads(path.read_text())["rows"]["0"]["polarization"]
    assert scan().polarization[0] == first
    assert solved == [0, 1, 1]
    with pytest.raises(xst.SpinError, match="other points or options"):
        scan(rtol=0.1)
    monkeypatch.setattr(line.element_dict["gap"], "length", 0.6)
    with pytest.raises(xst.SpinError, match="has changed"):
        scan()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gemitt_y": [1e-9, 2e-9]}, "no beam size"),
        ({"g_gamma": 8.3, "p0c": 3e9}, "only one"),
        ({"variables": [1]}, "takes a dict"),
        ({"g_gamma": np.ones(9), "max_points": 8}, "limit is 8"),
        ({"executor": 2}, "executor takes"),
        ({"g_gamma": 8.3, "method": "4d"}, "sigma_delta=0"),
    ],
)
def test_bad_input(line, arguments, message):
    with pytest.raises(xst.SpinError, match=message):
        xst.radiative_scan(line, **arguments, **QUIET)


def test_each_bends_rate_is_that_of_its_own_derivative():
    line = electron_ring(kick=2e-3, snake=0.1, slices=4)
    table = xst.depolarization_sources(line, 0, 0, 0, method="4d").rows["mb.*"]
    twiss = line.twiss4d(polarization_analysis=True)
    rows = np.flatnonzero(np.char.startswith(twiss.name.astype(str), "mb::"))
    sizes = np.linalg.norm([twiss[f"spin_dn_ddelta_{axis}"] for axis in "xyz"], axis=0)
    assert np.ptp(sizes[rows]) > 0.2 * sizes[rows].mean()
    assert table.dn_ddelta_rms == pytest.approx((sizes[rows] + sizes[rows + 2]) / 2, rel=0.02)


@pytest.mark.parametrize(("mode", "tune"), [("x", "qx"), ("zeta", "qs")])
def test_beside_a_resonance_its_mode_depolarizes(mode, tune):
    g_gamma = 8.0005 + electron_ring(kick=2e-3).twiss()[tune] % 1
    table = xst.depolarization_sources(
        electron_ring(g_gamma, kick=2e-3), sigma_delta=1e-4, rtol=0.2
    )
    assert table.rate_y.sum() < 1e-3 * table.rate.sum()
    assert table.rate.sum() == pytest.approx(1 / table.depolarization_time, rel=1e-3)
    assert table[f"rate_{mode}"].sum() == pytest.approx(table.rate.sum(), rel=0.2)
    curve = xst.plot.depolarization_sources(table).lines[0]
    assert curve.get_ydata()[-1] == pytest.approx(table.rate.sum())


def test_the_command_scans_and_lists_the_sources(line, tmp_path, capsys):
    line.to_json(ring := tmp_path / "ring.json")
    command = ["polarization", str(ring), "--gemitt-x=0", "--gemitt-y=0", "--sigma-delta=0"]
    files = [f"--output={tmp_path / 'scan.csv'}", f"--plot={tmp_path / 'scan.png'}"]
    assert main([*command, "--g-gamma=8.3:8.31:2", *files]) == 0
    expected = xst.derbenev_kondratenko(line, 0, 0, 0).polarization
    assert xt.load(tmp_path / "scan.csv").polarization[0] == pytest.approx(expected, abs=1e-6)
    assert (tmp_path / "scan.png").exists()
    capsys.readouterr()
    assert main([*command, "--sources", "--g-gamma=8.3", *files]) == 0
    assert f"polarization is {expected:.4f}" in capsys.readouterr().out
    assert main([*command, "--sources", "--g-gamma=8.3:8.31:2"]) == 2
