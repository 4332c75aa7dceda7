"""Lines with radiation on, tapered or not, against xtrack's own radiating ring."""

import io
import sys

import numpy as np
import pytest
from rings import coupled_electron_ring, load_complete, state_of

import xspintune as xst
from xspintune.numerics import status


def radiating(line, tapered=True):
    line.twiss()  # tapering needs a tracker
    line.configure_radiation("mean")
    if tapered:
        line.compensate_radiation_energy_loss(verbose=False)
    return line


def small_ring(g_gamma=16.3):
    """It loses 0.5% a turn. xtrack radiates at the end of each step, so it takes many."""
    return coupled_electron_ring(g_gamma, n_kicks=20)


def tunes_of(line):
    """The three orbit tunes, and the spin tune from plain tracking of the radiating orbit."""
    twiss = line.twiss()
    particles = line.build_particles(particle_ref=twiss.particle_on_co, mode="shift", x=np.zeros(3))
    particles.spin_x, particles.spin_y, particles.spin_z = np.eye(3)
    line.track(particles)
    trace = particles.spin_x[0] + particles.spin_y[1] + particles.spin_z[2]
    return np.array([twiss.qx % 1, twiss.qy % 1, -twiss.qs, np.arccos((trace - 1) / 2) / 2 / np.pi])


@pytest.mark.parametrize("tapered", [True, False])
def test_orbit_and_tunes_are_those_of_xtracks_radiating_ring(tapered):
    line = small_ring()
    ideal = xst.spin_field(line, energy_loss=True)
    twiss = radiating(line, tapered).twiss(radiation_analysis=True)
    field = xst.spin_field(line, at="qd3")
    ours, without = ([*each.orbit_tunes, each.spin_tune] for each in (field, ideal))
    assert np.abs(ours - tunes_of(line)).max() < 0.03 * np.abs(without - tunes_of(line)).max()
    particle = field.build_particles()
    assert particle.delta[0] == pytest.approx(
        twiss["delta", "qd3"], abs=0.005 * np.ptp(twiss.delta)
    )
    assert particle.x[0] == pytest.approx(twiss["x", "qd3"], abs=5e-5)
    assert particle.at_element[0] == list(twiss.name).index("qd3")
    assert list(xst.around_ring(field).name) == list(twiss.name)
    result = xst.derbenev_kondratenko(line, 0, 0, 0, rtol=0.1)
    assert result.energy_loss == pytest.approx(twiss.energy_loss, rel=1e-4)


@pytest.mark.parametrize("model", ["mean", "quantum"])
def test_the_line_is_left_as_it_was(model, monkeypatch):
    line = radiating(small_ring())
    right = xst.derbenev_kondratenko(line, 0, 0, 0)
    line.configure_radiation(model)
    before, random_state = state_of(line), np.random.get_state()[1].copy()
    assert xst.derbenev_kondratenko(line, 0, 0, 0) == right
    xst.spin_field(line, jy=1e-8, method="4d")
    with pytest.raises(xst.SpinError):
        xst.spin_field(line, jy=1.0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            type(line), "track", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        xst.closed_orbit_spin(line)
    assert state_of(line) == before
    assert (np.random.get_state()[1] == random_state).all()


def test_in_4d_there_is_neither_a_sawtooth_nor_a_taper():
    line = small_ring()
    ideal = xst.spin_field(line, jy=1e-8, method="4d")
    field = xst.spin_field(radiating(line), jy=1e-8, method="4d")
    assert field.spin_tune == pytest.approx(ideal.spin_tune, abs=1e-9)


def test_scans_follow_the_sawtooth_at_each_energy():
    line, g_gamma = radiating(small_ring(), tapered=False), np.linspace(16.28, 16.32, 30)
    fields = xst.scan(line, jy=1e-8, g_gamma=g_gamma, with_progress=False)
    table = xst.radiative_scan(line, 0, 0, 0, g_gamma=g_gamma, rtol=0.1, with_progress=False)
    other = radiating(small_ring(g_gamma[4]), tapered=False)
    other["rf"].voltage = line["rf"].voltage
    assert fields.spin_tune[4] == pytest.approx(xst.spin_field(other, jy=1e-8).spin_tune, abs=1e-7)
    shift = tunes_of(other)[3] - g_gamma[4] % 1
    assert table.closed_orbit_spin_tune[4] - g_gamma[4] % 1 == pytest.approx(shift, rel=0.02)


def test_a_saved_field_knows_its_radiation_and_taper(tmp_path):
    line = small_ring()
    ideal = xst.spin_field(line, jy=1e-8)
    field = xst.spin_field(radiating(line), jy=1e-8)
    assert not ideal.is_current()
    field.to_json(tmp_path / "field.json")
    line.to_json(tmp_path / "line.json")
    assert xst.SpinField.from_json(
        tmp_path / "field.json", xst.load(tmp_path / "line.json")
    ).is_current()
    line["mb_qf2"].delta_taper = 0
    assert not field.is_current()


def test_what_contradicts_the_radiation_is_refused_or_gets_a_warning():
    line = radiating(small_ring())
    with pytest.warns(xst.SpinWarning, match="energy_loss=False has no effect"):
        xst.derbenev_kondratenko(line, 0, 0, 0, energy_loss=False)
    with pytest.warns(xst.SpinWarning, match="leaves out.*damping"):
        job = {"g_gamma": (16.3, 16.31), "turns": 100, "with_progress": False}
        assert xst.ramp(line, jy=1e-9, **job).transmission == pytest.approx(1, abs=1e-3)
    line["mb_qf2"].radiation_flag = 0
    with pytest.raises(xst.SpinError, match="Some bends have their radiation off"):
        xst.derbenev_kondratenko(line, 0, 0, 0)


@pytest.mark.filterwarnings("ignore::xspintune.SpinTransportWarning")
def test_lep_has_the_polarization_of_xtracks_radiating_ring(shared):
    line = load_complete(shared / "lattices" / "lep_solenoids.json")
    line.particle_ref.gamma0 = 103.3 / line.particle_ref.anomalous_magnetic_moment[0]
    ideal = xst.derbenev_kondratenko(line, 0, 0, 0).polarization
    theirs = abs(radiating(line).twiss(polarization_analysis=True).spin_polarization_eq)
    ours = xst.derbenev_kondratenko(line, 0, 0, 0).polarization
    assert ideal - theirs > 0.02
    assert ours - ideal == pytest.approx(theirs - ideal, rel=0.1)


@pytest.mark.parametrize("with_progress", [True, False])
def test_one_long_call_says_what_it_is_doing(monkeypatch, with_progress):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    monkeypatch.setattr(status, "_DELAY", 0)
    xst.derbenev_kondratenko(coupled_electron_ring(8.3), 0, 0, with_progress=with_progress)
    for activity in "finding the closed orbit", "probes: ", "solving the field on":
        assert (activity in screen.getvalue()) == with_progress
