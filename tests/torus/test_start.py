"""No tune, rate or polarization depends on where the line starts, or on how it is written down."""

import re

import numpy as np
import pytest
import xtrack as xt
from rings import coupled_electron_ring, load_fcc, sextupole_ring, wrapped
from scipy import linalg
from xtrack.twiss.closed_orbit import ClosedOrbitSearchError

import xspintune as xst
from xspintune.studies.electrons import polarization
from xspintune.studies.electrons.beam_field.integrals import Integrals
from xspintune.studies.electrons.equilibrium import over_beam
from xspintune.studies.electrons.turn_model import linear_theory, tracked_model


def sextupoles(strength):
    """Lists for the start and the end of a line, which undo each other."""
    return [xt.Multipole(knl=[0, 0, strength])], [xt.Multipole(knl=[0, 0, -strength])]


def linear_maps(matrix):
    return [xt.FirstOrderTaylorMap(m1=linalg.inv(matrix))], [xt.FirstOrderTaylorMap(m1=matrix)]


def random_maps(random, strength):
    """A squeeze with a little coupling, and multipoles that act on the squeezed beam."""
    x, y = 10 ** random.uniform([-0.7, -2.3], 0)
    coupling = np.eye(6)
    coupling[1, 2] = coupling[3, 0] = 0.02 * random.normal()
    first, last = linear_maps(np.diag([x, 1 / x, y, 1 / y, 1, 1]) @ coupling)
    normal, skew = strength * random.normal(size=(2, 4)) * [0, 0, 1, 30]
    kicks = [xt.Multipole(knl=sign * normal, ksl=sign * skew) for sign in (1, -1)]
    return [*first, kicks[0]], [kicks[1], *last]


def cycled(line, random):
    line.cycle(index_first_element=int(random.integers(len(line.element_names))))
    return line


def assert_same_polarization(one, other):
    assert one.converged and other.converged
    for name in ("polarization", "buildup_time"):
        errors = getattr(one, f"{name}_error") + getattr(other, f"{name}_error")
        assert getattr(one, name) == pytest.approx(getattr(other, name), abs=errors)
    for name in ("gemitt_x", "gemitt_y", "sigma_delta", "synchrotron_tune"):
        assert getattr(one, name) == pytest.approx(getattr(other, name), rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_polarization_is_the_same_from_every_start_and_between_a_map_and_its_inverse(seed):
    random = np.random.default_rng(seed)
    g_gamma = random.choice([8.3, 8.41, 8.62, 8.7])
    sizes = [{}, {"gemitt_x": 0, "gemitt_y": 0}, {"gemitt_y": 1e-7, "sigma_delta": 1e-3}][seed % 3]
    plain = xst.derbenev_kondratenko(coupled_electron_ring(g_gamma), **sizes)
    assert plain.depolarization_time < 1e4 * plain.buildup_time
    for line in (
        cycled(coupled_electron_ring(g_gamma), random),
        coupled_electron_ring(g_gamma, *random_maps(random, 5)),
    ):
        other = xst.derbenev_kondratenko(line, **sizes)
        assert_same_polarization(plain, other)
        assert other.depolarization_time == pytest.approx(plain.depolarization_time, rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_field_has_the_same_tunes_from_every_start_and_between_a_map_and_its_inverse(seed):
    random = np.random.default_rng(seed)
    actions = {"jx": random.uniform(0, 1e-7), "jy": random.uniform(1e-7, 1e-6), "tol": 1e-7}
    plain = xst.spin_field(coupled_electron_ring(8.3), **actions)
    assert abs(plain.spin_tune - plain.closed_orbit_spin_tune) > 30 * actions["tol"]
    for line in (
        cycled(coupled_electron_ring(8.3), random),
        coupled_electron_ring(8.3, *random_maps(random, 0.5)),
    ):
        other = xst.spin_field(line, **actions)
        errors = plain.spin_tune_error + other.spin_tune_error
        assert other.spin_tune == pytest.approx(plain.spin_tune, abs=errors)
        assert other.orbit_tunes[:2] == pytest.approx(plain.orbit_tunes[:2], abs=1e-7)


def test_emittances_go_to_the_right_modes_at_a_flat_squeezed_start():
    squeeze = linear_maps(np.diag([0.3, 1 / 0.3, 0.005, 200, 1, 1]))
    lines = [coupled_electron_ring(8.44, *ends, skew=2e-2, kick=3e-4) for ends in ((), squeeze)]
    assert lines[1].twiss().qx % 1 == pytest.approx(lines[0].twiss().qy % 1)  # twiss swaps them
    plain, squeezed = (xst.derbenev_kondratenko(line, 5e-6, 2e-8) for line in lines)
    assert_same_polarization(plain, squeezed)
    assert squeezed.polarization == pytest.approx(0.494, abs=2e-3)
    for method in "4d", "6d":
        tunes = [xst.spin_field(line, method=method).orbit_tunes for line in lines]
        assert tunes[1] == pytest.approx(tunes[0], abs=1e-8)


@pytest.mark.parametrize("method", ["4d", "6d"])
def test_the_tunes_are_found_from_inside_a_final_focus_where_twiss_fails(method):
    focus = np.eye(6)
    focus[:4, :4] = np.kron(np.eye(2), [[100, 0], [33, 0.01]])
    line, plain = wrapped(sextupole_ring(k2l=15), *linear_maps(focus)), sextupole_ring(k2l=15)
    for each in line, plain:
        each["odd"].knl[0], each["odd"].ksl[0] = 1e-4, 1e-5
    with pytest.raises((ValueError, ClosedOrbitSearchError)):
        line.twiss(method=method, matrix_stability_tol=1e-4)
    found, right = (xst.spin_field(each, method=method) for each in (line, plain))
    assert found.orbit_tunes == pytest.approx(right.orbit_tunes, abs=1e-7)
    assert found.spin_tune == pytest.approx(right.spin_tune, abs=1e-7)


def test_scans_and_sources_between_sextupoles_are_those_of_the_plain_ring():
    lines = [coupled_electron_ring(8.3, *sextupoles(strength)) for strength in (0, 12)]
    job = {"g_gamma": np.linspace(8.29, 8.31, 7), "with_progress": False}
    plain, other = (xst.radiative_scan(line, 0, 0, **job) for line in lines)
    errors = plain.polarization_error + other.polarization_error
    assert (np.abs(other.polarization - plain.polarization) < errors).all()
    assert other.closed_orbit_spin_tune == pytest.approx(plain.closed_orbit_spin_tune, abs=1e-7)
    plain, other = (xst.depolarization_sources(line, 0, 0) for line in lines)
    assert list(other.name) == list(plain.name)
    assert other.rate == pytest.approx(plain.rate, rel=0.01, abs=1e-6 * plain.rate.max())


@pytest.mark.parametrize("orientation", [None, (0, -1, 0)])
def test_the_sign_of_the_polarization_is_that_at_the_start_of_the_line(orientation):
    """Spins are upside down but for the stretch between the sextupoles."""
    results = []
    for strength in 0, 12:
        first, last = sextupoles(strength)
        flips = [xst.SpinRotator(axis=(0, 0, 1), angle=angle) for angle in (np.pi, -np.pi)]
        line = coupled_electron_ring(8.3, [*first, flips[0]], [flips[1], *last])
        results.append(xst.derbenev_kondratenko(line, 0, 0, orientation=orientation))
    assert_same_polarization(*results)
    assert np.sign(results[1].polarization) == (1 if orientation else -1)


@pytest.mark.parametrize("sizes", [(0, 0, None), (None, None, None)])
def test_a_model_from_a_bad_start_is_within_its_error(sizes):
    line = coupled_electron_ring(8.3, *sextupoles(4.0))
    accuracy = polarization.checked_accuracy(line, 1e-2, 20, {"energy_loss": True})
    given = tracked_model.checked_sizes(*sizes)
    ring = tracked_model.RadiatingRing(line, accuracy.options, given, at="first0")
    found = over_beam(*ring.models(linear_theory.constants_of(ring), 1), accuracy).result
    right = xst.derbenev_kondratenko(coupled_electron_ring(8.3), *sizes)
    miss = abs(found.polarization - right.polarization)
    assert 3e-5 < miss < found.polarization_error - right.polarization_error  # the formula's own


def test_integrals_beyond_the_bounds_of_physics_are_bounded_and_flagged():
    line = coupled_electron_ring(8.3)
    accuracy = polarization.checked_accuracy(line, 1e-2, 20, {"energy_loss": True})
    ring = tracked_model.RadiatingRing(
        line, accuracy.options, tracked_model.checked_sizes(0, 0, 1e-3)
    )
    too_aligned = np.where(np.arange(120) < 3, 4, 1)  # in both models, which thus agree
    models = ring.models(linear_theory.constants_of(ring), 1)
    found = over_beam(*(m._replace(moments=too_aligned * m.moments) for m in models), accuracy)
    assert 0 < found.result.polarization < 1 and not found.result.converged
    assert Integrals(0.9, 1, -0.1, -0.75).within_bounds() == (0.9, 1, 0, 0)


def test_a_field_that_fails_between_sextupoles_names_a_start_from_which_it_works():
    right = xst.spin_field(sextupole_ring(), jy=1e-6)
    line = wrapped(sextupole_ring(), *sextupoles(1000))
    with pytest.raises(xst.SpinError, match="far from an ellipse") as caught:
        xst.spin_field(line, jy=1e-6, max_effort=3000)
    at = re.search(r"at='(.*)'", str(caught.value))[1]
    assert xst.spin_field(line, jy=1e-6, at=at).spin_tune == pytest.approx(
        right.spin_tune, abs=1e-8
    )


@pytest.mark.filterwarnings("ignore::xspintune.ConvergenceWarning")
def test_a_linear_torus_between_sextupoles_gets_a_warning():
    line = wrapped(sextupole_ring(), *sextupoles(30))
    with pytest.warns(xst.SpinWarning, match="far from an ellipse"):
        xst.spin_field(line, jy=1e-6, torus="linear")
    with pytest.warns(xst.SpinWarning, match="far from an ellipse"):
        xst.scan(line, jy=[5e-7, 1e-6], torus="linear", with_progress=False)


def test_a_ramp_of_a_beam_between_sextupoles_is_flagged():
    line = wrapped(sextupole_ring(), *sextupoles(8))
    particle = line.particle_ref
    g_gamma = particle.gamma0[0] * particle.anomalous_magnetic_moment[0] + np.array([0, 0.01])
    job = {"nemitt_y": 2e-6, "g_gamma": g_gamma, "turns": 200, "n_particles": 64, "tol": 1e-3}
    with pytest.warns(xst.ConvergenceWarning) as caught:  # also of so few particles
        reason = xst.ramp(line, **job, with_progress=False).reason
        at = re.search(r"far from an ellipse.*at='(.*)'", reason)[1]
        assert "ellipse" not in xst.ramp(line, at=at, **job, with_progress=False).reason
    assert "will not converge" in str(caught[0].message)


def test_fcc_ee_converges_from_its_interaction_point(shared):
    """The sidebands are weak at this energy, so the result is near that of the linear theory."""
    line = load_fcc(shared)
    # The effort allows only the first level of polynomials, which suffices from a quiet place.
    job = {"with_progress": False, "max_effort": 2000}
    natural, cold = (xst.derbenev_kondratenko(line, *sizes, **job) for sizes in ((), (0, 0)))
    assert natural.converged and cold.converged
    assert cold.polarization_linear == pytest.approx(0.8925, abs=5e-4)
    assert cold.polarization == pytest.approx(0.892, abs=1e-3)
    assert natural.polarization == pytest.approx(0.8835, abs=3e-3)
