"""`spin_field`, `closed_orbit_spin` and their results."""

import json

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from rings import DATA, advanced, sextupole_ring, small_ring, state_of, tracked_spins

import xspintune as xst


@pytest.fixture(scope="module")
def snake_ring():
    return small_ring("solenoid_snake")


@pytest.fixture(scope="module")
def field(snake_ring):
    return xst.spin_field(snake_ring, jx=2e-5, jy=1e-5)


def spins_of(particles):
    return np.stack([particles.spin_x, particles.spin_y, particles.spin_z], axis=-1)


@pytest.mark.parametrize("species", ["proton", "deuteron", "electron"])
def test_a_flat_ring_has_the_tune_g_gamma_and_n0_up(species):
    line = xst.load(DATA / "fodo.madx", particle=species, p0c=17e9)
    line["mb"].model = "bend-kick-bend"  # exact, where the default leaves an orbit error of 1e-8
    g_gamma = line.particle_ref.anomalous_magnetic_moment[0] * line.particle_ref.gamma0[0]
    up, down = (xst.closed_orbit_spin(line, orientation=way) for way in (None, (0.3, -1, 0)))
    assert (up.spin_tune, down.spin_tune) == pytest.approx((g_gamma % 1, -g_gamma % 1), abs=1e-9)
    np.testing.assert_allclose([up.n0, down.n0], [[0, 1, 0], [0, -1, 0]], atol=1e-12)


def test_a_horizontal_n0_points_forwards(snake_ring):
    orbit = xst.closed_orbit_spin(snake_ring)
    assert orbit.spin_tune == pytest.approx(0.5, abs=1e-8)
    assert abs(orbit.n0[1]) < 1e-7 < orbit.n0[2]


def test_zero_and_vanishing_actions_give_the_closed_orbit(snake_ring):
    orbit = xst.closed_orbit_spin(snake_ring)
    for jy in (0, 1e-30, 1e-18):
        field = xst.spin_field(snake_ring, jy=jy)
        assert field.spin_tune == pytest.approx(orbit.spin_tune, abs=1e-11)
        np.testing.assert_allclose(field.n(), orbit.n0, atol=1e-7)


def test_every_spin_turns_by_the_tune_in_the_frame(field):
    along_n, along_u1 = tracked_spins(field, (1, 2, 0), 50)
    u1, u2, n = field.frame(*advanced(field, (1, 2, 0), 50))
    np.testing.assert_allclose(np.cross(u1, u2), n, atol=1e-12)
    np.testing.assert_allclose(along_n, n, atol=1e-6)
    phase = 2 * np.pi * field.spin_tune * np.arange(50)[:, None]
    np.testing.assert_allclose(along_u1, np.cos(phase) * u1 - np.sin(phase) * u2, atol=1e-6)


def test_p_lim_and_the_harmonics_describe_n(field):
    phases = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    n = field.n(phi_x=phases[:, None], phi_y=phases)
    assert n.shape == (40, 40, 3)
    assert field.p_lim == pytest.approx(np.linalg.norm(n.mean(axis=(0, 1))), abs=1e-10)
    table = field.harmonics()
    assert (table.mx[0], table.my[0], table.weight.sum()) == pytest.approx((0, 0, 1))
    waves = np.exp(1j * (table.mx * 1.0 + table.my * 2.0))
    summed = [waves @ table[name] for name in ("n_x", "n_y", "n_s")]
    np.testing.assert_allclose(summed, field.n(1.0, 2.0), atol=1e-7)


def test_the_equivalent_tunes_with_even_m_are_in_the_dense_spectrum():
    field = xst.spin_field(xst.yokoya_ring(), jy=5e-9, solver="dense", n_samples=41)
    table = field.equivalent_tunes(max_order=4)
    assert (table.spin_tune[0], len(table)) == (field.spin_tune, 18)
    gaps = np.abs(table.spin_tune[:, None] - field.spectrum.spin_tunes).min(axis=1)
    np.testing.assert_array_equal(gaps < 1e-9, table.my % 2 == 0)


def test_the_linear_torus_follows_twiss_and_the_angle_convention(snake_ring):
    field = xst.spin_field(snake_ring, jx=1e-6, jy=2e-6, torus="linear")
    twiss = snake_ring.twiss4d()
    normal = twiss.get_normalized_coordinates(field.build_particles(phi_x=0.3, phi_y=1.1))
    found = np.ravel([normal.x_norm, normal.px_norm, normal.y_norm, normal.py_norm])
    pairs = [np.sqrt(2 * j) * np.exp(-1j * phi) for j, phi in ((1e-6, 0.3), (2e-6, 1.1))]
    np.testing.assert_allclose(found, np.array(pairs).view(float), atol=1e-12)
    np.testing.assert_allclose(field.orbit_tunes, [0.38022, 0.10917, 0], atol=1e-5)


@pytest.mark.parametrize("at", ["qd::3", "sol", "mb::20"])
def test_the_field_at_another_element_is_what_tracking_brings_there(snake_ring, field, at):
    there = xst.spin_field(snake_ring, jx=2e-5, jy=1e-5, at=at)
    assert there.spin_tune == pytest.approx(field.spin_tune, abs=1e-8) or (
        there.spin_tune == pytest.approx(1 - field.spin_tune, abs=1e-8)
    )
    particles = there.build_particles(1, 2)
    snake_ring.track(particles)
    table = xst.locate_particles(snake_ring, particles)
    assert (table.jx[0], table.jy[0]) == pytest.approx((2e-5, 1e-5), rel=1e-5)
    n = field.n(table.phi_x[0], table.phi_y[0])
    assert abs(spins_of(particles)[0] @ n) == pytest.approx(1, abs=1e-10)


def test_a_field_inside_a_solenoid_is_invariant():
    line = xst.load(DATA / "solenoid_snake.madx")
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Uniform(2, "thick"), name="sol")])
    xst.complete_spin_transport(line)
    field = xst.spin_field(line, jx=2e-5, at="sol..1")
    particles = field.build_particles(phi_x=1.0)
    line.track(particles, num_elements=5 * len(line))
    ahead = field.n(phi_x=1.0 + 10 * np.pi * field.orbit_tunes[0])
    np.testing.assert_allclose(spins_of(particles)[0], ahead, atol=1e-7)


def test_off_momentum_the_tune_follows_the_energy():
    line = small_ring("fodo")
    particle = line.build_particles(delta=2e-3)
    g_gamma = particle.anomalous_magnetic_moment[0] * particle.energy[0] / particle.mass0
    field = xst.spin_field(line, jy=1e-8, delta0=2e-3)
    assert field.closed_orbit_spin_tune == pytest.approx(g_gamma % 1, abs=1e-6)
    assert field.build_particles().delta[0] == pytest.approx(2e-3, abs=1e-14)
    assert field.orbit_tunes[1] == pytest.approx(line.twiss4d(delta0=2e-3).qy % 1, abs=1e-6)


def test_a_coarse_grid_is_not_converged_and_says_so(snake_ring):
    with pytest.warns(xst.ConvergenceWarning, match="Raise n_samples"):
        field = xst.spin_field(snake_ring, jx=2e-4, n_samples=3, torus="linear")
    assert not field.converged
    assert field.residual > 1e-6
    assert "NOT CONVERGED" in repr(field)


def test_a_tolerance_below_rounding_ends_unconverged(snake_ring):
    with pytest.warns(xst.ConvergenceWarning):
        assert not xst.spin_field(snake_ring, jx=1e-6, tol=1e-18).converged


def test_a_spin_orbit_resonance_is_named():
    line = xst.yokoya_ring(g_gamma=1520.3827)
    with pytest.warns(xst.ConvergenceWarning, match=r"nu = 0 \+ Qx"):
        assert not xst.spin_field(line, jx=1e-20).converged


def test_a_saved_field_comes_back_whole(field, tmp_path):
    field.to_json(tmp_path / "field.json")
    field.line.to_json(tmp_path / "line.json")
    again = xst.SpinField.from_json(tmp_path / "field.json", xst.load(tmp_path / "line.json"))
    assert repr(again) == repr(field)
    np.testing.assert_array_equal(again.frame(1, 2), field.frame(1, 2))
    np.testing.assert_array_equal(again.build_particles(1, 2).x, field.build_particles(1, 2).x)
    with pytest.raises(xst.SpinError, match="no line"):
        xst.SpinField.from_json(tmp_path / "field.json").build_particles()
    with pytest.raises(xst.LineChangedError):
        xst.SpinField.from_json(tmp_path / "field.json", xst.yokoya_ring())


def test_a_field_in_format_1_still_opens():
    field = xst.SpinField.from_json(DATA / "field_format_1.json", xst.yokoya_ring())
    assert (field.spin_tune, field.p_lim) == pytest.approx((0.704803891, 0.897218653), abs=1e-6)
    assert len(field.spectrum.weights) == 2 * field.n_samples[1]


def test_files_that_cannot_be_read_or_written_are_clear_errors(field, tmp_path):
    path = tmp_path / "field.json"
    field.to_json(path)
    text = path.read_text()
    newer = json.dumps({**json.loads(text), "format_version": 99})
    for content, message in ((newer, "Upgrade"), (text[:500], "damaged"), ("[1]", "not a saved")):
        path.write_text(content)
        with pytest.raises(xst.SpinError, match=message):
            xst.SpinField.from_json(path)
    with pytest.raises(xst.SpinError, match="Cannot write"):
        field.to_json(tmp_path / "missing" / "field.json")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "change",
    [
        lambda line: line.vars.update({"kqf": 0.3451}),
        lambda line: setattr(line["odd"], "shift_y", 1e-6),
        lambda line: setattr(line.particle_ref, "p0c", 5.001e9),
        lambda line: xst.insert_snake(line, "snake", at="odd", angle=1e-3),
        lambda line: line.configure_radiation("mean"),
    ],
)
def test_a_changed_line_is_noticed(change):
    line = sextupole_ring()
    field = xst.spin_field(line, jy=1e-6)
    n = field.n(phi_y=1.0)
    assert field.is_current()
    change(line)
    assert not field.is_current()
    with pytest.raises(xst.LineChangedError):
        field.build_particles()
    np.testing.assert_array_equal(field.n(phi_y=1.0), n)


def test_the_line_is_left_as_it_was_also_after_an_error():
    line = sextupole_ring()
    line.configure_spin(None)
    line.track(line.build_particles(x=0), turn_by_turn_monitor=True)
    before, record = state_of(line), line.record_last_track
    field = xst.spin_field(line, jy=1e-6, method="4d", maps="fitted")
    with pytest.raises(xst.ParticleLostError):
        xst.spin_field(line, jx=1.0, torus="linear", method="4d")
    with pytest.warns(xst.SpinWarning, match="configure_spin"):
        field.build_particles()
    assert state_of(line) == before
    assert line.record_last_track is record


def test_monitors_in_the_line_record_nothing():
    line = sextupole_ring()
    monitor = xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=2, num_particles=4)
    line.append("monitor", monitor)
    line.append("unmended", xt.Quadrupole())  # makes the check of the transport track too
    xst.spin_field(line, jy=1e-6, maps="fitted")
    assert not monitor.state.any()


def test_a_line_on_an_openmp_context_gives_the_same_field():
    serial, threaded = sextupole_ring(), sextupole_ring()
    threaded.discard_tracker()
    threaded.build_tracker(_context=xo.ContextCpu(omp_num_threads=2))
    for maps in ("tracked", "fitted"):
        one, other = (xst.spin_field(line, jy=1e-5, maps=maps) for line in (serial, threaded))
        assert other.spin_tune == pytest.approx(one.spin_tune, abs=1e-11)
    threaded.track(other.build_particles())


def test_the_hera_like_ring_is_as_described():
    line = xst.hera_like_ring()
    twiss = line.twiss()
    assert (twiss.qx, twiss.qy) == pytest.approx((31.292, 32.308), abs=1e-3)
    assert (twiss.dqx, twiss.dqy) == pytest.approx((2, 2), abs=0.2)
    assert len(xst.check_spin_transport(line)) == 0
    assert xst.closed_orbit_spin(line).spin_tune == pytest.approx(0.5, abs=1e-9)


def test_the_axis_may_lie_outside_an_aperture_and_twiss_defaults_do_no_harm():
    line = sextupole_ring(k2l=0)
    line["odd"].knl[0] = 1e-3
    expected, x = xst.spin_field(line, jy=1e-8).spin_tune, line.twiss().x[0]
    line.append("jaw", xt.LimitRect(min_x=x - abs(x) / 2, max_x=x + abs(x) / 2))
    line.twiss_default.update(defaults := {"betx": 1.0, "bety": 1.0, "reverse": True})
    assert xst.spin_field(line, jy=1e-8).spin_tune == pytest.approx(expected, abs=1e-10)
    assert line.twiss_default == defaults
