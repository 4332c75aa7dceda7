"""`around_ring` and `field_at`, against twiss, plain tracking and solves at the other element."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt

import xspintune as xst
from xspintune.studies.around import around_ring, field_at, ring_table

DATA = Path(__file__).parents[1] / "data"
PHASES = np.array([[0.3, 2.0, 4.4], [1.1, 5.0, 0.2], [2.5, 0.7, 3.9]])


def load(name):
    line = xst.load(DATA / f"{name}.madx")
    line["mb"].model, line["mb"].num_multipole_kicks = "bend-kick-bend", 1  # exact, and quick
    xst.complete_spin_transport(line)
    return line


def vectors(table, name):
    return np.array([table[f"{name}_{axis}"] for axis in "xys"]).T


def spins(particles):
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z])


@pytest.fixture(scope="module")
def fodo():
    return load("fodo")


@pytest.fixture(scope="module")
def field(fodo):
    return xst.spin_field(fodo, jy=1e-6)


@pytest.fixture(scope="module")
def snake_field():
    return xst.spin_field(load("solenoid_snake"), jx=2e-8, jy=5e-8)


def test_rows_are_those_of_twiss_and_n0_is_its_spin():
    line = load("fodo")
    xst.insert_snake(line, "partial", at=0.0, axis=(0, 0, 1), angle=0.8)
    table = around_ring(xst.spin_field(line))
    twiss = line.twiss4d(spin=True)
    assert list(table.name) == list(twiss.name)
    np.testing.assert_allclose(table.s, twiss.s, atol=1e-9)
    np.testing.assert_allclose(vectors(table, "n0"), spins(twiss).T, atol=1e-8)
    assert np.ptp(table.n0_x) > 0.5
    assert table["n0_x", "qf::3"] == pytest.approx(twiss["spin_x", "qf::3"], abs=1e-8)
    np.testing.assert_allclose(table.p_lim, 1, atol=1e-12)
    np.testing.assert_allclose(table.opening_angle, 0, atol=1e-10)


def test_averages_equal_time_averages_of_one_tracked_particle(fodo, field):
    table = around_ring(field)
    row = table.rows.indices["qdx"][0]
    particle = field.build_particles(phi_y=0.4)
    fodo.track(particle, ele_stop="qdx")
    history = []
    for _ in range(400):
        history.append(spins(particle)[:, 0])
        fodo.track(particle, ele_start=row, num_elements=len(fodo.element_names))
    window = np.hanning(len(history)) ** 4
    mean = np.average(history, axis=0, weights=window)
    assert table.converged
    assert table.error < 2e-6
    assert abs(table.p_lim[row] - table.p_lim[0]) > 1e-3
    np.testing.assert_allclose(vectors(table, "mean_n")[row], mean, atol=1e-6)
    assert table.opening_angle[row] == pytest.approx(np.arccos(mean[1]), abs=1e-5)


def test_table_does_not_depend_on_where_the_field_was_solved(fodo, field):
    here, there = around_ring(field), around_ring(xst.spin_field(fodo, jy=1e-6, at="qdx"))
    np.testing.assert_allclose(vectors(here, "mean_n"), vectors(there, "mean_n"), atol=1e-7)
    assert here.p_lim[0] == pytest.approx(field.p_lim, abs=1e-8)
    assert here.p_lim[-1] == pytest.approx(field.p_lim, abs=1e-7)


def test_grid_grows_from_a_start_that_is_too_coarse(snake_field, monkeypatch):
    expected = around_ring(snake_field, tol=1e-9)
    monkeypatch.setattr(ring_table, "first_counts", lambda *_: np.array([2, 2, 1]))
    np.testing.assert_allclose(around_ring(snake_field).p_lim, expected.p_lim, atol=1e-8)

    monkeypatch.setattr(ring_table, "_MOST_SAMPLES", 4)
    with pytest.warns(xst.ConvergenceWarning, match="averages over the torus"):
        coarse = around_ring(snake_field)
    assert not coarse.converged
    assert 1e-8 < np.abs(coarse.p_lim - expected.p_lim).max() < coarse.error


def test_memory_does_not_grow_with_samples_times_elements(fodo, field, monkeypatch):
    n_samples = 4000
    monkeypatch.setattr(ring_table, "first_counts", lambda *_: np.array([1, n_samples, 1]))
    monkeypatch.setattr(ring_table, "_BATCH", 400)
    tracemalloc.start()
    try:
        table = around_ring(field)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert table.p_lim[0] == pytest.approx(field.p_lim, abs=1e-8)
    assert peak < len(table) * n_samples * 3 * 8 / 4


def assert_equals_a_solve_there(field, at, atol=1e-6):
    moved = field_at(field, at)
    solved = xst.spin_field(field.line, *field.actions, at=at, orientation=moved.n0)
    assert moved.converged
    assert (moved.at, moved.spin_tune) == (at, field.spin_tune)
    assert solved.spin_tune == pytest.approx(moved.spin_tune, abs=1e-7)
    np.testing.assert_allclose(moved.n0, solved.n0, atol=1e-9)
    np.testing.assert_allclose(moved.frame(*PHASES), solved.frame(*PHASES), atol=atol)
    ours, theirs = moved.build_particles(*PHASES), solved.build_particles(*PHASES)
    for name in ("x", "px", "y", "py", "delta", "ax", "s"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    return moved


def test_moved_field_equals_a_solve_there_and_can_come_back(field):
    moved = assert_equals_a_solve_there(field, "qdx")
    np.testing.assert_allclose(field_at(moved, None).n(*PHASES), field.n(*PHASES), atol=1e-7)
    np.testing.assert_allclose(field_at(field, None).n(*PHASES), field.n(*PHASES), atol=1e-9)


def test_moved_field_in_a_coupled_ring(snake_field):
    table = around_ring(snake_field)
    name = next(name for name in table.name[60:] if name.startswith("q"))
    moved = assert_equals_a_solve_there(snake_field, name)
    assert moved.p_lim == pytest.approx(table["p_lim", name], abs=1e-7)


def test_moved_field_behind_a_snake_with_synchrotron_motion():
    field = xst.spin_field(xst.hera_like_ring(p0c=100e9), jy=2e-9, jzeta=1e-7)
    moved = assert_equals_a_solve_there(field, "mb::10", atol=1e-5)
    assert moved.n0 @ field.n0 == pytest.approx(-1)


def test_moved_field_is_invariant_under_plain_tracking(fodo, field):
    moved = field_at(field, "qdx")
    particles = moved.build_particles(phi_y=PHASES[1])
    fodo.track(particles, num_elements=5 * len(fodo.element_names))
    later = PHASES[1] + 5 * 2 * np.pi * moved.orbit_tunes[1]
    np.testing.assert_allclose(spins(particles).T, moved.n(phi_y=later), atol=1e-6)


def test_moved_field_saves_and_notices_changes(tmp_path):
    line = load("fodo")
    field = xst.spin_field(line, jy=1e-7, delta0=1e-4, torus="linear")
    moved = field_at(field, "qdx")
    moved.to_json(tmp_path / "field.json")
    read = xst.SpinField.from_json(tmp_path / "field.json", line)
    np.testing.assert_array_equal(read.n(*PHASES), moved.n(*PHASES))
    np.testing.assert_allclose(read.build_particles().delta, 1e-4, rtol=1e-9)
    assert read.is_current()

    line["qdx"].k1 *= 1.01
    assert not read.is_current()
    with pytest.raises(xst.LineChangedError):
        around_ring(field)
    with pytest.raises(xst.LineChangedError):
        field_at(field, "qdx")


@pytest.mark.parametrize("study", [around_ring, lambda field: field_at(field, "qdx")])
def test_unconverged_field_stays_unconverged(fodo, study):
    with pytest.warns(xst.ConvergenceWarning):
        rough = xst.spin_field(fodo, jy=1e-6, n_samples=3)
    with pytest.warns(xst.ConvergenceWarning, match="residual") as caught:
        result = study(rough)
    assert len(caught) == 1
    assert not result.converged


def test_line_is_left_alone_and_table_saves(tmp_path):
    line = load("fodo")
    field = xst.spin_field(line, jy=1e-7)
    line.configure_spin(None)
    config = dict(line.config)
    table = around_ring(field)
    field_at(field, "qdx")
    assert dict(line.config) == config
    table.to_json(tmp_path / "table.json")
    read = xt.load(tmp_path / "table.json")
    np.testing.assert_array_equal(read.p_lim, table.p_lim)
    assert read.converged


def test_bad_input(fodo, field):
    with pytest.raises(xst.SpinError, match="Expected a SpinField"):
        around_ring(fodo)
    with pytest.raises(xst.SpinError, match="tol=0"):
        around_ring(field, tol=0)
    with pytest.raises(xst.SpinError, match="no element 'qdy'"):
        field_at(field, "qdy")
