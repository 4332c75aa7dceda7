"""The synchronous phase of a radiating ring, against closed forms and xtrack's own radiation."""

import numpy as np
import pytest
import xtrack as xt
from monte_carlo import along_fitted_field, tracked_depolarization
from rings import advanced, state_of
from scipy import constants

import xspintune as xst

GAMMA = 26000
ENERGY = GAMMA * xt.ELECTRON_MASS_EV
RADIUS = constants.value("classical electron radius")
LOSS = 4 * np.pi / 3 * RADIUS * GAMMA**3 * ENERGY / (2.4 * 8 / np.pi)


def fast_damping_ring(voltage=0.05 * ENERGY, phase=np.pi, q0=-1, after_cavity=(), length=0.0):
    """Eight cells with a cavity each. G is set small, for a low spin tune at a high energy."""
    env = xt.Environment()
    env["voltage"] = voltage
    env.new("qf", xt.Multipole, knl=[0, 0.36], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, -0.33], length=0.1)
    steps = {"model": "bend-kick-bend", "integrator": "uniform", "num_multipole_kicks": 3}
    env.new("mb", xt.Bend, length=2.4, angle=np.pi / 8, **steps)
    env.new("gap", xt.Drift, length=0.5, model="exact")
    env.new("vk", xt.Multipole, ksl=[3e-4], length=0.5)
    env.new("rf", xt.Cavity, voltage="voltage / 8", harmonic=8, phase=phase, length=length)
    env.new("drain", xt.Cavity, phase=-np.pi / 2)
    cell = ["qf", "gap", "mb", "gap", "qd", "gap", "mb", "gap", "rf", *after_cavity]
    line = env.new_line(components=["vk", *8 * cell])
    line.configure_bend_model(edge="full")
    line.particle_ref = xt.Particles(
        mass0=xt.ELECTRON_MASS_EV, q0=q0, gamma0=GAMMA, anomalous_magnetic_moment=8.16 / GAMMA
    )
    xst.complete_spin_transport(line)
    return line


def test_the_depolarization_equals_monte_carlo_tracking(references):
    line, expected = fast_damping_ring(), references["radiative_monte_carlo"]
    result = xst.derbenev_kondratenko(line, gemitt_y=0)  # the natural beam, as it was tracked
    rate = 1 / result.buildup_time - 1 / result.buildup_time_no_depolarization
    per_turn = rate * line.get_length() / constants.c
    assert result.converged
    assert per_turn == pytest.approx(expected["depolarization_per_turn"], abs=expected["error"])


def test_the_error_covers_the_terms_of_higher_order_in_the_radiation():
    line = fast_damping_ring()
    result, period = xst.derbenev_kondratenko(line), line.get_length() / constants.c
    tracked, error = along_fitted_field(line, n_particles=400, n_turns=100, settling=120)
    own_error = period * result.buildup_time_error / result.buildup_time**2
    assert own_error + error < 0.035 * tracked
    assert period / result.depolarization_time == pytest.approx(tracked, abs=own_error + error)


def test_on_a_sideband_the_result_is_flagged_and_still_equals_tracking():
    line = fast_damping_ring()
    line.particle_ref.anomalous_magnetic_moment = 8.21 / GAMMA
    with pytest.warns(xst.ConvergenceWarning, match="formula itself fails"):
        result = xst.derbenev_kondratenko(line)
    assert result.resonance == "nu = 0 - 2*Qzeta"
    period = line.get_length() / constants.c
    linear = period / xst.derbenev_kondratenko(line, 0, 0, 0, rtol=0.1).depolarization_time
    tracked, error = tracked_depolarization(line, 150, settling=100, n_turns=200)
    assert period / result.depolarization_time == pytest.approx(tracked, abs=2 * error)
    assert tracked - linear > 4 * error


@pytest.mark.parametrize(
    ("overvoltage", "options"),
    [
        (3.0, {}),
        (1.05, {}),
        (1.5, {"q0": 1}),
        (1.5, {"length": 0.2}),
        (1.5, {"phase": np.pi - np.arcsin(1 / 1.5)}),
        (1.05, {"phase": np.pi - np.arcsin(1 / 1.05)}),
    ],
)
def test_the_synchrotron_tune_goes_with_the_cosine_of_the_synchronous_phase(overvoltage, options):
    line = fast_damping_ring(overvoltage * LOSS, **options)
    result = xst.derbenev_kondratenko(line, 0, 0, 0)
    slope = np.sqrt(1 - overvoltage**-2)
    weaker = fast_damping_ring(slope * overvoltage * LOSS, **{**options, "phase": np.pi})
    assert result.energy_loss == pytest.approx(LOSS, rel=1e-4)
    assert result.synchrotron_tune == pytest.approx(weaker.twiss().qs, rel=1e-3)


def test_without_the_loss_the_beam_sits_at_the_zero_crossing():
    line = fast_damping_ring()
    result = xst.derbenev_kondratenko(line, 0, 0, 0, energy_loss=False)
    assert result.synchrotron_tune == pytest.approx(line.twiss().qs, rel=1e-6)


def test_a_voltage_below_the_loss_is_refused_and_the_line_is_left_alone():
    line = fast_damping_ring(0.97 * LOSS)
    line.build_tracker()
    before = state_of(line)
    with pytest.raises(xst.SpinError, match=r"radiates 451 MeV.*at most 437.*Raise their voltage"):
        xst.derbenev_kondratenko(line)
    assert state_of(line) == before
    line["voltage"] = 2 * LOSS
    before = state_of(line)
    xst.derbenev_kondratenko(line, 0, 0, 0)
    assert state_of(line) == before


def test_a_field_holds_in_plain_tracking_of_a_ring_with_the_loss_built_in(tmp_path):
    line, built_in = fast_damping_ring(), fast_damping_ring(after_cavity=["drain"])
    built_in["drain"].voltage = xst.derbenev_kondratenko(line, 0, 0, 0).energy_loss / 8
    field = xst.spin_field(line, jzeta=3e-5, energy_loss=True)
    assert field.line is line
    assert abs(field.orbit_tunes[2]) < 0.9 * line.twiss().qs
    particles = field.build_particles(phi_zeta=1.0)
    built_in.track(particles, num_turns=50)
    spin = [particles.spin_x[0], particles.spin_y[0], particles.spin_z[0]]
    n = field.n(*advanced(field, [0, 0, 1.0], 51)[:, -1])
    assert np.linalg.norm(spin - n) < 1e-4 * np.linalg.norm(n - field.n0)
    assert field.n0 == pytest.approx(xst.closed_orbit_spin(line).n0, abs=1e-8)

    field.to_json(tmp_path / "field.json")
    assert xst.SpinField.from_json(tmp_path / "field.json", line).is_current()
    assert list(xst.around_ring(field).name) == list(line.twiss().name)
    there = xst.field_at(field, "qf::3")
    assert there.build_particles().at_element[0] == list(line.twiss().name).index("qf::3")
    assert there.orbit_tunes[2] == field.orbit_tunes[2]


def test_each_point_of_a_scan_has_its_own_synchronous_phase():
    line, g_gamma = fast_damping_ring(), np.array([7.7, 8.3])
    table = xst.scan(line, g_gamma=g_gamma, energy_loss=True, with_progress=False)
    plain = xst.scan(line, g_gamma=g_gamma, with_progress=False)
    sines = LOSS * (g_gamma / 8.16) ** 4 / line["voltage"]
    assert table.qzeta / plain.qzeta == pytest.approx((1 - sines**2) ** 0.25, rel=1e-3)


@pytest.mark.filterwarnings("ignore::xspintune.SpinTransportWarning")
def test_lep_has_the_synchrotron_tune_of_xtracks_mean_radiation(shared):
    line = xst.load(shared / "lattices" / "lep_solenoids.json")
    line.particle_ref.gamma0 = 103.1 / line.particle_ref.anomalous_magnetic_moment[0]
    xst.complete_spin_transport(line)  # xtrack's own solenoids differ between its versions
    result = xst.derbenev_kondratenko(line, 0, 0, 0)
    line.configure_radiation("mean")
    radiating = line.twiss(radiation_analysis=True)
    assert result.energy_loss == pytest.approx(radiating.energy_loss, rel=1e-3)
    assert result.synchrotron_tune == pytest.approx(radiating.qs, rel=3e-3)
    assert result.polarization == pytest.approx(0.210, rel=0.01)
