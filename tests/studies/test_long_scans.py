"""Scans in bulk, on interpolated or shared maps, against maps that are tracked at each point."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xtrack as xt
from rings import sextupole_ring, state_of

import xspintune as xst
from xspintune.cli import main
from xspintune.studies.scan.work import Worker
from xspintune.tracking.turn import Turn

ENERGIES = np.linspace(8.1, 11.9, 300)


@pytest.fixture
def ring():
    return sextupole_ring(k2l=0.3)


@pytest.fixture
def sectioned_turns(monkeypatch):
    """A list that grows with each tracking of the sections of a turn."""
    calls, history = [], Turn.history
    monkeypatch.setattr(Turn, "history", lambda *args: calls.append(1) or history(*args))
    return calls


def scan(line, **arguments):
    return xst.scan(line, with_progress=False, **arguments)


def assert_equals_tracking(line, table, rows=None, variables=(), **options):
    if rows is None:
        rows = np.random.default_rng(0).choice(np.flatnonzero(table.converged), 4, replace=False)
    names = ("jx", "jy", "jzeta", "g_gamma", "p0c", "delta0", "tune_shift_x", "tune_shift_y")
    given = {name: table[name][rows] for name in names if name in table.cols.names}
    values = {name: table[name][rows] for name in variables}
    tracked = scan(line, **given, variables=values, maps="tracked", **options)
    found = table.rows[rows]
    allowed = found.spin_tune_error + tracked.spin_tune_error + 1e-12
    for name in ("spin_tune", "carrier_spin_tune"):
        assert (np.abs(found[name] - tracked[name]) <= allowed).all()
    assert (np.abs(found.p_lim - tracked.p_lim) <= found.n_error + tracked.n_error).all()
    for name in ("qx", "qy", "qzeta", "closed_orbit_spin_tune"):
        assert found[name] == pytest.approx(tracked[name], abs=2e-7)


@pytest.mark.parametrize(
    ("points", "options"),
    [
        ({"jy": 1e-6, "g_gamma": ENERGIES}, {}),
        ({"jy": 1e-6, "g_gamma": ENERGIES[::-1]}, {"torus": "linear", "at": "odd"}),
        ({"g_gamma": ENERGIES}, {"orientation": (0, -1, 0)}),
        ({"jzeta": 1e-5, "g_gamma": ENERGIES[:60]}, {}),
        ({"jx": 1e-7, "jy": 1e-7, "g_gamma": ENERGIES[:100]}, {"method": "4d"}),
        ({"jy": 1e-6, "delta0": np.linspace(-2e-3, 2e-3, 100)}, {}),
        ({"jy": [[1e-7], [1e-6]], "p0c": np.linspace(5e9, 6e9, 100)}, {}),
    ],
    ids=["energy", "linear", "orbit", "synchrotron", "two modes", "delta0", "grid"],
)
@pytest.mark.filterwarnings("ignore::xspintune.ConvergenceWarning")
def test_interpolated_maps_equal_tracked_ones_within_their_errors(ring, points, options):
    ring.build_tracker()
    before = state_of(ring)
    table = scan(ring, **points, **options)
    assert state_of(ring) == before
    assert np.mean(table.maps == "interpolated") > 0.9
    assert table.converged.mean() >= 0.99
    assert (table.map_error[table.maps == "interpolated"] > 0).all()
    assert_equals_tracking(ring, table, **options)


def test_adiabatic_damping_shrinks_the_actions_from_the_lines_own_energy(ring):
    p0c = np.linspace(4e9, 9e9, 400)
    table = scan(ring, jy=1e-6, p0c=p0c, adiabatic_damping=True)
    assert table.jy == pytest.approx(1e-6 * 5e9 / p0c, rel=1e-12)
    assert (table.maps == "interpolated").all()
    assert_equals_tracking(ring, table)
    assert xst.plot.p_lim(table).get_xlabel() == "$p_0c$ [eV]"
    with pytest.raises(xst.SpinError, match="has one energy"):
        scan(ring, jy=1e-6, adiabatic_damping=True)


@pytest.mark.filterwarnings("ignore::xspintune.ConvergenceWarning")
def test_a_knob_is_followed_across_an_orbital_resonance(ring, sectioned_turns):
    table = scan(ring, jy=1e-6, variables={"kqd": np.linspace(-0.3155, -0.3175, 300)}, method="4d")
    sums = (table.qx + 2 * table.qy)[table.converged], (table.qx - 2 * table.qy)[table.converged]
    assert any(np.ptp(np.floor(np.unwrap(each, period=1))) for each in sums)
    assert np.mean(table.maps == "interpolated") > 0.85
    assert len(sectioned_turns) < 30
    assert_equals_tracking(ring, table, variables=["kqd"], method="4d")


def test_a_range_is_split_at_a_step_and_where_it_has_no_optics(ring):
    ring["knob"] = 0.0
    ring.functions["step"] = lambda knob: 0.345 + 1e-4 * (knob > 0.3) + 0.6 * (knob > 0.9)
    ring["kqf"] = ring.functions["step"](ring.ref["knob"])
    knob = np.linspace(0, 1, 120)
    with pytest.warns(xst.ConvergenceWarning, match="unstable"):
        table = scan(ring, jy=1e-7, variables={"knob": knob}, method="4d")
    assert list(table.converged) == list(knob <= 0.9)
    assert np.mean(table.maps == "interpolated") > 0.5
    assert_equals_tracking(ring, table, np.array([34, 35, 36, 37, 107]), ["knob"], method="4d")


def test_a_point_off_the_path_is_not_interpolated(ring):
    jy, strength = np.full(100, 1e-6), np.full(100, 0.3)
    jy[41], strength[57] = 2e-6, 0.4
    table = scan(ring, jy=jy, g_gamma=ENERGIES[:100], variables={"k2l": strength})
    assert_equals_tracking(ring, table, np.array([40, 41, 56, 57]), ["k2l"])


def test_variables_that_move_only_rotators_need_one_node(ring, sectioned_turns):
    ring["axis"], ring["angle"] = 0.0, 3.0
    xst.insert_snake(ring, "first", at="odd", axis=("cos(axis)", 0, "sin(axis)"), angle="angle")
    xst.insert_snake(ring, "second", at="rf", axis=(0, 0, 1))
    variables = {"axis": np.linspace(0.1, 1.2, 20), "angle": np.linspace(2, 3, 10)[:, None]}
    table = scan(ring, jy=1e-6, variables=variables, at="qd::2")
    assert (table.maps == "interpolated").all()
    assert len(sectioned_turns) <= 4  # the one node, whose grid may grow
    assert_equals_tracking(ring, table, variables=variables, at="qd::2")
    both = scan(ring, jy=1e-6, g_gamma=ENERGIES[:50], variables={"axis": [[0.3], [0.9]]})
    assert_equals_tracking(ring, both, variables=["axis"])


def with_phase_advance(line, shifts):
    twiss, copy = line.twiss4d(), line.copy()
    turns = np.eye(6)
    for mode, angle in enumerate(2 * np.pi * np.array(shifts)):
        block = np.s_[2 * mode : 2 * mode + 2]
        turns[block, block] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    matrix = twiss.W_matrix[0] @ turns @ np.linalg.inv(twiss.W_matrix[0])
    copy.append("shifter", xt.SecondOrderTaylorMap(R=matrix))
    xst.declare_spin_transparent(copy, "shifter")
    return copy


@pytest.mark.parametrize("torus", ["nonlinear", "linear"])
@pytest.mark.filterwarnings("ignore::xspintune.ConvergenceWarning")
def test_a_tune_map_equals_a_ring_with_that_phase_advance(ring, torus):
    along_x, along_y = np.linspace(-0.01, 0.01, 9)[:, None], np.linspace(-0.012, 0.012, 11)
    options = {"jy": 1e-6, "method": "4d", "torus": torus}
    table = scan(ring, tune_shift_x=along_x, tune_shift_y=along_y, **options)
    assert table.grid_shape == [9, 11]
    assert np.mean(table.maps == "fitted") > 0.9
    assert_equals_tracking(ring, table, method="4d", torus=torus)
    shifts = table.tune_shift_x[13], table.tune_shift_y[13]
    field = xst.spin_field(with_phase_advance(ring, shifts), **options)
    shift = table.spin_tune[13] - table.closed_orbit_spin_tune[13]
    assert shift == pytest.approx(field.spin_tune - field.closed_orbit_spin_tune, rel=1e-4)
    assert 1 - table.p_lim[13] == pytest.approx(1 - field.p_lim, rel=1e-4)
    assert table.qy[13] == pytest.approx(field.orbit_tunes[1], abs=1e-7)


def test_many_amplitudes_are_solved_together_and_keep_their_jump():
    line = xst.yokoya_ring()
    table = scan(line, jy=np.linspace(0, 1e-8, 201))
    assert list(table.jy[table.jump != ""]) == pytest.approx([6.9e-9])
    assert_equals_tracking(line, table)
    line = sextupole_ring()
    table = scan(line, jx=np.linspace(0, 3e-6, 9)[:, None], jy=np.linspace(0, 3e-6, 9))
    assert_equals_tracking(line, table)


def test_an_executor_and_a_checkpoint_give_the_serial_table(ring, tmp_path, monkeypatch):
    points = {"jy": [[1e-7], [1e-6]], "g_gamma": ENERGIES[:80], "method": "4d"}
    monkeypatch.setattr("xspintune.studies.scan.work._POINTS_A_BULK_TASK", 30)
    serial = scan(ring, **points, checkpoint=tmp_path / "scan")
    with ThreadPoolExecutor(2) as pool:
        spread = scan(ring, **points, executor=pool)
    assert set(spread.maps) == {"interpolated"}
    monkeypatch.setattr(Worker, "results", None)
    resumed = scan(ring, **points, checkpoint=tmp_path / "scan")
    for table in (spread, resumed):
        assert table.spin_tune == pytest.approx(serial.spin_tune, abs=1e-12)
        assert list(table.jump) == list(serial.jump)


def test_the_command_line_scans_a_ramp_in_sigmas(tmp_path, capsys):
    output, picture = tmp_path / "ramp.csv", tmp_path / "ramp.png"
    options = "--p0c 795e9:797e9:2500 --nemitt-y 1e-6 --n-sigma-y 2 --adiabatic-damping"
    files = ["--output", str(output), "--plot", str(picture)]
    assert main(["scan", "yokoya", *options.split(), *files]) == 0
    assert "41 of 2,500 rows" in capsys.readouterr().out
    table = xt.load(output)
    assert table.jy == pytest.approx(2 * 1e-6 * xt.PROTON_MASS_EV / table.p0c, rel=1e-6)
    assert picture.stat().st_size
    assert main(["scan", "yokoya", "--jy", "1e-9", "--nemitt-y", "1e-6"]) == 2
    assert "either --jy, or --nemitt-y" in capsys.readouterr().err
