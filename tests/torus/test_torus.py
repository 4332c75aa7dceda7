"""The invariant torus, against plain tracking."""

import numpy as np
import pytest
import xtrack as xt
from rings import advanced, frequency_near, load_lep, sextupole_ring, tracked_spins

import xspintune as xst

ANGLES = (1.0, 2.0, 3.0)


@pytest.fixture(scope="module")
def ring():
    return sextupole_ring()


def assert_tracking_agrees(field, lines_are_resolved=True):
    assert field.converged
    along_n, along_u1 = tracked_spins(field, ANGLES, 1000)
    u1, u2, n = field.frame(*advanced(field, ANGLES, 1000))
    assert np.linalg.norm(along_n - n, axis=1).max() < 1e-5
    signals = [(along_u1 * (u1 - 1j * u2)).sum(axis=1)]
    if lines_are_resolved:  # then also in fixed axes, where the field's frame plays no part
        first = np.cross(field.n0, np.cross(u1[0], field.n0))
        signals.append(along_u1 @ (first - 1j * np.cross(field.n0, first)))
    for signal in signals:
        assert frequency_near(signal, field.spin_tune) == pytest.approx(field.spin_tune, abs=1e-8)


@pytest.mark.parametrize("actions", [(1e-4, 0, 0), (1e-5, 1e-5, 0), (1e-6, 1e-6, 1e-5)])
def test_spins_follow_n_on_a_ring_with_strong_sextupoles(ring, actions):
    assert_tracking_agrees(xst.spin_field(ring, *actions), lines_are_resolved=not actions[2])


def test_spins_follow_n_on_hera_p_with_rf(hera_p):
    # 11·Qy is 0.002 from an integer, which puts a line too close for 1000 turns to resolve.
    assert_tracking_agrees(xst.spin_field(hera_p, jy=1e-8), lines_are_resolved=False)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::xspintune.SpinTransportWarning")
def test_spins_follow_n_on_lep_with_rf(shared):
    assert_tracking_agrees(xst.spin_field(load_lep(shared), jy=1e-7))


def test_the_linear_torus_is_not_invariant_there(ring):
    field = xst.spin_field(ring, jx=1e-4, torus="linear")
    along_n, _ = tracked_spins(field, ANGLES, 1000)
    assert np.linalg.norm(along_n - field.n(*advanced(field, ANGLES, 1000)), axis=1).max() > 1e-3


def test_actions_are_the_true_ones_and_driven_modes_are_solved(ring):
    field = xst.spin_field(ring, jy=2e-5)
    particles = field.build_particles(phi_y=np.linspace(0, 2 * np.pi, 128, endpoint=False))
    area = 0
    for position, momentum in (("x", "px"), ("y", "py"), ("zeta", "pzeta")):
        harmonics = np.fft.fft(getattr(particles, position))
        slope = np.fft.ifft(1j * np.fft.fftfreq(128, 1 / 128) * harmonics).real
        area += np.mean(getattr(particles, momentum) * slope)
    assert area == pytest.approx(2e-5, rel=1e-7)
    assert abs(particles.delta.mean()) > 1e-7
    assert np.ptp(particles.x) > 1e-4


@pytest.mark.parametrize("maps", ["tracked", "fitted"])
@pytest.mark.parametrize("actions", [(1e-13, 0, 2e-4), (1e-14, 3e-5, 0), (3e-5, 1e-22, 0)])
def test_a_mode_that_is_weaker_than_what_the_others_drive_in_it(ring, actions, maps):
    field = xst.spin_field(ring, *actions, maps=maps, tol=1e-7)
    alone = xst.spin_field(ring, *np.where(np.array(actions) > 1e-9, actions, 0))
    assert field.spin_tune == pytest.approx(alone.spin_tune, abs=1e-8)


def test_a_chromatic_phase_swing_of_several_radians():
    line = sextupole_ring(k2l=0)
    line["voltage"] = 2e4
    twiss = line.twiss()
    jzeta = (4 * twiss.qs / twiss.dqy) ** 2 * abs(twiss.bets0) / 2
    field = xst.spin_field(line, jy=1e-7, jzeta=jzeta, tol=1e-7)
    along_n, _ = tracked_spins(field, ANGLES, 3000)
    assert np.linalg.norm(along_n - field.n(*advanced(field, ANGLES, 3000)), axis=1).max() < 1e-4


@pytest.mark.parametrize("actions", [(5e-5, 0, 0), (3e-6, 1e-6, 0), (0, 1e-7, 1e-5)])
def test_a_tracked_particle_is_located_on_its_torus(ring, actions):
    field = xst.spin_field(ring, *actions)
    particles = field.build_particles(*ANGLES)
    ring.track(particles, num_turns=7)
    table = xst.locate_particles(ring, particles)
    np.testing.assert_allclose([table.jx[0], table.jy[0], table.jzeta[0]], actions, rtol=1e-5)
    angles = np.array([table.phi_x[0], table.phi_y[0], table.phi_zeta[0]])
    slips = np.exp(1j * angles) - np.exp(1j * advanced(field, ANGLES, 8)[:, -1])
    assert np.abs(slips[field.actions > 0]).max() < 1e-5
    spin = [particles.spin_x[0], particles.spin_y[0], particles.spin_z[0]]
    np.testing.assert_allclose([table.n_x[0], table.n_y[0], table.n_s[0]], spin, atol=1e-6)
    assert table.spin_tune[0] == pytest.approx(field.spin_tune, abs=1e-8)


def test_in_4d_a_particle_is_located_at_its_own_momentum():
    line = sextupole_ring(rf=False)
    field = xst.spin_field(line, jx=1e-5, delta0=1e-3, at="odd")
    table = xst.locate_particles(line, field.build_particles(phi_x=[1, 4]))
    np.testing.assert_allclose(table.jx, 1e-5, rtol=1e-6)
    np.testing.assert_allclose(table.phi_x, [1, 4], atol=1e-6)
    np.testing.assert_allclose(table.spin_tune, field.spin_tune, atol=1e-8)


def test_past_the_dynamic_aperture_there_is_an_error(ring):
    with pytest.raises(xst.TorusError, match="dynamic aperture"):
        xst.spin_field(ring, jx=2e-3)


def test_in_an_island_there_is_an_error_that_names_the_resonance():
    """The tune crosses 1/4 at an action of about 1e-5, where an octupole drives four islands."""
    elements = {
        "turn": xt.LineSegmentMap(qx=0.245, qy=0.31, betx=10, bety=10),
        "octupole": xt.Multipole(knl=[0, 0, 0, 250], length=0.1),
        "precession": xst.SpinRotator(axis=(0, -1, 0), angle=1.0),
    }
    line = xt.Line(elements=elements, element_names=list(elements))
    line.particle_ref = xt.Particles("proton", p0c=5e9, anomalous_magnetic_moment=1.79)
    xst.declare_spin_transparent(line, ["turn"])
    line.configure_spin("auto")
    assert xst.spin_field(line, jx=2e-6).orbit_tunes[0] > 0.245

    trapped = line.build_particles(x=1e-2, px=1e-3)
    line.track(trapped.copy(), num_turns=4000, turn_by_turn_monitor=True)
    record = line.record_last_track
    phases = np.unwrap(np.angle(record.x[0] - 10j * record.px[0]))
    assert np.ptp(phases - np.pi / 2 * np.arange(4000)) < np.pi / 2
    with pytest.raises(xst.TorusError, match=r"4\*Qx = 1"):
        xst.locate_particles(line, trapped)
