"""∂n/∂δ and the radiative polarization, against closed forms, xtrack and plain tracking."""

import numpy as np
import pytest
import xtrack as xt
from scipy import constants, integrate, linalg, special

import xspintune as xst
from xspintune.field.field_solver import FieldSolver
from xspintune.field.options import Options
from xspintune.studies.around import field_at
from xspintune.studies.electrons import derbenev_kondratenko, dn_ddelta
from xspintune.studies.electrons.gradient import Gradient

ANOMALY = constants.value("electron mag. mom. anomaly")
N_BENDS, BEND_LENGTH = 16, 2.4
COORDINATES = ("x", "px", "y", "py", "zeta", "delta")
SPINS = ("spin_x", "spin_y", "spin_z")
SPIN_COLUMNS = ("n_x", "n_y", "n_s")


def electron_ring(g_gamma=4.4, kick=0.0, snake=0.0, slices=1, charge=-1, voltage=1.5e7, tilt=0.0):
    """Eight cells, with a vertical corrector and a partial snake that tilt n0."""
    env = xt.Environment()
    env.new("qf", xt.Multipole, knl=[0, 0.36], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, -0.33], length=0.1)
    piece = {"length": BEND_LENGTH / slices, "angle": 2 * np.pi / N_BENDS / slices}
    env.new("mb", xt.Bend, **piece, model="bend-kick-bend", num_multipole_kicks=1, rot_s_rad=tilt)
    env.new("gap", xt.Drift, length=0.5)
    env.new("corrector", xt.Multipole, ksl=[kick], length=0.3)
    env.new("rf", xt.Cavity, voltage=voltage, harmonic=4, phase=np.pi)
    env.elements["snake"] = xst.SpinRotator(axis=(0, 0, 1), angle=snake)
    arc = ["gap", *slices * ["mb"], "gap"]
    cells = N_BENDS // 2 * ["qf", *arc, "qd", *arc]
    line = env.new_line(components=["corrector", "snake", *cells, "rf"])
    line.particle_ref = xt.Particles(
        mass0=xt.ELECTRON_MASS_EV,
        q0=charge,
        gamma0=g_gamma / ANOMALY,
        anomalous_magnetic_moment=ANOMALY,
    )
    line.configure_bend_model(edge="full")
    xst.complete_spin_transport(line)
    return line


def vectors(table):
    return np.array([table[f"dn_ddelta_{axis}"] for axis in "xys"]).T


def values(particles, names):
    return np.array([getattr(particles, name) for name in names])


@pytest.fixture(scope="module")
def tilted():
    return electron_ring(kick=2e-3, snake=0.1)


# --- ∂n/∂δ ---


def test_derivative_without_rf_equals_xtracks(tilted):
    table = dn_ddelta(xst.spin_field(tilted, method="4d"))
    twiss = tilted.twiss4d(polarization_analysis=True)
    rows = ~np.char.startswith(twiss.name.astype(str), "spin_")  # xtrack looks inside corrections
    expected = np.array([twiss[f"spin_dn_ddelta_{axis}"] for axis in "xyz"]).T
    assert table.converged
    assert np.abs(expected).max() > 0.3
    np.testing.assert_allclose(vectors(table)[rows], expected[rows], atol=2e-4)
    np.testing.assert_allclose(table.dn_ddelta_rms, np.linalg.norm(vectors(table), axis=1))


def test_derivative_with_rf_solves_the_linearized_turn(tilted):
    """G·R = A·G + D, with the orbit's matrix R, the spin's A, and their coupling D."""
    field = xst.spin_field(tilted)
    centre = values(field.build_particles(), COORDINATES + SPINS)
    starts = centre + 1e-7 * np.hstack([np.eye(9), -np.eye(9)])
    particles = tilted.build_particles(**dict(zip(COORDINATES, starts[:6], strict=True)))
    particles.spin_x, particles.spin_y, particles.spin_z = starts[6:]
    tilted.track(particles)
    matrix = np.subtract(*np.split(values(particles, COORDINATES + SPINS), 2, axis=1)) / 2e-7
    expected = linalg.solve_sylvester(-matrix[6:, 6:], matrix[:6, :6], matrix[6:, :6])[:, 5]

    table = dn_ddelta(field)
    np.testing.assert_allclose(vectors(table)[[0, -1]], [expected, expected], atol=1e-5)
    assert table.error < 1e-4


def test_derivative_at_finite_amplitude_against_fields_through_shifted_particles(tilted):
    field = xst.spin_field(tilted, jy=2e-6, method="4d")
    moved, angles = field_at(field, "qd::3"), np.arange(6) * np.pi / 3
    shifted = []
    for step in (1e-5, -1e-5):
        particles = moved.build_particles(phi_y=angles)
        particles.delta += step
        shifted.append(values(xst.locate_particles(tilted, particles, method="4d"), SPIN_COLUMNS))
    expected = np.subtract(*shifted).T / 2e-5

    table = dn_ddelta(field)
    row = table.rows.indices["qd::3"][0]
    rms = np.sqrt((expected**2).sum(axis=1).mean())
    assert abs(rms - dn_ddelta(xst.spin_field(tilted, method="4d")).dn_ddelta_rms[row]) > 0.01
    np.testing.assert_allclose(vectors(table)[row], expected.mean(axis=0), atol=1e-3)
    assert table.dn_ddelta_rms[row] == pytest.approx(rms, abs=1e-3)


def test_gradient_with_synchrotron_motion_predicts_a_neighbour_for_many_turns(tilted):
    """A spin that starts off n by ∂n/∂δ·Δδ stays off it by the gradient times the offset."""
    field_solver = FieldSolver(tilted, Options())
    field = field_solver.solve(np.array([0, 0, 3e-5]))
    gradient = Gradient(field_solver, field, 1e-4)
    angles = 1 + 2 * np.pi * np.outer(field.orbit_tunes, [0, 37])
    slopes = next(gradient.along_ring(angles, np.array([0])))[0]

    particles = field.build_particles(phi_zeta=[1, 1])
    particles.delta += np.array([0, 1e-7])
    for name, slope in zip(SPINS, slopes[0, :, 5], strict=True):
        getattr(particles, name)[1] += 1e-7 * slope
    tilted.track(particles, num_turns=37)
    offsets = np.diff(values(particles, COORDINATES + SPINS))[:, 0] / 1e-7
    assert np.linalg.norm(offsets[6:]) > 0.05
    np.testing.assert_allclose(offsets[6:], slopes[1] @ offsets[:6], atol=1e-4)


def test_derivative_says_when_it_misses_its_tolerance(tilted):
    with pytest.warns(xst.ConvergenceWarning, match="rtol") as caught:
        table = dn_ddelta(xst.spin_field(tilted), rtol=1e-12)
    assert len(caught) == 1
    assert not table.converged


# --- The Derbenev-Kondratenko formula ---


@pytest.mark.parametrize("charge", [-1, 1])
def test_flat_ring_gives_the_sokolov_ternov_values(charge):
    line = electron_ring(charge=charge)
    result = derbenev_kondratenko(line, 0, 0, 0)
    radius = N_BENDS * BEND_LENGTH / (2 * np.pi)
    gev = line.particle_ref.energy0[0] / 1e9
    # The practical form of the time constant, whose coefficient is known to four digits.
    seconds = 98.66 * radius**2 * line.get_length() / (2 * np.pi) / gev**5
    assert result.converged
    assert result.polarization == pytest.approx(8 / (5 * np.sqrt(3)), abs=1e-9)
    assert result.buildup_time == pytest.approx(seconds, rel=2e-4)


def test_flat_ring_with_its_natural_beam():
    line = electron_ring()
    result = derbenev_kondratenko(line)
    twiss = electron_ring(slices=8).twiss(radiation_integrals=True)  # it takes each bend's entry
    assert result.gemitt_x == pytest.approx(twiss.rad_int_eq_gemitt_x, rel=5e-3)
    assert result.sigma_delta == pytest.approx(twiss.rad_int_sigma_delta, rel=5e-3)
    assert result.converged
    assert result.polarization == pytest.approx(0.9238, abs=5e-5)


def test_ring_that_bends_vertically_polarizes_horizontally():
    line = electron_ring(tilt=np.pi / 2)
    assert xst.closed_orbit_spin(line).n0 == pytest.approx([1, 0, 0], abs=1e-9)
    assert derbenev_kondratenko(line, 0, 0, 0).polarization == pytest.approx(-0.92376, abs=1e-5)


def test_strong_snake_needs_the_inside_of_the_bends():
    """n0 is almost horizontal, and turns by 1.7 rad in each bend."""
    lines = [electron_ring(snake=np.pi - 0.3, slices=slices) for slices in (1, 16)]
    whole, sliced = (derbenev_kondratenko(line, 0, 0, 0, method="4d") for line in lines)
    assert abs(whole.polarization - sliced.polarization) < whole.polarization_error < 1e-5
    assert abs(whole.buildup_time - sliced.buildup_time) < whole.buildup_time_error

    with np.errstate(invalid="ignore"):
        twiss = lines[1].twiss4d(polarization_analysis=True)
    assert whole.buildup_time == pytest.approx(twiss.spin_t_pol_buildup_s, rel=1e-3)
    assert whole.buildup_time_no_depolarization == pytest.approx(twiss.spin_t_pol_component_s, 1e-3)
    # xtrack 0.118 counts along the field, which electrons polarize against.
    sign = -1 if xt.__version__.startswith("0.118.") else 1
    assert whole.polarization == pytest.approx(sign * twiss.spin_polarization_eq, rel=0.02)


def test_error_from_the_bends_covers_a_large_vertical_orbit():
    whole, sliced = (
        derbenev_kondratenko(electron_ring(kick=0.015, slices=slices), 0, 0, 0) for slices in (1, 8)
    )
    assert 1e-5 < abs(whole.polarization - sliced.polarization) < whole.polarization_error < 5e-3


@pytest.mark.filterwarnings("ignore::xspintune.SpinTransportWarning", "ignore::FutureWarning")
def test_lep_without_emittances_meets_xtrack(shared):
    line = xst.load(shared / "lattices" / "lep_solenoids.json")
    twiss = line.twiss(polarization_analysis=True)
    result = derbenev_kondratenko(line, 0, 0, 0)
    assert result.converged
    assert result.polarization == pytest.approx(twiss.spin_polarization_eq, rel=0.01)
    assert result.buildup_time == pytest.approx(twiss.spin_t_pol_buildup_s, rel=0.01)
    # Without any ∂n/∂δ it would be only 2% higher, so look at the loss itself too.
    loss = twiss.spin_polarization_inf_no_depol - twiss.spin_polarization_eq
    assert result.polarization_no_depolarization - result.polarization == pytest.approx(loss, 0.02)


def depolarization(result):
    """(11/18)⟨|∂n/∂δ|²⟩."""
    return result.buildup_time_no_depolarization / result.buildup_time - 1


def test_energy_scan_shows_the_synchrotron_sidebands():
    """Near an integer resonance of strength ε, at the distance Δ, and with α = (ν·σ_δ/Qs)²:

    ⟨|∂n/∂δ|²⟩ = (εν)² Σ exp(−α) I_m(α) / ((Δ + (m − 1)·Qs)²·(Δ + (m + 1)·Qs)²).

    Each distance Δ + k·Qs is kept from zero by k times the synchrotron damping.
    """
    strength, sigma_delta, orders = 1e-4, 1e-3, np.arange(-8, 9)
    first_qs = derbenev_kondratenko(electron_ring(8.0, snake=0.1), 0, 0, 0).synchrotron_tune
    found, linear = [], []
    for distance in np.array([1.6, 2.06, 2.5]) * first_qs:
        line = electron_ring(
            8 + distance, snake=2 * np.pi * strength, voltage=1.5e7 * (1 + distance / 8)
        )
        result = derbenev_kondratenko(line, 0, 0, sigma_delta, maps="tracked")
        assert result.converged
        found.append(depolarization(result))
        linear.append(depolarization(derbenev_kondratenko(line, 0, 0, 0)))
        qs = result.synchrotron_tune
        shares = special.ive(orders, ((8 + distance) * sigma_delta / qs) ** 2)
        width = result.energy_loss / line.particle_ref.energy0[0] / (2 * np.pi)
        below, above = (
            (distance + k * qs) ** 2 + (k * width) ** 2 for k in (orders - 1, orders + 1)
        )
        series = (shares / (below * above)).sum()
        assert found[-1] == pytest.approx(11 / 18 * (strength * (8 + distance)) ** 2 * series, 0.02)
    assert found[1] > 2 * max(found[0], found[2])
    assert linear[0] > linear[1] > linear[2]


def test_vertical_emittance_depolarizes_a_flat_ring_in_proportion():
    line, emittance = electron_ring(), 1e-8
    result = derbenev_kondratenko(line, 0, emittance, 0, method="4d")
    rms = dn_ddelta(xst.spin_field(line, jy=4 * emittance, method="4d"))
    in_bends = rms.rows["mb::.*"].dn_ddelta_rms
    assert len(in_bends) == N_BENDS
    assert depolarization(result) == pytest.approx(11 / 18 * np.mean(in_bends**2) / 4, rel=0.1)


def test_a_small_beam_has_the_mean_of_the_exact_fields_on_its_tori(tilted):
    """To first order in the emittance, that is the torus at the mean action."""
    beams = [derbenev_kondratenko(tilted, 0, size, 0, method="4d") for size in (0, 3e-7)]
    tables = [dn_ddelta(xst.spin_field(tilted, jy=jy, method="4d"), rtol=1e-4) for jy in (0, 3e-7)]
    without, with_size = (np.mean(each.rows["mb::.*"].dn_ddelta_rms ** 2) for each in tables)
    growth = depolarization(beams[1]) / depolarization(beams[0]) - 1
    assert growth > 0.02
    assert growth == pytest.approx(with_size / without - 1, rel=0.1)


@pytest.mark.parametrize("gemitt_y", [0, 1e-9])
def test_linear_edges_are_warned_of_once(gemitt_y):
    line = electron_ring(kick=8e-3, snake=0.1)
    line.configure_bend_model(edge="linear")
    xst.complete_spin_transport(line)
    with pytest.warns(xst.SpinTransportWarning, match="only to first order") as caught:
        derbenev_kondratenko(line, 0, gemitt_y, 0)
    assert [each.filename for each in caught] == [__file__]


def test_resonance_inside_the_beam_is_not_converged():
    qs = electron_ring(8.0).twiss().qs
    line = electron_ring(8 + 1.993 * qs, snake=1e-3)
    with pytest.warns(xst.ConvergenceWarning, match="jzeta") as caught:
        result = derbenev_kondratenko(line, 0, 0, 1e-3, max_order=2, maps="tracked")
    assert len(caught) == 1
    assert not result.converged
    assert result.buildup_time_error > 0.01 * result.buildup_time


def test_linear_theory_within_a_damping_width_is_not_converged():
    qs = derbenev_kondratenko(electron_ring(8.02), 0, 0, 0).synchrotron_tune
    with pytest.warns(xst.ConvergenceWarning, match="formula itself fails"):
        result = derbenev_kondratenko(electron_ring(8 + qs, snake=1e-6), 0, 0, 0)
    assert result.resonance == "nu = 0 - Qzeta"


def test_a_bucket_that_cuts_the_beam_still_gives_a_value_and_says_what_it_leaves_out():
    line = electron_ring(7.373, kick=4e-3, voltage=2.1e6)
    with pytest.warns(xst.ConvergenceWarning, match="left out. The RF bucket"):
        result = derbenev_kondratenko(line, 0, 0, 2e-3)
    assert 0 < result.polarization_error < result.polarization < result.polarization_linear
    with pytest.raises(xst.SpinError, match=r"core lies on no torus.*RF bucket"):
        derbenev_kondratenko(line, 0, 0, 5e-3)


def test_the_limit_on_effort_holds(tilted):
    with pytest.raises(xst.SpinError, match="Raise max_effort"):
        derbenev_kondratenko(tilted, max_effort=500)


def test_beam_that_an_aperture_cuts_is_not_converged_and_the_line_is_left_alone():
    line = electron_ring(kick=1e-3)
    line.discard_tracker()
    line.append("aperture", xt.LimitRect(min_y=-0.009, max_y=0.009))
    line.build_tracker()
    config = dict(line.config)
    with pytest.warns(xst.ConvergenceWarning, match="aperture"):
        result = derbenev_kondratenko(line, 0, 5e-6, 0, max_order=2, maps="tracked", method="4d")
    assert not result.converged
    with pytest.raises(xst.SpinError, match="core lies on no torus"):
        derbenev_kondratenko(line, 0, 1e-3, 0, maps="tracked", method="4d")
    assert dict(line.config) == config


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gemitt_x": -1e-9}, "no beam size"),
        ({"gemitt_y": [1e-9, 2e-9]}, "no beam size"),
        ({"sigma_delta": np.nan}, "finite"),
        ({"method": "4d"}, "sigma_delta=0"),
        ({"rtol": 0}, "rtol=0"),
        ({"max_order": 1}, "max_order"),
        ({"at": "rf"}, "Leave them out"),
        ({"metod": "4d"}, "Did you mean method"),
    ],
)
def test_bad_input(tilted, arguments, message):
    with pytest.raises(xst.SpinError, match=message):
        derbenev_kondratenko(tilted, **arguments)


@pytest.mark.filterwarnings("ignore::xspintune.SpinTransportWarning")
def test_lines_that_the_formula_does_not_hold_for():
    with pytest.raises(xst.SpinError, match="g close to 2"):
        derbenev_kondratenko(xst.yokoya_ring())
    line = xst.yokoya_ring()
    line.particle_ref = electron_ring().particle_ref.copy()
    with pytest.raises(xst.SpinError, match="nothing radiates"):
        derbenev_kondratenko(line)
    line = electron_ring()
    line["corrector"].length, line["corrector"].hxl, line["corrector"].knl[0] = 0, 1e-3, 1e-3
    with pytest.raises(xst.SpinError, match="has no length"):
        derbenev_kondratenko(line)


# --- The modulated single resonance model ---


@pytest.mark.parametrize(("order", "index"), [(0, 1.3), (1, 1.3), (-1, 0.6), (2, 1.3), (3, 3.0)])
def test_sideband_strengths_follow_bessel_functions(order, index):
    """At the distance Δ from a resonance of strength ε, the spin tune lies √(Δ² + ε²) from it."""
    tune, qs, strength = 0.3183, 0.0617, 1e-5
    expected = strength * abs(special.jv(order, index))
    centre = tune + order * qs

    def squared_gap(distance):
        field = xst.single_resonance_model(
            centre + distance, tune, strength, modulation=index * qs, synchrotron_tune=qs
        )
        assert field.converged
        offsets = field.spin_tune - tune - np.arange(-6, 7) * qs
        return np.abs(offsets).min() ** 2

    # The mean over both sides removes the shift that the other sidebands cause.
    mean = (squared_gap(strength) + squared_gap(-strength)) / 2
    assert np.sqrt(mean - strength**2) == pytest.approx(expected, rel=1e-4)


def test_modulated_field_with_snakes_is_invariant_under_the_equation_of_motion():
    nu0, tune, strength, depth, qs, axes = 0.61, 0.2360679775, 0.1, 0.07, 0.0431, (0, np.pi / 2)
    field = xst.single_resonance_model(
        nu0, tune, strength, axes, modulation=depth, synchrotron_tune=qs
    )

    def precession(azimuth, spin):
        phase = 0.4 + tune * azimuth
        down = nu0 + depth * np.cos(1.1 + qs * azimuth)
        return np.cross([strength * np.cos(phase), -down, strength * np.sin(phase)], spin)

    spin = field.n(0.4, 1.1)
    for arc, angle in enumerate(axes):
        span = np.pi * np.array([arc, arc + 1])
        spin = integrate.solve_ivp(precession, span, spin, rtol=1e-11, atol=1e-12).y[:, -1]
        axis = np.array([np.cos(angle), 0, np.sin(angle)])
        spin = 2 * (spin @ axis) * axis - spin
    later = 0.4 + 2 * np.pi * tune, 1.1 + 2 * np.pi * qs
    assert np.abs(field.n(*later) - field.n(later[0], 0)).max() > 1e-3
    np.testing.assert_allclose(spin, field.n(*later), atol=1e-8)


def test_model_refuses_a_modulation_without_a_tune():
    with pytest.raises(xst.SpinError, match="needs a synchrotron_tune"):
        xst.single_resonance_model(0.4, 0.3, 0.01, modulation=0.02)
