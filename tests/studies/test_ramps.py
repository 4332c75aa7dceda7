"""Ramps against plain tracking with real acceleration, and against Froissart and Stora."""

import numpy as np
import pytest
from accelerated_tracking import (
    booster,
    momentum_at,
    set_line,
    track_accelerating,
    tracked_transmission,
)
from rings import state_of
from scipy import constants, integrate

import xspintune as xst
from xspintune.studies.ramp import energy_ramp, flight, kernel

X, S = (1, 0, 0), (0, 0, 1)
ISOLATED = (20.7, 20.95)  # holds only the weak resonance 23 - Qy


def ramp(line, **given):
    return xst.ramp(line, **{"with_progress": False, "n_rows": 11, **given})


@pytest.fixture(scope="module")
def ring():
    return booster(voltage=2e6)


@pytest.fixture
def passages(monkeypatch):
    """The insides of the ramps that a test runs."""
    found, table_of = [], energy_ramp.table_of
    monkeypatch.setattr(energy_ramp, "table_of", lambda p, m: found.append(p) or table_of(p, m))
    return found


@pytest.mark.parametrize(
    ("design", "actions", "g_gamma", "variables"),
    [
        ({"kick": 3e-4}, {"jy": 1e-6}, (20.5, 22.4), {}),
        ({"snakes": [(1, S, 0.1)]}, {"jy": 3e-5}, (20.5, 22.4), {}),
        ({"snakes": [(1, S, np.pi), (5, X, np.pi)]}, {"jy": 2e-4}, (20.5, 24.5), {}),
        ({"k2l": 0.3}, {"jx": 1e-6, "jy": 3e-7}, (22.1, 21.5), {"skew": (0, 0.01)}),
    ],
    ids=["orbit errors", "partial snake", "full snakes", "falling, with a variable"],
)
def test_a_ramp_equals_plain_tracking(design, actions, g_gamma, variables):
    line, n_turns = booster(**design), 120
    table = ramp(line, **actions, g_gamma=g_gamma, turns=n_turns, variables=variables, n_rows=2)
    p0c = momentum_at(line, np.linspace(*g_gamma, n_turns + 1))
    values = {name: np.linspace(*ends, n_turns + 1) for name, ends in variables.items()}
    expected = tracked_transmission(line, actions, p0c, values, count=32)
    assert table.converged
    assert 1 - abs(expected) > 0.005
    assert table.transmission == pytest.approx(expected, abs=3e-4)


def test_in_a_moving_bucket_each_particle_follows_plain_tracking(passages):
    line, turns, g_gamma = booster(voltage=2e6), [0, 20, 220], [21.7, 21.7, 21.95]
    ramp(line, jy=1e-7, jzeta=1e-4, g_gamma=g_gamma, turns=turns, n_particles=8, n_rows=2, tol=0.99)
    first, last = passages[0].progress.tally.witnesses
    p0c = momentum_at(line, np.interp(range(221), turns, g_gamma))
    set_line(line, p0c, {}, 0)
    names = ("x", "px", "y", "py", "zeta", "pzeta")
    particles = line.build_particles(**dict(zip(names, first[flight.COORDINATES], strict=True)))
    particles.spin_x, particles.spin_y, particles.spin_z = first[flight.SPIN]
    track_accelerating(line, particles, p0c, by_cavities=True)
    assert abs(particles.zeta.mean() - first[flight.COORDINATES][4].mean()) > 0.02
    np.testing.assert_allclose(last[flight.COORDINATES][4], particles.zeta, atol=1e-3)
    np.testing.assert_allclose(last[flight.SPIN][1], particles.spin_y, atol=3e-3)


@pytest.fixture(scope="module")
def isolated(ring):
    """The resonance's energy, and its strength for the action 1e-6 m at the ramp's start."""
    found = xst.resonance_strengths(ring, jy=1e-6, g_gamma=ISOLATED, method="4d")
    (g_gamma,), (strength,) = found.g_gamma, found.strength
    return g_gamma, strength * np.sqrt(momentum_at(ring, ISOLATED[0]) / momentum_at(ring, g_gamma))


@pytest.mark.parametrize("turns", [5000, 60_000])
def test_an_isolated_resonance_gives_froissart_stora(ring, isolated, turns):
    table = ramp(ring, jy=1e-6, g_gamma=ISOLATED, turns=turns)
    expected = xst.froissart_stora(isolated[1], np.ptp(ISOLATED) / turns / (2 * np.pi))
    assert table.transmission == pytest.approx(expected, abs=1e-3)
    assert table.losses.resonance[0] == "nu = 1 - Qy"
    assert table.losses.g_gamma[0] == pytest.approx(isolated[0], abs=1e-3)
    assert table.losses.p0c[0] == pytest.approx(momentum_at(ring, table.losses.g_gamma[0]))
    assert table.losses.loss[0] == pytest.approx(1 - abs(expected), abs=3e-3)


def test_a_gaussian_beam_gives_the_mean_of_froissart_stora_within_its_error(ring, isolated):
    turns, emittance = 3000, 3e-6
    nemitt = emittance * momentum_at(ring, ISOLATED[0]) / ring.particle_ref.mass0
    table = ramp(ring, nemitt_y=nemitt, g_gamma=ISOLATED, turns=turns)
    exponent = np.pi**2 * isolated[1] ** 2 * emittance / 1e-6 * turns / np.ptp(ISOLATED)
    assert table.converged
    assert abs(table.transmission - (1 - exponent) / (1 + exponent)) < table.transmission_error


def test_a_slow_ramp_that_crosses_nothing_keeps_s_dot_n_while_p_lim_changes(ring):
    before = state_of(ring)
    table = ramp(ring, jy=1e-6, g_gamma=(21.45, 21.79), turns=20_000)
    assert state_of(ring) == before
    damped = 1e-6 * table.p0c[0] / table.p0c[[0, -1]]
    fields = xst.scan(ring, jy=damped, g_gamma=[21.45, 21.79], method="4d", with_progress=False)
    assert np.ptp(fields.p_lim) > 0.1
    np.testing.assert_allclose(table.s_dot_n, 1, atol=1e-4)
    np.testing.assert_allclose(table.p_lim[[0, -1]], fields.p_lim, atol=1e-4)
    np.testing.assert_allclose(table.polarization, table.spin_y, atol=2e-3)
    np.testing.assert_allclose(table.closed_orbit_spin_tune, table.g_gamma % 1, atol=1e-6)


def test_a_partial_snake_reverses_the_spins_at_each_integer_without_a_loss():
    table = ramp(booster([(1, S, 0.5)]), g_gamma=(20.5, 23.5), turns=3000, n_rows=4)
    np.testing.assert_allclose(table.s_dot_n, [1, -1, 1, -1], atol=1e-4)
    assert not len(table.losses)


def test_seconds_become_turns_by_the_speed_of_each_moment(ring):
    mass0, p0c, seconds = ring.particle_ref.mass0, [3e8, 5e8], 2e-4
    table = ramp(ring, p0c=p0c, seconds=seconds)

    def frequency(time):
        return constants.c / 64 / np.hypot(1, mass0 / np.interp(time, [0, seconds], p0c))

    for row in (3, -2):
        assert table.turn[row] == pytest.approx(integrate.quad(frequency, 0, table.time[row])[0])
    np.testing.assert_allclose(table.p0c, np.interp(table.time, [0, seconds], p0c))
    assert table.time[-1] == pytest.approx(seconds)


def test_a_tune_jump_from_a_table_crosses_faster(ring):
    given = {"jy": 1e-7, "g_gamma": (21.6, 22.05), "turns": [0, 125, 126, 250], "n_rows": 2}
    variables = {"kqd": [-0.372, -0.372, -0.395, -0.395]}
    table = ramp(ring, **given, variables=variables)
    assert ring["kqd"] == -0.38
    line, turns = booster(), np.arange(251)
    p0c = momentum_at(line, np.linspace(21.6, 22.05, 251))
    line["kqd"], kqd = -0.372, np.interp(turns, given["turns"], variables["kqd"])
    set_line(line, p0c, {}, 0)
    angles = 2 * np.pi * np.arange(8) / 8
    particles = xst.spin_field(line, jy=1e-7).build_particles(0, angles)
    track_accelerating(line, particles, p0c, {"kqd": kqd})
    assert table.spin_y[-1] == pytest.approx(particles.spin_y.mean(), abs=3e-4)
    assert table.transmission > 0.8 > 0.5 > ramp(ring, **given).transmission


def test_the_amplitudes_damp_exactly_over_many_turns(passages):
    line = booster(k2l=0.3)
    table = ramp(line, jx=2e-6, p0c=(4e9, 8e9), turns=100_000, n_particles=8, n_rows=2)
    set_line(line, table.p0c, {}, -1)
    x, px = passages[0].progress.tally.witnesses[-1, flight.COORDINATES][:2, :2]
    found = xst.locate_particles(line, line.build_particles(x=x, px=px))
    np.testing.assert_allclose(found.jx, 2e-6 / 2, rtol=1e-4)


def test_all_instruction_sets_agree(ring, passages):
    ramp(ring, jy=1e-6, g_gamma=ISOLATED, turns=100, n_rows=2)
    state = kernel.new_state(passages[0].progress.tally.witnesses[0, flight.COORDINATES][:, :37])
    tables = passages[0].maps.piece_at(0).over(0, 99)
    widest, *others = (kernel.advanced(state, tables, 100, most_lanes=n).state for n in (8, 4, 2))
    assert np.abs(widest - state).max() > 0.1
    for other in others:
        np.testing.assert_allclose(other, widest, atol=1e-4)
