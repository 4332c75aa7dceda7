"""Helical and solenoid snakes, and their place in a line."""

import numpy as np
import pytest
import xtrack as xt
from rings import small_ring, state_of
from scipy.spatial.transform import Rotation

import xspintune as xst
from xspintune.lines.species import reference_particle

G = 1.79284734463
RHIC = (1.337, -4.066)


def straight(*parts, particle=None, g_gamma=191.5):
    """Numbers are drifts, and the other parts have the names m0, m1, ... by their place."""
    elements = {
        f"{'d' if is_drift else 'm'}{place}": xt.Drift(length=part) if is_drift else part
        for place, part in enumerate(parts or [12])
        for is_drift in [np.isscalar(part)]
    }
    line = xt.Line(elements=elements)
    line.particle_ref = particle or reference_particle("proton", gamma0=g_gamma / G)
    return line


def rotation_of(line):
    particles = line.build_particles(x=np.zeros(3))
    particles.spin_x, particles.spin_y, particles.spin_z = np.eye(3)
    line.track(particles)
    return Rotation.from_matrix([particles.spin_x, particles.spin_y, particles.spin_z])


def miss(line, axis, angle):
    wanted = Rotation.from_rotvec(angle * np.array(axis) / np.linalg.norm(axis))
    return (rotation_of(line) * wanted.inv()).magnitude()


def place(line, name):
    return line.get_table()["s", name]


def test_the_reference_snake(references):
    reference = references["helical_snake"]
    for row in reference["rows"]:
        line = straight(g_gamma=row["g_gamma"])
        xst.insert_helical_snake(line, "snake", at="d0", fields=RHIC)
        vector = rotation_of(line).as_rotvec(degrees=True)
        line.cut_at_s(np.arange(0.1, 12, 0.1), with_progress=False)
        line.track(line.build_particles(x=0), turn_by_turn_monitor="ONE_TURN_EBE")
        found = {
            "angle_deg": np.linalg.norm(vector),
            "axis_deg": np.degrees(np.arctan(abs(vector[0] / vector[2]))),
            "largest_y": np.abs(line.record_last_track.y).max(),
        }
        for name, tolerance in reference["tolerance"].items():
            assert found[name] == pytest.approx(row[name], abs=tolerance)
        assert abs(vector[1]) < 1e-3


@pytest.mark.parametrize(
    ("axis", "angle", "particle", "options"),
    [
        ((1, 0, 1), np.pi, None, {}),
        ((1, -2, -1), 2.5, None, {"length": 2.0, "gaps": (0, 1, 0), "handedness": -1}),
        ((0, 1, 0), np.pi, reference_particle("helion", p0c=4e11), {}),
        ((1, 0, -2), -np.pi, reference_particle("electron", p0c=1e11), {}),
    ],
)
def test_fields_are_solved_for_any_axis_and_angle(axis, angle, particle, options):
    line = straight(particle=particle)
    xst.insert_helical_snake(line, "snake", 6.0, axis, angle, **options)
    assert miss(line, axis, angle) < 3e-5


def test_the_solution_is_the_one_that_a_designer_takes():
    line = straight(12, 12, 12)
    xst.insert_helical_snake(line, "full", "d0")
    assert miss(line, (0, 0, 1), np.pi) < 1e-6
    xst.insert_helical_snake(line, "rhic", "d1", (-0.70937, 0, 0.70483), np.radians(177.347))
    fields = [line[f"rhic_helix{number}"].field for number in (1, 2, 3, 4)]
    np.testing.assert_allclose(fields, [1.337, -4.066, 4.066, -1.337], atol=1e-3)
    xst.insert_helical_snake(line, "partial", "d2", angle=0.1)
    assert line["partial_helix2"].handedness == -1 and abs(line["partial_helix2"].field) < 0.5


def test_fields_are_solved_at_the_energy_that_is_given():
    line = straight(g_gamma=45.5)
    xst.insert_helical_snake(line, "snake", "d0", (1, 0, 1), g_gamma=487)
    assert miss(line, (1, 0, 1), np.pi) > 1e-3
    line.particle_ref = reference_particle("proton", gamma0=487 / G)
    assert miss(line, (1, 0, 1), np.pi) < 1e-6


def test_given_fields_follow_variables():
    line = straight()
    line["on"] = 0
    xst.insert_helical_snake(line, "snake", "d0", fields=["1.337 * on", "-4.066 * on"])
    assert rotation_of(line).magnitude() < 1e-13
    line["on"] = 1
    assert np.degrees(rotation_of(line).magnitude()) == pytest.approx(177.35, abs=0.01)


@pytest.mark.parametrize(
    ("at", "middle"), [(9.0, 9.0), ("d1", 8.5), ("m2", 16.5 - 5.236), ("m4", 16.5 - 5.236)]
)
def test_the_place_of_a_snake(at, middle):
    line = straight(xt.Quadrupole(length=1), 15, xt.Marker(), 0.5, xt.Quadrupole(length=1))
    xst.insert_helical_snake(line, "snake", at, fields=RHIC)
    found = [place(line, name) for name in ("snake", "m2", "m4", "_end_point")]
    np.testing.assert_allclose(found, [middle - 5.236, 16, 16.5, 17.5], atol=1e-12)


@pytest.mark.parametrize("insert", [xst.insert_helical_snake, xst.insert_solenoid_snake])
def test_markers_and_apertures_keep_their_places_and_their_order(insert):
    options = {"fields": RHIC} if insert is xst.insert_helical_snake else {"decoupled": True}
    line = straight(2, xt.Marker(), xt.LimitRect(), 4, xt.Marker(), 4, xt.Marker(), 2)
    plain = straight()
    for each in (line, plain):
        insert(each, "snake", 6.0, **options)
    assert [name for name in line.element_names if name[0] == "m"] == ["m1", "m2", "m4", "m6"]
    found = [place(line, name) for name in ("m1", "m2", "m4", "m6", "_end_point")]
    np.testing.assert_allclose(found, [2, 2, 6, 10, 12], atol=1e-12)
    assert (rotation_of(line) * rotation_of(plain).inv()).magnitude() < 1e-8


def test_drifts_keep_their_model_their_knobs_and_their_other_places():
    env = xt.Environment()
    env["room"] = 12
    env.new("d", xt.Drift, length="room", model="exact")
    line = env.new_line(components=["d", env.new("q", xt.Quadrupole, length=1), "d"])
    line.cut_at_s([3.0], with_progress=False)
    xst.insert_helical_snake(line, "snake", 6.0, fields=RHIC)
    line["room"] = 13
    line.discard_tracker()
    assert [place(line, "q"), line.get_length()] == pytest.approx([13, 27])
    assert {each.model for each in line.elements if isinstance(each, xt.Drift)} == {"exact"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "d0"}, "10.472 m long, and the drift at 'd0' is too short, with 10 m free"),
        ({"at": 10.5}, "too short, with 0 m free"),
        ({"at": 99}, "The line's longest has 12 m, around at=17"),
        ({"at": 12}, "Give an s from 16.236 to 17.764 m"),
        ({"at": "nowhere"}, "no element 'nowhere'"),
        ({"at": np.nan}, "at=nan"),
        ({"name": "d0"}, "taken"),
        ({"name": "other"}, "needs the name 'other_helix3'"),
        ({"fields": (1, 2, 3)}, "two or four"),
        ({"fields": 4.0}, "two or four"),
        ({"fields": (1, "missing")}, "missing"),
        ({"angle": 1.0}, "either fields"),
        ({"gaps": (0, -1, 0)}, "gaps"),
        ({"length": 0}, "length"),
        ({"handedness": 2}, "handedness"),
        ({"fields": None, "axis": (0, 0, 0)}, "not a direction"),
        ({"fields": None, "g_gamma": 1}, "at rest"),
        ({"fields": None, "g_gamma": 4}, "No fields give that rotation"),
    ],
)
def test_after_an_error_the_line_is_as_it_was(options, message):
    line = straight(10, xt.Quadrupole(length=1), 12)
    line["other_helix3"] = 0
    line.build_tracker(compile=False)
    before = state_of(line)
    with pytest.raises(xst.SpinError, match=message):
        xst.insert_helical_snake(line, **{"name": "snake", "at": "d2", "fields": RHIC, **options})
    assert state_of(line) == before


@pytest.mark.parametrize("insert", [xst.insert_helical_snake, xst.insert_solenoid_snake])
def test_solving_needs_a_particle_and_a_sliced_magnet_is_no_drift(insert):
    with pytest.raises(xst.SpinError, match="anomalous magnetic moment"):
        insert(straight(particle=xt.Particles(p0c=1e11)), "snake", 6.0)
    line = straight(xt.Quadrupole(length=40))
    line.slice_thick_elements([xt.Strategy(xt.Uniform(1))], with_progress=False)
    with pytest.raises(xst.SpinError, match="too short"):
        insert(line, "snake", 10.0)


@pytest.mark.parametrize("species", ["proton", "electron", "deuteron"])
def test_a_decoupled_solenoid_snake_acts_as_a_drift_and_stays_decoupled(species):
    def matrix():
        return line.get_R_matrix(particle_on_co=line.build_particles(x=0))["R_matrix"][:4, :4]

    line = straight(particle=reference_particle(species, p0c=3e9))
    line["share"] = 1
    xst.insert_solenoid_snake(line, "snake", "d0", f"{np.pi} * share", decoupled=True)
    assert miss(line, (0, 0, 1), np.pi) < 1e-12
    np.testing.assert_allclose(matrix(), np.kron(np.diag([1, -1]), [[1, 12], [0, 1]]), atol=1e-7)
    line["share"] = 0.3
    assert miss(line, (0, 0, 1), 0.3 * np.pi) < 1e-12
    assert np.abs(matrix()[:2, 2:]).max() < 1e-7


def test_a_solenoid_snake_in_a_complete_ring_is_the_one_from_madx():
    expected, line = small_ring("solenoid_snake"), small_ring("solenoid_snake")
    line.env.elements["room"] = xt.Drift(length=4.0)
    line.discard_tracker()
    names = (name for name in line.element_names if not name.startswith("spin_sol"))
    line.element_names = ["room" if name == "sol" else name for name in names]
    xst.insert_solenoid_snake(line, "snake", "room", angle=-np.pi)
    assert len(xst.check_spin_transport(line)) == 0
    found, wanted = (xst.spin_field(each, jy=1e-6) for each in (line, expected))
    assert [found.spin_tune, found.p_lim] == pytest.approx(
        [wanted.spin_tune, wanted.p_lim], abs=1e-7
    )
