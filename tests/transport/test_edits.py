"""xtrack's own line methods on a completed line, against the same edit before completion."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from rings import state_of

import xspintune as xst
from xspintune import _xtrack

DATA = Path(__file__).parents[1] / "data"
COORDINATES = ("x", "px", "y", "py", "zeta", "delta")


def ring(complete=True):
    """Four periods, in which each name is repeated. xtrack turns no spin in `qd` and `kicker`."""
    env = xt.Environment()
    env["twist"] = 0.2
    fringes = {"edge_entry_active": True, "edge_exit_active": True}
    env.new("qf", xt.Quadrupole, length=0.4, k1=0.5, **fringes)
    env.new("qd", xt.Multipole, knl=[0, -0.3])
    env.new("mb", xt.RBend, length_straight=2, angle=np.pi / 8)
    env.new("d", xt.Drift, length=0.7)
    env.new("kicker", xt.Multipole, ksl=[1e-4])
    env.new("rf", xt.Cavity, voltage=1e5, harmonic=10)
    env.new("rotator", xst.SpinRotator, axis_s=1, angle="twist")
    env.elements["helix"] = xst.HelicalDipole(length=0.3, field=0.2)
    period = [*2 * ["qf", "d", "mb", "d", "qd", "d", "mb", "d"], "kicker", "rotator", "helix"]
    line = env.new_line(components=[*4 * period, "rf"])
    line.configure_bend_model(edge="full")
    line.particle_ref = xt.Particles("proton", p0c=3e9, anomalous_magnetic_moment=1.79284734)
    if complete:
        xst.complete_spin_transport(line)
    return line


def spins(line):
    offsets = np.random.default_rng(2).normal(scale=3e-4, size=(6, 5))
    values = dict(zip(COORDINATES, offsets, strict=True))
    particles = line.build_particles(**values, spin_x=0.6, spin_y=0.8)
    line.track(particles)
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z])


def n0_and_tune(line, **options):
    found = xst.closed_orbit_spin(line, **{"method": "4d", **options})
    return np.append(found.n0, found.spin_tune)


def assert_close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def both_orders(edit):
    """The line that was completed before the edit, and the one that was completed after it."""
    early, late = ring(), ring(complete=False)
    early, late = edit(early) or early, edit(late) or late
    xst.complete_spin_transport(late)
    return early, late


def with_errors(line):
    random = np.random.default_rng(0)
    for name in line.element_names:
        if name.startswith(("qf", "qd", "mb", "kicker")):
            magnet = line[name]
            magnet.shift_y, magnet.rot_s_rad, magnet.knl[0] = random.normal(scale=2e-4, size=3)
    return line


def unrepeated(line):
    line.replace_all_repeated_elements()
    return with_errors(line)


def unrepeated_by_replicas(line):
    line.replace_all_repeated_elements(separator="_", mode="replica")
    line.replace_all_replicas()
    return with_errors(line)


def cloned(line):
    line.replace_all_repeated_elements()
    other = line.clone("twin")
    other.particle_ref = line.particle_ref.copy()
    other.configure_spin("auto")
    return with_errors(other)


def replaced_once(line):
    line.env.new("other", xt.Multipole, knl=[0, -0.29], shift_y=1e-3)
    line.replace("qd::2", "other")


def swapped_in_the_environment(line):
    line.discard_tracker()
    line.element_dict["kicker"] = xt.Marker()


def marked(line):
    """A marker between a kicker and its correction, if it has one."""
    line.discard_tracker()
    line.element_names.insert(line.element_names.index("kicker") + 1, line.env.new("m", xt.Marker))


def by_json(line, folder):
    line.to_json(folder / "line.json")
    return xt.load(folder / "line.json")


@pytest.mark.parametrize(
    "edit",
    [
        unrepeated,
        unrepeated_by_replicas,
        cloned,
        replaced_once,
        swapped_in_the_environment,
        marked,
        lambda line: line.remove("kicker::1"),
        lambda line: line.cycle("rf"),
        lambda line: line.insert(line.env.new("m", xt.Marker), at=0.4),  # at the end of a magnet
    ],
)
def test_edits_after_which_the_line_stays_right(edit):
    early, late = both_orders(edit)
    assert_close(spins(early), spins(late))
    before = state_of(early)
    assert_close(n0_and_tune(early), n0_and_tune(late))
    assert state_of(early) == before


def test_each_clone_is_followed_also_in_copies_and_files(tmp_path):
    line, late = both_orders(unrepeated)
    assert len(xst.check_spin_transport(line)) == len(xst.complete_spin_transport(line)) == 0
    before = spins(line)
    for each in (line, late):  # with the tracker in place
        each["kicker.2"].ksl[0], each["twist"] = -3e-4, 0.1
    expected = spins(late)
    assert np.abs(expected - before).max() > 1e-3 and line["rotator.3"].angle == 0.1
    others = line.copy(), line.copy(shallow=True), by_json(line, tmp_path)
    for other in (line, *others, pickle.loads(_xtrack.pickled(line))):
        assert_close(spins(other), expected)


def test_without_an_anomaly_spins_follow_the_velocity_through_the_clones():
    line = unrepeated(ring())
    line["twist"], line["rf"].voltage, line.particle_ref.anomalous_magnetic_moment = 0, 0, 0
    particle = line.build_particles(x=1e-3, y=-1e-3, spin_z=1)
    line.track(particle)
    assert abs(particle.py[0]) > 1e-5
    assert_close([particle.spin_x, particle.spin_y], [particle.px, particle.py], 3e-8)


def test_an_edit_leaves_alone_the_lines_that_share_its_corrections():
    line = ring()
    expected, other = spins(line), line.copy(shallow=True)
    other.env.new("other", "kicker", ksl=[-2e-4])
    other.replace("kicker", "other")
    assert np.abs(spins(other) - expected).max() > 1e-3
    np.testing.assert_array_equal(spins(line), expected)


def sliced(mode):
    strategies = [xt.Strategy(None), xt.Strategy(xt.Teapot(3, mode=mode), name="qf|mb")]
    return lambda line: line.slice_thick_elements(strategies, with_progress=False) and None


@pytest.mark.parametrize(
    "edit",
    [
        sliced("thin"),
        sliced("thick"),
        lambda line: line.insert(line.env.new("m", xt.Marker), at=2.0),  # inside a bend
        lambda line: line.insert(line.env.new("k", xt.Multipole, ksl=[1e-4]), at=0.1),
        lambda line: line.mirror(),
    ],
)
def test_edits_that_are_warned_of_until_the_line_is_completed_again(edit):
    early, late = both_orders(edit)
    advice = r"edited .*complete_spin_transport\(line\) again"
    for analysis in (n0_and_tune, lambda line: xst.scan(line, g_gamma=[6.1, 6.2], method="4d")):
        with pytest.warns(xst.SpinTransportWarning, match=advice):
            analysis(early)
    xst.complete_spin_transport(early)
    assert_close(spins(early), spins(late))
    assert_close(n0_and_tune(early), n0_and_tune(late))


def test_a_new_magnet_in_a_drift_is_warned_of():
    line = ring()
    line.insert(line.env.new("new", xt.Multipole, ksl=[1e-4]), at=0.7)
    with pytest.warns(xst.SpinTransportWarning, match="most in 'new'.*complete_spin_transport"):
        n0_and_tune(line)


def test_cutting_a_slice_again_is_noticed():
    line = ring(complete=False)
    line.cut_at_s([2.0], with_progress=False)
    xst.complete_spin_transport(line)
    line.cut_at_s([1.5], with_progress=False)
    with pytest.warns(xst.SpinTransportWarning, match="edited"):
        n0_and_tune(line)


def test_slices_and_their_corrections_can_be_cloned():
    lines = ring(complete=False), ring(complete=False)
    for line in lines:
        sliced("thick")(line)
        line.element_names = 2 * line.element_names
        xst.complete_spin_transport(line)
    lines[0].replace_all_repeated_elements()
    assert len(xst.check_spin_transport(lines[0])) == 0
    assert_close(*map(spins, lines))


@pytest.mark.parametrize("cycled", [0, 1, 2])
def test_no_turn_starts_between_a_magnet_and_its_correction(cycled):
    """There the spin still lacks the kicker's rotation, of 7e-4 rad."""
    early, late = both_orders(marked)
    expected = n0_and_tune(late, at="m")
    if cycled:  # to the marker, or to the correction
        early.cycle(early.element_names.index("kicker") + cycled)
        assert_close(n0_and_tune(early), expected)
    assert_close(n0_and_tune(early, at="m"), expected)
    table = xst.around_ring(xst.spin_field(early, jy=1e-12, method="4d"))
    assert_close([table[f"n0_{axis}", "m"] for axis in "xys"], expected[:3])
    for line in (early, late):
        xst.insert_snake(line, "snake", at="m", angle=1.0)
    assert_close(n0_and_tune(early, at="rf"), n0_and_tune(late, at="rf"))


def test_the_energy_loss_undoes_the_rotation_of_a_cavity_that_is_parted_from_its_correction():
    line = xst.load(DATA / "pole_faces.madx", particle="electron", p0c=2.4e9)
    line.append("rf", xt.Cavity(voltage=5e6, harmonic=100, phase=np.pi))
    line["qdx"].shift_y = 1e-3
    xst.complete_spin_transport(line)
    options = {"method": "6d", "energy_loss": True, "at": "qdx"}
    expected = n0_and_tune(line, **options)
    line.cycle(len(line) - 1)
    assert_close(n0_and_tune(line, **options), expected, 1e-8)


def test_clones_of_a_transparent_element_are_transparent():
    line = ring()
    xst.declare_spin_transparent(line, "kicker")
    expected = spins(line)
    line.replace_all_repeated_elements()
    assert len(xst.complete_spin_transport(line)) == 0
    assert_close(spins(line), expected)
    count = len(line)
    xst.declare_spin_transparent(line, "qd.3")
    assert len(line) == count - 1 and len(xst.check_spin_transport(line)) == 0


def test_a_line_that_a_release_saved_can_be_unrepeated():
    line = xst.load(DATA / "linear_edges_format_1.json")
    expected, count = spins(line), len(set(line.element_names))
    line.replace_all_repeated_elements()
    assert len(set(line.element_names)) > count
    np.testing.assert_array_equal(spins(line), expected)
