"""The studies on a ring with helical snakes, whose orbit and focusing change with the energy."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import xtrack as xt
from rings import advanced, tracked_spins

import xspintune as xst
from xspintune.lines.settings import line_set_to
from xspintune.lines.species import reference_particle

AXES = {"ip1": (1, 0, 1), "ip2": (-1, 0, 1)}


def bare_ring(particle=None):
    """Twelve cells, and two straight ones with room for a snake."""
    env = xt.Environment()
    env.new("qf", xt.Multipole, knl=[0, 0.087], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, -0.0835], length=0.1)
    env.new("mb", xt.Bend, length=12.0, angle=np.pi / 12, model="bend-kick-bend")
    env.new("free", xt.Drift, length=12.0)
    env.new("rf", xt.Cavity, voltage=2e6, harmonic=10, phase=np.pi)
    arc = 6 * ["qf", "mb", "qd", "mb"]
    halves = [[*arc, "qf", "free", env.new(ip, xt.Marker), "qd", "free"] for ip in AXES]
    line = env.new_line(components=[*halves[0], *halves[1], "rf"])
    line.particle_ref = particle or reference_particle("proton", p0c=24e9)
    line.configure_bend_model(edge="full")
    xst.complete_spin_transport(line)
    return line


@pytest.fixture(scope="module")
def ring():
    line = bare_ring()
    for ip, axis in AXES.items():
        xst.insert_helical_snake(line, f"snake_{ip}", ip, axis, g_gamma=1e5)
    return line


def test_the_ring_stays_complete(ring):
    names = list(ring.element_names)
    assert len(xst.check_spin_transport(ring)) == len(xst.complete_spin_transport(ring)) == 0
    assert list(ring.element_names) == names


def test_fields_converge_and_tend_to_those_of_point_snakes(ring):
    points, gaps = bare_ring(), []
    for ip, axis in AXES.items():
        xst.insert_snake(points, f"snake_{ip}", ip, axis)
    for g_gamma in (46.0, 184.0, 736.0):
        with line_set_to(ring, {"g_gamma": g_gamma}), line_set_to(points, {"g_gamma": g_gamma}):
            # The resonances keep their strength.
            real, ideal = (xst.spin_field(each, jy=0.01 / g_gamma**2) for each in (ring, points))
        assert real.converged and ideal.converged and ideal.p_lim < 0.999
        angles = 0, np.arange(7.0), 0
        gaps.append(
            [abs(real.spin_tune - ideal.spin_tune), abs(real.n(*angles) - ideal.n(*angles)).max()]
        )
    assert (np.array(gaps[1:]) < np.array(gaps[:-1]) / 3).all()
    assert gaps[0][0] > 1e-3 and gaps[-1][0] < 5e-5 and gaps[-1][1] < 2e-3


def test_tracked_spins_follow_the_field_in_three_modes(ring):
    field = xst.spin_field(ring, jx=1e-7, jy=1e-6, jzeta=1e-5)
    assert field.converged
    spins = tracked_spins(field, (0.3, 1.0, 2.0), 300)[0]
    np.testing.assert_allclose(spins, field.n(*advanced(field, (0.3, 1.0, 2.0), 300)), atol=1e-6)


def test_the_field_around_the_ring_holds_inside_a_helix(ring):
    line = ring.copy()
    line.cut_at_s([line.get_table()["s", "snake_ip1_helix2"] + 1.0], with_progress=False)
    table = xst.around_ring(xst.spin_field(line, jy=1e-6))
    for name in ("snake_ip1_helix2..1", "snake_ip2_helix3"):
        there = xst.spin_field(line, jy=1e-6, at=name)
        assert table["p_lim", name] == pytest.approx(there.p_lim, abs=1e-7)


@pytest.mark.parametrize("method", ["4d", "6d"])
def test_a_scan_of_the_energy_follows_the_optics(ring, method):
    energies = np.linspace(46, 52, 60)
    table = xst.scan(ring, jy=1e-6, g_gamma=energies, method=method)
    assert set(table.maps) == {"interpolated"} and table.converged.all()
    assert np.ptp(table.qy) > 1e-3
    for row in (7, 31, 52):
        with line_set_to(ring, {"g_gamma": energies[row]}):
            alone = xst.spin_field(ring, jy=1e-6, maps="tracked", method=method)
        found = [table.spin_tune[row], table.p_lim[row], table.qy[row]]
        assert found == pytest.approx(
            [alone.spin_tune, alone.p_lim, alone.orbit_tunes[1]], abs=1e-8
        )


def test_resonances_lie_where_the_moving_tunes_meet():
    line = bare_ring()
    xst.insert_helical_snake(line, "partial", "ip1", fields=(0.7, -1.0))
    table = xst.resonance_strengths(line, jy=1e-7, g_gamma=(20.1, 21.9), method="4d")
    assert len(table) >= 3 and table.converged.all() and np.ptp(table.tune) > 1e-4
    for g_gamma, tune, sign in zip(table.g_gamma, table.tune, table.my, strict=True):
        with line_set_to(line, {"g_gamma": g_gamma}):
            twiss, spin = line.twiss4d(), xst.closed_orbit_spin(line, method="4d")
        assert tune == pytest.approx(twiss.qy, abs=1e-7)
        assert np.sin(np.pi * (spin.spin_tune - sign * tune)) == pytest.approx(0, abs=1e-7)


def test_a_checkpoint_knows_the_helices(ring, tmp_path):
    line, options = ring.copy(), {"jy": [1e-7, 1e-6], "checkpoint": tmp_path / "scan.json"}
    first = xst.scan(line, **options)
    np.testing.assert_array_equal(xst.scan(line.copy(), **options).spin_tune, first.spin_tune)
    line["snake_ip2_helix1"].entry_angle = 1e-11
    with pytest.raises(xst.SpinError, match="fields of its elements"):
        xst.scan(line, **options)


def test_workers_get_the_helices(ring):
    options = {"jy": 1e-6, "g_gamma": [46.0, 90.3]}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        table = xst.scan(ring, executor=pool, **options)
    np.testing.assert_allclose(table.spin_tune, xst.scan(ring, **options).spin_tune, atol=1e-10)


@pytest.mark.parametrize("energy_loss", [True, False])
def test_the_radiation_of_a_helix_is_refused_by_name(energy_loss):
    line = bare_ring(reference_particle("electron", p0c=2e9))
    xst.insert_helical_snake(line, "snake", "ip1", fields=(0, 0.01))
    with pytest.raises(xst.SpinError, match="helical dipole 'snake_helix2' radiates"):
        xst.derbenev_kondratenko(line, energy_loss=energy_loss)
