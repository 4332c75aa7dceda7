"""Independent values: the paper's ring, Bmad on four rings, and long tracking of LEP."""

import numpy as np
import pytest
from rings import (
    advanced,
    folded,
    load_complete,
    load_hera_p,
    load_lep,
    small_ring,
    tracked_spins,
    tune_shift,
)
from scipy.optimize import minimize_scalar

import xspintune as xst

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # of LEP's old element classes
incomplete = pytest.mark.filterwarnings("ignore::xspintune.SpinTransportWarning")


def assert_rows(line, block):
    assert block["rows"]
    for row in block["rows"]:
        field = xst.spin_field(line, *row["actions"], torus=block["torus"])
        assert field.converged
        found = {
            "spin_tune": field.spin_tune,
            "folded": folded(field.spin_tune),
            "p_lim": field.p_lim,
        }
        for name, tolerance in block["tolerance"].items():
            assert found[name] == pytest.approx(row[name], abs=tolerance), row


def test_the_papers_ring(references):
    line = xst.yokoya_ring()
    twiss = line.twiss()
    assert (twiss.qx, twiss.qy) == pytest.approx((15.3827, 25.6482), abs=1e-9)
    assert_rows(line, references["yokoya_ring"])


def test_the_papers_jump_is_at_the_minimum_of_p_lim_and_obeys_the_sum_rule(references):
    block, line = references["yokoya_ring"], xst.yokoya_ring()
    jump = block["jump"]
    before, after = (
        xst.spin_field(line, jy=jump["jy"] * factor, torus="linear") for factor in (0.9999, 1.0001)
    )
    tolerance = block["tolerance"]["spin_tune"]
    assert before.spin_tune == pytest.approx(jump["spin_tune_before"], abs=tolerance)
    assert after.spin_tune == pytest.approx(jump["spin_tune_after"], abs=tolerance)
    assert folded(before.spin_tune + after.spin_tune - 2 * before.orbit_tunes[1]) < 1e-5

    def p_lim(nanometres):
        return xst.spin_field(line, jy=1e-9 * nanometres, torus="linear").p_lim

    lowest = minimize_scalar(p_lim, bounds=(6, 8), options={"xatol": 1e-3})
    assert 1e-9 * lowest.x == pytest.approx(jump["jy"], rel=1e-3)


@pytest.mark.parametrize("name", ["fodo", "pole_faces", "solenoid_snake"])
def test_the_small_rings(references, name):
    assert_rows(small_ring(name), references[name])


def test_the_tune_shifts_and_chromaticities_of_direct_integration(references, shared):
    block = references["tune_shifts"]
    assert block["rows"]
    for row in block["rows"]:
        line = load_complete(shared / "lattices" / row["lattice"])
        assert tune_shift(line, jy=1e-8) / 1e-8 == pytest.approx(
            row["shift"], rel=block["relative_tolerance"]
        )
        if "madx_dq2" in row:  # which is by pt, where xtrack's is by delta
            by_pt = line.twiss4d().dqy / line.particle_ref.beta0[0]
            assert by_pt == pytest.approx(row["madx_dq2"], abs=1e-4)


def test_the_linear_radiative_polarization(references, shared):
    block = references["radiative_linear"]
    assert block["rows"]
    for row in block["rows"]:
        gamma0 = row["g_gamma"] / 0.00115965218
        line = load_complete(shared / "lattices" / block["lattice"], gamma0=gamma0)
        found = xst.derbenev_kondratenko(line, 0, 0, 0, energy_loss=False).polarization
        assert found == pytest.approx(row["polarization"], abs=block["tolerance"]["polarization"])


def test_hera_p(references, hera_p):
    expected, orbit = references["hera_p"]["closed_orbit"], xst.closed_orbit_spin(hera_p)
    assert orbit.spin_tune == pytest.approx(expected["spin_tune"], abs=1e-8)
    np.testing.assert_allclose(orbit.n0, expected["n0"], atol=1e-6)
    assert_rows(hera_p, references["hera_p"])


def test_the_default_solver_equals_the_dense_one_on_hera_p(hera_p):
    options = {"jy": 3e-8, "torus": "linear", "n_samples": 189, "maps": "fitted"}
    dense, fast = (xst.spin_field(hera_p, solver=name, **options) for name in ("dense", "auto"))
    assert fast.spin_tune == pytest.approx(dense.spin_tune, abs=1e-10)
    assert dense.spectrum.weights[0] == pytest.approx(fast.harmonics().weight[0])


def test_hera_p_with_xtracks_own_transport_warns_and_agrees_with_its_tracking(references, shared):
    line = load_hera_p(shared, complete=False)
    with pytest.warns(xst.SpinTransportWarning, match="complete_spin_transport"):
        field = xst.spin_field(line, jy=1e-8, torus="linear", method="4d")
    (right,) = (row for row in references["hera_p"]["rows"] if row["actions"] == [0, 1e-8, 0])
    assert 1e-4 < folded(field.spin_tune) - right["folded"] < 1e-3
    assert field.p_lim == pytest.approx(right["p_lim"], abs=2e-3)

    for cavity in line.get_table().rows.match("Cavity", "element_type").name:
        line[cavity].voltage = 0
    along_n, along_u1 = tracked_spins(field, (0, 1, 0), 101)
    u1, u2, n = field.frame(*advanced(field, (0, 1, 0), 101))
    assert np.linalg.norm(along_n - n, axis=1).max() < 1e-3
    phase = 2 * np.pi * field.spin_tune * np.arange(101)[:, None]
    assert np.linalg.norm(along_u1 - np.cos(phase) * u1 + np.sin(phase) * u2, axis=1).max() < 1e-3


@incomplete
def test_lep_on_the_nonlinear_and_the_linear_torus(references, shared):
    block, line = references["lep_nonlinear"], load_lep(shared)
    tolerance = block["tolerance"]["folded"]
    on_orbit = folded(xst.closed_orbit_spin(line).spin_tune)
    assert on_orbit == pytest.approx(block["closed_orbit"]["folded"], abs=1e-9)
    assert_rows(line, block)
    for row in block["rows"]:
        tune = xst.spin_field(line, *row["actions"], torus="linear").spin_tune
        assert folded(tune) == pytest.approx(row["folded_on_linear_torus"], abs=tolerance)


@incomplete
def test_small_amplitudes_agree_with_xtracks_linear_n_axis(shared):
    line = xst.load(shared / "lattices" / "lep_solenoids.json")
    twiss = line.twiss(polarization_analysis=True)
    names = ("x", "px", "y", "py", "zeta", "ptau")
    n0 = np.array([twiss.spin_x[0], twiss.spin_y[0], twiss.spin_z[0]])
    # With RF, xtrack divides by the momentum step after the turn: its delta column is 3% off.
    for actions, error in zip(np.diag([1e-11, 1e-11, 1e-9]), (2e-3, 2e-4, 4e-2), strict=True):
        field = xst.spin_field(line, *actions, torus="linear")
        phases = np.linspace(0, 6, 7)
        particles = field.build_particles(phases, phases, phases)
        offsets = np.array([getattr(particles, name) - twiss[name][0] for name in names])
        linear = (twiss.spin_n_matrix[0] @ offsets).T
        tilt = field.n(phases, phases, phases) - n0
        np.testing.assert_allclose(tilt, linear, atol=error * np.abs(linear).max())


def test_lep_from_its_madx_files_gives_a_converged_field(shared):
    files = [shared / "lattices" / name for name in ("lep98_cv20.madx", "n6060pol70v5.str")]
    line = xst.load(files, sequence="lep", particle="electron", p0c=45.6e9)
    xst.complete_spin_transport(line)
    field = xst.spin_field(line, jy=1e-8)
    g_gamma = line.particle_ref.anomalous_magnetic_moment[0] * line.particle_ref.gamma0[0]
    assert field.converged
    assert field.closed_orbit_spin_tune == pytest.approx(g_gamma % 1, abs=1e-4)
    assert 0 < abs(field.spin_tune - field.closed_orbit_spin_tune) < 1e-3
