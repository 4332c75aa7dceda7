"""Stroboscopic averaging and the first SODOM, against the eigenvalue method and the references."""

import numpy as np
import pytest
import xtrack as xt
from rings import DATA, sextupole_ring

import xspintune as xst
from xspintune.field.field_solver import FieldSolver
from xspintune.studies.stroboscopic import stroboscopic_average


@pytest.fixture(scope="module")
def paper_ring():
    return xst.yokoya_ring()


def assert_agreement(average, field, angles=(0, 0, 0)):
    assert np.linalg.norm(average.n - field.n(*angles)) < average.n_error + field.n_error
    assert np.linalg.norm(average.mean_n - field.mean_n) < average.p_lim_error + field.n_error
    assert (
        abs(average.spin_tune - field.spin_tune) < average.spin_tune_error + field.spin_tune_error
    )


# --- Stroboscopic averaging ---


def test_averaging_meets_the_references_without_the_eigen_solver(
    paper_ring, references, monkeypatch
):
    monkeypatch.delattr(FieldSolver, "solve_on")
    case = references["yokoya_ring"]
    for row in case["rows"][::2]:
        average = stroboscopic_average(paper_ring, *row["actions"], torus="linear")
        assert average.converged
        for name, tolerance in case["tolerance"].items():
            assert getattr(average, name) == pytest.approx(row[name], abs=tolerance)


def test_averaging_finds_the_papers_jump_at_the_same_place(paper_ring, references):
    jump = references["yokoya_ring"]["jump"]
    for factor, side in ((0.998, "spin_tune_before"), (1.002, "spin_tune_after")):
        average = stroboscopic_average(paper_ring, jy=factor * jump["jy"])
        assert average.spin_tune == pytest.approx(jump[side], abs=5e-5)
        assert_agreement(average, xst.spin_field(paper_ring, jy=factor * jump["jy"]))


def test_averaging_on_hera_p(hera_p):
    average = stroboscopic_average(hera_p, jy=2e-9, max_turns=512)
    assert average.converged
    assert_agreement(average, xst.spin_field(hera_p, jy=2e-9, tol=1e-6))


def test_averaging_on_a_nonlinear_torus_with_three_modes_at_an_element():
    line, angles = sextupole_ring(k2l=0.3), {"phi_x": 1.0, "phi_y": 2.0, "phi_zeta": 3.0}
    given = {"jx": 1e-6, "jy": 2e-6, "jzeta": 1e-4, "at": "odd", "orientation": (0, -1, 0)}
    average = stroboscopic_average(line, **given, **angles, tol=1e-2)
    field = xst.spin_field(line, **given, tol=1e-6)
    assert average.converged
    assert_agreement(average, field, tuple(angles.values()))


def test_averaging_with_a_horizontal_n0():
    line = xst.load(DATA / "solenoid_snake.madx")
    xst.complete_spin_transport(line)
    average = stroboscopic_average(line, jx=1e-6, max_turns=256)
    assert abs(average.n[1]) < 0.1
    assert_agreement(average, xst.spin_field(line, jx=1e-6))


def test_averaging_on_the_closed_orbit(paper_ring):
    average = stroboscopic_average(paper_ring)
    assert average.converged
    assert (*average.n, average.spin_tune) == pytest.approx((0, 1, 0, 0.72), abs=1e-8)


@pytest.mark.parametrize("jy", [1e-17, 1e-13])
def test_a_run_shorter_than_the_beat_says_so(jy):
    # The spins have hardly moved yet, though n is far from n0.
    strength = 0.0044 * np.sqrt(jy / 1e-10)
    line = xst.yokoya_ring(1520.6482 + strength)
    with pytest.warns(xst.ConvergenceWarning, match=r"nu = 0 \+ Qy") as caught:
        average = stroboscopic_average(line, jy=jy, max_turns=256)
    assert len(caught) == 1
    assert not average.converged
    assert (
        0.3
        < np.linalg.norm(average.n - xst.spin_field(line, jy=jy, tol=1e-5).n())
        < average.n_error
    )


def test_averaging_leaves_the_line_and_its_monitors_alone():
    line = xst.yokoya_ring()
    monitor = xt.ParticlesMonitor(start_at_turn=1, stop_at_turn=50, num_particles=2)
    line.append("monitor", monitor)
    line.append("jaw", xt.LimitRect(max_y=2e-3))
    line.configure_spin(None)
    config = dict(line.config)
    stroboscopic_average(line, jy=1e-10, tol=0.1)
    with pytest.raises(xst.ParticleLostError, match="jaw"):
        stroboscopic_average(line, jy=1e-6, torus="linear")
    assert not line["monitor"].y.any()
    assert dict(line.config) == config


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"jy": [1e-9, 2e-9]}, "one number"),
        ({"phi_y": [0, 1]}, "one number"),
        ({"max_turns": 3}, "32 or more"),
        ({"max_turns": 100.0}, "whole number"),
        ({"tol": -1}, "out of range"),
        ({"jzeta": 1e-6}, "synchrotron motion"),
    ],
)
def test_averaging_refuses_bad_input(paper_ring, given, message):
    with pytest.raises(xst.SpinError, match=message):
        stroboscopic_average(paper_ring, **given)


# --- The first SODOM ---


def test_the_first_sodom_agrees_at_small_amplitude(paper_ring, references):
    row = references["yokoya_ring"]["rows"][0]
    field = xst.spin_field(paper_ring, *row["actions"], solver="sodom1")
    assert field.converged
    for name, tolerance in references["yokoya_ring"]["tolerance"].items():
        assert getattr(field, name) == pytest.approx(row[name], abs=tolerance)
    angles = np.linspace(0, 6, 7)
    expected = xst.spin_field(paper_ring, *row["actions"], solver="dense").n(phi_y=angles)
    assert field.n(phi_y=angles) == pytest.approx(expected, abs=1e-9)


def test_the_first_sodom_is_right_or_says_that_it_is_not(paper_ring):
    points = {"jy": np.linspace(1e-9, 2.1e-8, 21), "with_progress": False}
    with pytest.warns(xst.ConvergenceWarning, match="only for small opening angles"):
        first = xst.scan(paper_ring, **points, solver="sodom1")
    good = first.converged
    assert good[:4].all()
    assert not good[4:8].any()
    second = xst.scan(paper_ring, **points)
    assert first.spin_tune[good] == pytest.approx(second.spin_tune[good], abs=1e-8)
    assert first.p_lim[good] == pytest.approx(second.p_lim[good], abs=1e-7)


def test_the_first_sodom_with_two_modes_and_a_horizontal_n0():
    line = xst.load(DATA / "solenoid_snake.madx")
    xst.complete_spin_transport(line)
    first, second = (xst.spin_field(line, 2e-6, 2e-6, solver=s) for s in ("sodom1", "auto"))
    assert first.spin_tune == pytest.approx(second.spin_tune, abs=1e-9)
    assert first.n(1, 2) == pytest.approx(second.n(1, 2), abs=1e-7)
