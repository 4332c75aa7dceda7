import json
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from scipy.spatial.transform import Rotation

from xspintune import SpinError, SpinRotator, SpinWarning
from xspintune.lines.species import reference_particle
from xspintune.readers import load
from xspintune.snakes.insertion import insert_snake
from xspintune.transport import complete_spin_transport

DATA = Path(__file__).parents[1] / "data"
AXIS = np.array([1, -2, 2]) / 3


@pytest.fixture
def ring():
    return load(DATA / "pole_faces.madx")


@pytest.fixture
def straight():
    line = xt.Line(elements={"d": xt.Drift(length=2), "q": xt.Quadrupole(length=1, k1=0.1)})
    line.particle_ref = reference_particle("proton", p0c=3e9)
    return line


def spin_matrix(line, y=0.0, **options):
    particles = line.build_particles(y=[y, y, y])
    particles.spin_x, particles.spin_y, particles.spin_z = np.eye(3)
    line.track(particles, **options)
    return np.array([particles.spin_x, particles.spin_y, particles.spin_z])


def assert_rotates(line, axis, angle, **options):
    expected = Rotation.from_rotvec(angle * np.array(axis) / np.linalg.norm(axis)).as_matrix()
    np.testing.assert_allclose(spin_matrix(line, **options), expected, atol=1e-13)


def test_default_is_a_full_snake_about_s(straight):
    insert_snake(straight, "snake", "q")
    assert_rotates(straight, (0, 0, 1), np.pi)


def test_any_axis_and_angle_forwards_and_backwards(straight):
    insert_snake(straight, "snake", 0.5, axis=5 * AXIS, angle=0.7)
    assert_rotates(straight, AXIS, 0.7)
    assert_rotates(straight, AXIS, -0.7, backtrack=True)


def test_knobs(straight):
    straight["strength"], straight["phi"] = 1, 0
    insert_snake(straight, "snake", "q", ("sin(phi)", 0.5, "cos(phi)"), angle="2 * strength")
    assert_rotates(straight, (0, 0.5, 1), 2)
    straight["strength"], straight["phi"] = 0.2, 0.3
    assert_rotates(straight, (np.sin(0.3), 0.5, np.cos(0.3)), 0.4)


def test_roll_turns_the_axis(straight):
    insert_snake(straight, "snake", "q", axis=AXIS, angle=1)
    straight["snake"].rot_s_rad = 0.4
    assert_rotates(straight, Rotation.from_rotvec([0, 0, 0.4]).apply(AXIS), 1)


def test_copy_is_independent(straight):
    insert_snake(straight, "snake", 2.5, axis=AXIS, angle=1)
    copy = straight.copy()
    straight["snake"].angle = 2
    assert_rotates(copy, AXIS, 1)


def test_slicing_around_it(straight):
    insert_snake(straight, "snake", "q", axis=AXIS, angle=1)
    straight.slice_thick_elements([xt.Strategy(xt.Teapot(3))])
    assert straight.get_table()["s", "snake"] == pytest.approx(2)
    assert_rotates(straight, AXIS, 1)


def test_json_round_trip_and_newer_format(straight, tmp_path):
    path = tmp_path / "line.json"
    straight["turn"] = 1
    insert_snake(straight, "snake", "q", axis=AXIS, angle="turn")
    straight.to_json(path)
    again = load(path)
    again["turn"] = 0.3
    assert_rotates(again, AXIS, 0.3)

    data = json.loads(path.read_text())
    data["elements"]["snake"]["xspintune_format"] += 1
    path.write_text(json.dumps(data))
    with pytest.raises(SpinError, match="Upgrade xspintune"):
        load(path)


def test_twiss_sees_a_partial_snake(ring):
    insert_snake(ring, "snake", 0, angle=0.6)
    g_gamma = ring.particle_ref.anomalous_magnetic_moment[0] * ring.particle_ref.gamma0[0]
    turn = Rotation.from_rotvec([0, -2 * np.pi * g_gamma, 0]) * Rotation.from_rotvec([0, 0, 0.6])
    twiss = ring.twiss4d(spin=True)
    n0 = [twiss.spin_x[0], twiss.spin_y[0], twiss.spin_z[0]]
    assert abs(np.dot(n0, turn.as_rotvec())) == pytest.approx(turn.magnitude(), abs=1e-7)


def test_place_by_name_in_a_line_with_a_tracker(ring):
    before = ring.twiss4d()
    insert_snake(ring, "first", "qf::2")
    insert_snake(ring, "second", "qdx")
    insert_snake(ring, "last", "_end_point")
    names = list(ring.twiss4d().name)
    following = [names[names.index(name) + 1] for name in ("first", "second", "last")]
    assert following == ["qf::2", "qdx", "_end_point"]
    assert ring.get_table()["s", "first"] == pytest.approx(before["s", "qf::2"])


@pytest.mark.parametrize("s", [0, 0.1, 0.4, 0.7, 2.0, 98.4])
def test_place_by_s_keeps_the_optics(ring, s):
    before = ring.twiss4d()
    insert_snake(ring, "snake", s)
    after = ring.twiss4d()
    assert after["s", "snake"] == pytest.approx(s, abs=1e-9)
    assert (after.qx, after.qy) == pytest.approx((before.qx, before.qy), abs=1e-9)


def test_at_the_end_of_a_cut_bend_it_stands_outside_the_edge(ring):
    insert_snake(ring, "inside", 2.0)
    insert_snake(ring, "outside", 3.5)
    names = ring.element_names
    assert names.index("outside") > names.index("mb..exit_map")


@pytest.mark.parametrize("at", ["mb::1", 2.0, 3.5])
def test_before_or_after_completing_the_transport(ring, at):
    other = ring.copy()
    insert_snake(ring, "snake", at)
    complete_spin_transport(ring)
    complete_spin_transport(other)
    insert_snake(other, "snake", at)
    np.testing.assert_allclose(spin_matrix(other, y=2e-3), spin_matrix(ring, y=2e-3), atol=1e-9)


def test_cutting_a_skew_quadrupole_warns(straight):
    straight["q"].k1s = 0.1
    with pytest.warns(SpinWarning, match="shifts the optics"):
        insert_snake(straight, "snake", 2.5)


def test_element_that_cannot_be_cut():
    line = xt.Line(elements={"map": xt.FirstOrderTaylorMap(length=1)})
    with pytest.raises(SpinError, match="cannot cut"):
        insert_snake(line, "snake", 0.5)
    assert list(line.element_names) == list(line.element_dict) == ["map"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "qf"}, "taken"),
        ({"name": "pi"}, "taken"),
        ({"at": "qdxx"}, "no element 'qdxx'.*'qdx'"),
        ({"at": "qf"}, "ambiguous.*'qf::11'"),
        ({"at": "qf::12"}, "out of range"),
        ({"at": -1}, "outside"),
        ({"at": 99}, "outside"),
        ({"at": np.nan}, "finite"),
        ({"axis": (0, 0, 0)}, "not a direction"),
        ({"axis": "x"}, "not a direction"),
        ({"angle": np.inf}, "finite"),
        ({"angle": "2 * nothing"}, "nothing"),
        ({"angle": "2 *"}, "cannot be evaluated"),
    ],
)
def test_bad_input_leaves_the_line_as_it_was(ring, options, cause):
    ring.vars.default_to_zero = True
    before = ring.to_dict()
    with pytest.raises(SpinError, match=cause):
        insert_snake(ring, **{"name": "snake", "at": 2.0, **options})
    np.testing.assert_equal(ring.to_dict(), before)


def test_rotator_refuses_a_zero_axis():
    with pytest.raises(SpinError, match="not a direction"):
        SpinRotator(axis=(0, 0, 0))
