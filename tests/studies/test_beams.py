"""Amplitudes, the polarization of a Gaussian beam, and setting and reading a beam's spins."""

import warnings

import numpy as np
import pytest
import xpart as xp
import xtrack as xt
from rings import DATA, sextupole_ring
from scipy.integrate import trapezoid
from scipy.stats import qmc

import xspintune as xst
from xspintune.studies.beams import actions, align_spins, beam_polarization, spin_action

EMITTANCE = 2e-7  # which opens n by about 0.7 rad in the thin ring


def thin_ring(g_gamma=103.49):
    """Six thin cells with ideal bends, which track fast and have a strong resonance."""
    env = xt.Environment()
    env.new("qf", xt.Multipole, knl=[0, 0.125], length=1e-3)
    env.new("qd", xt.Multipole, knl=[0, -0.135], length=1e-3)
    env.new("drift", xt.Drift, length=10.0)
    env.elements["bend"] = xst.SpinRotator(axis=(0, -1, 0), angle_per_g_gamma=np.pi / 6)
    line = env.new_line(components=6 * ["qf", "drift", "bend", "qd", "drift", "bend"])
    moment = 1.79284734463
    line.particle_ref = xt.Particles(
        "proton", gamma0=g_gamma / moment, anomalous_magnetic_moment=moment
    )
    line.twiss_default["method"] = "4d"
    line.configure_spin("auto")
    return line


@pytest.fixture(scope="module")
def thin():
    return thin_ring()


@pytest.fixture(scope="module")
def nonlinear():
    """With sextupoles, coupling and RF, 0.09 from a strong vertical resonance."""
    return sextupole_ring(k2l=0.3)


def beta_gamma(line):
    return line.particle_ref.beta0[0] * line.particle_ref.gamma0[0]


def gaussian_beam(line, count, emit_x=0.0, emit_y=0.0, **others):
    x, px, y, py = np.random.default_rng(3).normal(size=(4, count))
    return line.build_particles(
        x_norm=x * (emit_x > 0),
        px_norm=px * (emit_x > 0),
        y_norm=y,
        py_norm=py,
        nemitt_x=(emit_x or 1) * beta_gamma(line),
        nemitt_y=emit_y * beta_gamma(line),
        **others,
    )


def spins_of(particles):
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z])


def axes_in(table):
    return np.array([table.n_x, table.n_y, table.n_s])


def misses(line, particles, table, rows, **options):
    """How far the table's n is from that on the particles' own tori."""
    chosen = particles.filter(np.isin(particles.particle_id, table.particle_id[rows]))
    exact = xst.locate_particles(line, chosen, tol=1e-6, **options)
    return np.linalg.norm(axes_in(exact) - axes_in(table)[:, rows], axis=0)


# --- Amplitudes ---


def test_actions_are_those_of_xtracks_particles_at_so_many_sigmas(nonlinear):
    given = actions(nonlinear, nemitt_x=2e-6, nemitt_y=1e-6, n_sigma_x=3, n_sigma_y=0.5)
    particle = nonlinear.build_particles(x_norm=3, y_norm=0.5, nemitt_x=2e-6, nemitt_y=1e-6)
    twiss = nonlinear.twiss()
    normalized = twiss.get_normalized_coordinates(particle)
    assert given["jx"] == pytest.approx(normalized.x_norm[0] ** 2 / 2, rel=1e-9)
    assert given["jy"] == pytest.approx(normalized.y_norm[0] ** 2 / 2, rel=1e-9)
    assert given["jzeta"] == 0

    length = twiss.get_beam_covariance(nemitt_x=0, nemitt_y=0, nemitt_zeta=1e-3).sigma_zeta[0]
    by_length = actions(nonlinear, sigma_z=length)
    assert by_length == pytest.approx(actions(nonlinear, nemitt_zeta=1e-3), rel=1e-6)


def test_actions_feed_a_scan(thin):
    given = actions(thin, nemitt_y=1e-6, n_sigma_y=[1, 2, 3])
    table = xst.scan(thin, **given, with_progress=False)
    assert table.jy == pytest.approx(np.array([1, 4, 9]) * 1e-6 / beta_gamma(thin) / 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nemitt_y": -1e-6}, "nemitt_y is negative"),
        ({"nemitt_y": "big"}, "not a finite real number"),
        ({"sigma_z": 0.1, "nemitt_zeta": 1.0}, "only one"),
        ({"sigma_z": 0.1}, "no RF"),
        ({"nemitt_y": [1e-6, 2e-6], "n_sigma_y": [1, 2, 3]}, "do not broadcast"),
    ],
)
def test_bad_amplitudes_are_refused(thin, given, message):
    with pytest.raises(xst.SpinError, match=message):
        actions(thin, **given)


# --- The polarization of a Gaussian beam ---


@pytest.fixture(scope="module")
def paper_scan():
    line = xst.yokoya_ring()
    return line, xst.scan(line, jy=np.linspace(0, 3e-8, 201), tol=1e-6, with_progress=False)


@pytest.mark.parametrize("emittance", [1.3e-9, 2.9e-9])
def test_the_quadrature_error_holds_across_a_dip(paper_scan, emittance):
    line, table = paper_scan
    density = np.exp(-table.jy / emittance)
    expected = trapezoid(table.p_lim * density, table.jy) / trapezoid(density, table.jy)
    for tol in (1e-2, 1e-3):
        result = beam_polarization(line, nemitt_y=emittance * beta_gamma(line), tol=tol)
        assert result.converged
        assert abs(result.p_lim - expected) < result.error <= tol


def test_a_dip_that_the_first_tori_only_graze_is_found():
    # Here the values alone look smooth, and would miss the result by three times their estimate.
    line, emittance = xst.yokoya_ring(1522.36), 3e-9
    jy = np.concatenate([np.linspace(0, 1.5e-9, 60), np.geomspace(1.6e-9, 2e-8, 20)])
    table = xst.scan(line, jy=jy, tol=1e-6, with_progress=False)
    density = np.exp(-jy / emittance)
    expected = trapezoid(table.p_lim * density, jy) / trapezoid(density, jy)
    result = beam_polarization(line, nemitt_y=emittance * beta_gamma(line), tol=1e-2)
    assert abs(result.p_lim - expected) < result.error <= 1e-2


def test_a_beam_with_three_modes_has_the_polarization_of_its_particles(nonlinear):
    beam = {"nemitt_x": 5e-6, "nemitt_y": 1e-5, "sigma_z": 0.05}
    result = beam_polarization(nonlinear, **beam, tol=3e-3)
    points, weights = np.polynomial.laguerre.laggauss(4)
    mean = actions(nonlinear, **beam, n_sigma_x=2**0.5, n_sigma_y=2**0.5, n_sigma_zeta=2**0.5)
    table = xst.scan(
        nonlinear, **{**mean, "jy": mean["jy"] * points}, tol=1e-5, with_progress=False
    )
    assert result.converged
    assert result.p_lim == pytest.approx(weights @ table.p_lim, abs=result.error)
    assert result.p_lim < 0.98


def test_resonances_across_two_modes_are_left_to_random_tori():
    line = thin_ring(103.44)
    line.insert("skew", xt.Multipole(ksl=[0, 0.02], length=1e-3), at=0)
    emittance, options = 10 * EMITTANCE, {"torus": "linear"}
    given = dict.fromkeys(("nemitt_x", "nemitt_y"), emittance * beta_gamma(line))
    with pytest.warns(xst.ConvergenceWarning, match="Resonances lie inside"):
        result = beam_polarization(line, **given, **options, max_tori=90)
    jx, jy = -emittance * np.log(qmc.Halton(2, seed=9).random(100)).T
    table = xst.scan(line, jx, jy, **options, tol=1e-6, with_progress=False)
    assert abs(result.p_lim - table.p_lim.mean()) < result.error < 0.1


def test_too_few_tori_are_reported(paper_scan):
    line, _ = paper_scan
    with pytest.warns(xst.ConvergenceWarning, match="max_tori") as caught:
        result = beam_polarization(line, nemitt_y=4e-9 * beta_gamma(line), max_tori=6)
    assert len(caught) == 1
    assert not result.converged
    assert result.error > 1e-3


def test_the_share_of_the_beam_past_the_aperture_counts_as_error():
    line = thin_ring()
    beta = line.twiss().bety[0]
    line.discard_tracker()
    line.insert("jaw", xt.LimitRect(max_y=2 * np.sqrt(beta * EMITTANCE)), at=0)
    with pytest.warns(xst.ConvergenceWarning, match="lost at the element 'jaw'"):
        result = beam_polarization(line, nemitt_y=EMITTANCE * beta_gamma(line))
    assert not result.converged
    assert result.error > np.exp(-2)


def test_a_beam_without_emittance_is_fully_polarized(thin):
    result = beam_polarization(thin)
    assert (result.p_lim, result.n_tori) == (pytest.approx(1), 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nemitt_y": [1e-6, 2e-6]}, "one beam at a time"),
        ({"nemitt_zeta": 1e-3}, "synchrotron motion"),
        ({"tol": 0}, "tol=0"),
        ({"max_tori": 0.5}, "max_tori"),
        ({"solvr": "dense"}, "Did you mean solver"),
    ],
)
def test_bad_beams_are_refused(thin, given, message):
    with pytest.raises(xst.SpinError, match=message):
        beam_polarization(thin, **given)


# --- Setting and reading spins ---


def test_a_beam_along_n_keeps_its_polarization_and_one_along_n0_does_not(thin):
    count = 400
    aligned, upright = (gaussian_beam(thin, count, emit_y=EMITTANCE) for _ in range(2))
    align_spins(thin, aligned)
    upright.spin_y = 1
    before = spin_action(thin, upright)
    histories = []
    for beam in (aligned, upright):
        means = [beam.spin_y.mean()]
        for _ in range(20):
            thin.track(beam, num_turns=50)
            means.append(beam.spin_y.mean())
        histories.append(np.array(means))

    predicted = beam_polarization(thin, nemitt_y=EMITTANCE * beta_gamma(thin)).p_lim
    sampling_error = aligned.spin_y.std() / np.sqrt(count)
    assert np.abs(histories[0] - predicted).max() < 3 * sampling_error
    assert histories[1][0] == 1
    assert histories[1][10:].mean() < predicted - 10 * sampling_error
    assert spin_action(thin, aligned).spin_action == pytest.approx(1, abs=1e-4)
    after = spin_action(thin, upright)
    assert (np.abs(after.spin_action - before.spin_action) < after.n_error + before.n_error).all()


def test_the_error_holds_across_a_tune_jump(paper_scan):
    line, _ = paper_scan
    beam = gaussian_beam(line, 20_000, emit_y=4e-9)
    table = align_spins(line, beam)
    assert table.converged
    assert spins_of(beam) == pytest.approx(axes_in(table))
    assert misses(line, beam, table, np.arange(6)).mean() < table.error < 1e-2
    predicted = beam_polarization(line, nemitt_y=4e-9 * beta_gamma(line)).p_lim
    assert beam.spin_y.mean() == pytest.approx(predicted, abs=3 * beam.spin_y.std() / 20_000**0.5)


def test_a_small_beam_is_solved_one_by_one_where_interpolation_fails(paper_scan):
    line, _ = paper_scan
    beam = gaussian_beam(line, 8, emit_y=4e-9)
    table = align_spins(line, beam, max_tori=8, tol=1e-3)
    assert table.converged
    assert misses(line, beam, table, np.arange(3)).max() < 1e-3


def stays_along_n(line, beam, n_turns, **options):
    """The mean angle between tracked spins and n where the particles then are."""
    line.track(beam, num_turns=n_turns)
    tracked = spins_of(beam)
    return np.linalg.norm(tracked - axes_in(spin_action(line, beam, **options)), axis=0).mean()


def test_a_bunch_from_xpart_on_a_nonlinear_ring(nonlinear):
    np.random.seed(1)  # xpart has no other way to be seeded
    bunch = xp.generate_matched_gaussian_bunch(
        num_particles=100,
        nemitt_x=5e-6,
        nemitt_y=1e-5,
        sigma_z=0.1,
        line=nonlinear,
        engine="linear",
    )
    table = align_spins(nonlinear, bunch)
    assert table.converged
    assert table.measured_error < 1e-3
    assert np.hypot(table.n_x, table.n_s).mean() > 0.1
    assert stays_along_n(nonlinear, bunch, 7) < 2e-3


def test_momentum_spread_in_4d():
    line = thin_ring()
    deltas = 1e-4 * np.random.default_rng(5).normal(size=200) + 5e-5
    beam = gaussian_beam(line, 200, emit_y=EMITTANCE, delta=deltas)
    table = align_spins(line, beam)
    assert table.converged
    rows = np.argsort(deltas)[[3, 60, 196]]
    assert misses(line, beam, table, np.sort(rows)).max() < 1e-2
    # Without their own momentum, the outer particles would be far off.
    beam.delta = 0
    assert misses(line, beam, table, np.sort(rows)).max() > 5e-2


def test_particles_that_stand_at_an_element_or_are_lost(thin):
    beam = gaussian_beam(thin, 50, emit_y=EMITTANCE)
    beam.state[[2, 7]] = 0
    beam.spin_x = 0.25
    thin.track(beam, ele_stop=9)
    table = align_spins(thin, beam)
    assert table.particle_id.tolist() == [i for i in range(50) if i not in (2, 7)]
    assert beam.spin_x[beam.state <= 0].tolist() == [0.25, 0.25]
    assert (beam.at_element[beam.state > 0] == 9).all()
    thin.track(beam, ele_start=9)
    assert spin_action(thin, beam).spin_action == pytest.approx(1, abs=1e-4)


def test_a_few_particles_are_solved_one_by_one(thin):
    field = xst.spin_field(thin, jy=EMITTANCE)
    particles = field.build_particles(phi_y=[0.3, 2.0])
    expected = spins_of(particles)
    particles.spin_x = particles.spin_z = 0
    assert spin_action(thin, particles).spin_action == pytest.approx(expected[1] ** 2, abs=1e-3)
    align_spins(thin, particles)
    assert spins_of(particles) == pytest.approx(expected, abs=1e-3)


def test_a_stray_particle_is_flagged_and_spoils_no_other(thin):
    beam = gaussian_beam(thin, 2000, emit_y=EMITTANCE)
    beam.y[17] = 50 * beam.y.std()
    table = align_spins(thin, beam)
    assert np.flatnonzero(table.n_error > 0.5).tolist() == [17]
    assert misses(thin, beam, table, np.arange(3)).mean() < table.error < 1e-2


def test_one_particle_off_the_closed_orbit_among_many_on_it(thin):
    beam = thin.build_particles(y=[1e-3, *200 * [0.0]])
    table = align_spins(thin, beam)
    assert misses(thin, beam, table, np.arange(1))[0] < min(table.n_error[0], 0.05)


def test_no_spin_changes_if_a_warning_is_an_error(paper_scan):
    line, _ = paper_scan
    beam = gaussian_beam(line, 100, emit_y=4e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(xst.ConvergenceWarning, match="max_tori"):
            align_spins(line, beam, max_tori=3)
    assert not spins_of(beam).any()


def test_a_line_that_does_not_turn_spins_is_left_so_and_warned_of():
    line = thin_ring()
    particle = gaussian_beam(line, 1, emit_y=EMITTANCE)
    line.configure_spin(None)
    before = dict(line.config)
    with pytest.warns(xst.SpinWarning, match="configure_spin"):
        align_spins(line, particle)
    assert dict(line.config) == before


def test_unfit_particles_are_refused(thin):
    beam = gaussian_beam(thin, 10, emit_y=EMITTANCE)
    with pytest.raises(xst.SpinError, match="all zero"):
        spin_action(thin, beam)
    with pytest.raises(xst.SpinError, match="own delta"):
        align_spins(thin, beam, delta0=1e-4)
    with pytest.raises(xst.SpinError, match="not the line's"):
        align_spins(xst.load(DATA / "fodo.madx"), beam)
    beam.x[3] = np.nan
    with pytest.raises(xst.SpinError, match="not finite"):
        align_spins(thin, beam)
    beam.x[3], beam.anomalous_magnetic_moment = 0, 0
    with pytest.raises(xst.SpinError, match="anomalous_magnetic_moment"):
        align_spins(thin, beam)
    assert not spins_of(beam).any()
