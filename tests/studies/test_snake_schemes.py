"""The search for snake schemes, against scans of the lines that have those schemes."""

import itertools

import numpy as np
import pytest
import xtrack as xt
from rings import DATA, sextupole_ring, state_of

import xspintune as xst
from xspintune.numerics.resonance_names import wrapped
from xspintune.studies.snake_schemes.fields import Point

CELL = 20.0
NAMES = ["s1", "s2", "s3", "s4"]
JOB = {"jy": 2e-5, "g_gamma": np.linspace(44.1, 53.2, 26), "with_progress": False}


def ring(cells=(0, 4, 8, 12), axes=(np.pi / 2, 0, 0, 0)):
    line = xst.load(DATA / "fodo.madx")
    for name, cell, axis in zip(NAMES, cells, axes, strict=False):
        line[f"{name}_axis"] = axis
        xst.insert_snake(line, name, cell * CELL, (f"cos({name}_axis)", 0, f"sin({name}_axis)"))
    xst.complete_spin_transport(line)
    return line


@pytest.fixture(scope="module")
def line():
    return ring()


@pytest.fixture(scope="module")
def free(line):
    before = state_of(line)
    table = xst.optimize_snakes(line, NAMES, **JOB, max_estimates=1100)
    assert state_of(line) == before
    return table


def figures(scan):
    p_lim = scan.p_lim.reshape(scan.grid_shape)
    shifts = wrapped(scan.spin_tune - scan.closed_orbit_spin_tune).reshape(scan.grid_shape)
    spread = shifts.max(axis=-1, initial=0) - shifts.min(axis=-1, initial=0)
    return {"mean_p_lim": p_lim.mean(-1), "min_p_lim": p_lim.min(-1), "tune_spread": spread}


def assert_row_is_true(line, table, row, spin_tune=0.5, **job):
    line = line.copy()
    xst.apply_snake_scheme(line, table, row)
    scan = xst.scan(line, **job)
    assert scan.converged.all()
    assert table.converged[row]
    np.testing.assert_allclose(scan.closed_orbit_spin_tune, spin_tune, atol=1e-7)
    np.testing.assert_allclose(table.curves[table.name[row]]["p_lim"], scan.p_lim, atol=1e-6)
    for name, value in figures(scan).items():
        assert table[name][row] == pytest.approx(value, abs=1e-6)
    return line


@pytest.fixture(scope="module")
def all_on_the_grid(line):
    """The 64 schemes in steps of 45° whose alternating sum of axes is 90°."""
    first = np.array(list(itertools.product(range(4), repeat=3))).T
    axes = np.pi / 4 * np.array([*first, (2 + first[0] - first[1] + first[2]) % 4])
    variables = {f"{name}_axis": own[:, None] for name, own in zip(NAMES, axes, strict=True)}
    scan = xst.scan(line, **JOB, variables=variables)
    assert scan.converged.all()
    np.testing.assert_allclose(scan.closed_orbit_spin_tune, 0.5, atol=1e-7)
    return figures(scan)


@pytest.mark.parametrize("objective", ["mean_p_lim", "min_p_lim", "tune_spread"])
def test_the_ranking_on_a_grid_is_that_of_trying_all(line, all_on_the_grid, objective):
    table = xst.optimize_snakes(line, NAMES, **JOB, objective=objective, angle_step=0.7854)
    expected = np.sort(all_on_the_grid[objective])[:: 1 if objective == "tune_spread" else -1]
    assert abs(expected[0] - expected[-1]) > 0.03
    np.testing.assert_allclose(table[objective], expected[:5], atol=1e-7)
    np.testing.assert_allclose([wrapped(table[name] * 4 / np.pi) for name in NAMES], 0, atol=1e-12)
    assert table.n_fields < 64 * len(JOB["g_gamma"])


def test_free_axes_beat_the_grid_and_a_row_can_be_applied(line, free, all_on_the_grid):
    assert free.mean_p_lim[0] > all_on_the_grid["mean_p_lim"].max() + 1e-4
    assert (np.diff(free.mean_p_lim) <= 0).all()
    applied = assert_row_is_true(line, free, 1, **JOB)
    applied["s2_axis"] = 1.0  # no longer moves it
    np.testing.assert_allclose(applied["s2"].axis, [np.cos(free.s2[1]), 0, np.sin(free.s2[1])])
    for name, value in figures(xst.scan(line, **JOB)).items():
        assert free.present[name] == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("suffix", ["csv", "json", "tfs"])
def test_a_saved_table_still_applies(line, free, suffix, tmp_path):
    getattr(free, f"to_{suffix}")(path := tmp_path / f"schemes.{suffix}")
    xst.apply_snake_scheme(copy := line.copy(), xt.load(path), "scheme_2")
    assert np.arctan2(copy["s3"].axis_s, copy["s3"].axis_x) == pytest.approx(free.s3[2])


@pytest.mark.parametrize(
    ("cells", "named", "options"),
    [
        ((0, 4, 8, 12), ["s4", "s2"], {"spin_tune": 0.41, "at": "qd::6"}),
        ((0, 4, 8, 12), "s3", {"spin_tune": 0.56, "jx": 1e-5, "maps": "tracked"}),
        ((1, 6, 10), NAMES[:3], {"adiabatic_damping": True, "delta0": 1e-4}),
    ],
)
def test_other_rotators_are_left_alone_and_the_tune_is_kept(cells, named, options):
    line = ring(cells, (0.3, 0.1, 1.0, 2.0))
    job = {**JOB, "jy": 5e-6, "g_gamma": [47.3, 45.1], **options}
    table = xst.optimize_snakes(line, named, **job, max_estimates=40)
    job.pop("maps", None)
    applied = assert_row_is_true(line, table, 0, **job)
    for name in set(NAMES[: len(cells)]) - set(table.snakes):
        assert (applied[name].axis == line[name].axis).all()


def test_phase_advances_gain_more_and_keep_the_optics():
    line, names = sextupole_ring(k2l=0.3), NAMES[:2]
    xst.insert_snake(line, "s1", "qf::1", (1, 0, 0))
    xst.insert_snake(line, "s2", "qf::5", (0, 0, 1))
    job = {"jy": 3e-6, "g_gamma": np.linspace(9.1, 11.2, 4), "with_progress": False, "tol": 1e-7}
    old, before = line.twiss(), state_of(line)
    table = xst.optimize_snakes(line, names, **job, max_phase_shift=2.0, n_schemes=2)
    assert state_of(line) == before
    plain = xst.optimize_snakes(line, names, **job, n_schemes=1)
    assert 1 - table.mean_p_lim[0] < 0.9 * (1 - plain.mean_p_lim[0])
    assert 0 < abs(table.s1_phase_y[0]) <= 2

    applied = assert_row_is_true(line, table, 0, **job)
    again = xst.optimize_snakes(applied, names, **job, max_estimates=1)
    assert again.present["s1_phase_y"] == pytest.approx(table.s1_phase_y[0])
    xst.apply_snake_scheme(applied, table, 1)  # replaces the shifters
    new = applied.twiss()
    for name in ("qx", "qy", "qs"):
        assert wrapped(new[name] - old[name]) == pytest.approx(0, abs=1e-6)
    for name in ("betx", "bety", "dx", "dy"):
        assert new[name, "s2"] == pytest.approx(old[name, "s2"], abs=1e-4)
    added = [twiss["muy", "qd::2"] - twiss["muy", "qd::0"] for twiss in (new, old)]
    assert wrapped(added[0] - added[1] - table.s1_phase_y[1] / (2 * np.pi)) == pytest.approx(
        0, abs=1e-5
    )


def test_an_energy_without_a_torus_counts_as_unpolarized():
    line = ring((0, 8))
    line.insert("pipe", xt.LimitRect(min_y=-0.02, max_y=0.02), at=CELL)
    job = {**JOB, "g_gamma": [4.0, 45.0, 46.0], "adiabatic_damping": True, "jy": 1e-5}
    with pytest.warns(xst.ConvergenceWarning, match="not converged"):
        table = xst.optimize_snakes(line, NAMES[:2], **job, max_estimates=20)
    assert (table.n_unconverged[0], table.converged[0], table.min_p_lim[0]) == (1, False, 0)
    rest = xst.scan(line, **{**job, "g_gamma": [45.0, 46.0]})
    assert table.present["mean_p_lim"] == pytest.approx(rest.p_lim.sum() / 3)
    assert table.mean_p_lim_error[0] == pytest.approx(1 / 3, abs=1e-5)
    assert "lost" in table.reason[0]
    with pytest.raises(xst.SpinError, match=r"no field at any.*lost"):
        xst.optimize_snakes(line, NAMES[:2], **{**job, "g_gamma": 4.0})


def test_failing_to_converge_never_pays():
    row = {"p_lim": 0.9, "carrier_spin_tune": 0.51, "closed_orbit_spin_tune": 0.5, "reason": "No."}
    points = [
        Point.of({**row, "converged": False, "n_error": error}) for error in (0.01, 2, np.nan)
    ]
    assert [point.p_lim for point in points] == pytest.approx([0.89, 0, 0])
    assert [point.shift for point in points] == pytest.approx([0.01, 0.5, 0.5])


def test_the_limits_hold_and_progress_shows(line, capsys):
    job = {**JOB, "with_progress": True, "max_estimates": 150, "max_fields": 10, "n_schemes": 2}
    with pytest.warns(xst.ConvergenceWarning, match="Raise max_fields"):
        table = xst.optimize_snakes(line, NAMES, **job, objective="min_p_lim")
    assert (len(table), table.n_estimated <= 150, table.n_fields < 500) == (2, True, True)
    assert "Estimates of schemes" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ((0, 7), {}, "places cannot give a closed-orbit spin tune of 0.5 at all energies"),
        ((0, 5, 9), {"spin_tune": 0.4}, "it is 0.5 whatever they are"),
        ((0, 8), {"spin_tune": 0.4, "angle_step": np.pi / 4}, "No scheme on this grid"),
    ],
)
def test_a_tune_that_cannot_be_kept_is_an_error(cells, options, message):
    with pytest.raises(xst.SpinError, match=message):
        xst.optimize_snakes(ring(cells), NAMES[: len(cells)], **JOB, **options)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["s1", "s9"], {}, "no element 's9'"),
        (["s1", "S1"], {}, "named twice"),
        (["qdx"], {}, "is a Quadrupole"),
        ([], {}, "names no snakes"),
        (NAMES, {"jy": 0}, "on one torus"),
        (NAMES, {"jy": [1e-6, 2e-6]}, "on one torus"),
        (NAMES, {"g_gamma": []}, "no points"),
        (NAMES, {"objective": "best"}, "Use one of 'mean_p_lim'"),
        (NAMES, {"angle_step": 22.5}, "Give radians"),
        (NAMES, {"spin_tune": 1}, "out of range"),
        (NAMES, {"max_phase_shift": 90}, "out of range"),
        (["s1"], {"max_phase_shift": 1}, "two or more snakes"),
        (NAMES, {"n_samples": 15}, "does not take n_samples"),
        (NAMES, {"max_fields": 0}, "out of range"),
        (NAMES, {"max_estimates": 1e12}, "max_estimates.*out of range"),
    ],
)
def test_bad_input_names_its_cause(line, names, options, message):
    with pytest.raises(xst.SpinError, match=message):
        xst.optimize_snakes(line, names, **{**JOB, **options})


def test_a_row_that_cannot_be_applied_leaves_the_line_alone(line, free):
    other = ring((0, 8))
    before = other["s1"].axis
    for arguments, message in [
        ((free, 9), "no row 9"),
        ((free,), "no element 's3'"),
        ((3,), "not a"),
    ]:
        with pytest.raises(xst.SpinError, match=message):
            xst.apply_snake_scheme(other, *arguments)
    assert (other["s1"].axis == before).all()
