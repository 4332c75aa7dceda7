"""Bmad's elements, against the geometry and the formulas of its manual."""

import math

import numpy as np
import pytest
from bmad_files import RIGIDITY, assert_alike, loaded, starts, tracked
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import xspintune as xst

BETA0 = 2 / math.hypot(2, 0.93827208943)


def frame(x_pitch=0.0, y_pitch=0.0, tilt=0.0):
    return Rotation.from_euler("YXZ", [x_pitch, -y_pitch, tilt])


def ray(start):
    x, px, y, py, _, delta = start
    direction = np.array([px, py, math.sqrt((1 + delta) ** 2 - px**2 - py**2)]) / (1 + delta)
    return np.array([x, y, 0]), direction


def to_plane(place, direction, origin, axes):
    """The particle where it crosses the plane z = 0 of these axes, and its path to there."""
    normal = axes.apply([0, 0, 1])
    path = (origin - place) @ normal / (direction @ normal)
    return place + path * direction, path


def coordinates_in(place, direction, origin, axes, start, path, length):
    (x, y, _), (px, py, _) = axes.inv().apply([place - origin, (1 + start[5]) * direction])
    speed = 2 * (1 + start[5]) / math.hypot(2 * (1 + start[5]), 0.93827208943)
    return [x, px, y, py, start[4] + length - path * BETA0 / speed, start[5]]


def test_patch(tmp_path):
    text = (
        "p: patch, x_offset = 0.01, y_offset = -0.02, z_offset = 0.4, x_pitch = 0.03, "
        "y_pitch = 0.05, tilt = 0.7, t_offset = 1e-11"
    )
    line = loaded(tmp_path, text, "p")
    origin, axes = np.array([0.01, -0.02, 0.4]), frame(0.03, 0.05, 0.7)
    length = axes.inv().apply(origin)[2]
    assert line.get_length() == pytest.approx(length, abs=1e-14)
    for start, found in zip(starts(1e-4).T, tracked(line, starts(1e-4)).T, strict=True):
        place, direction = ray(start)
        end, path = to_plane(place, direction, origin, axes)
        advance = length + BETA0 * 299792458 * 1e-11
        expected = coordinates_in(end, direction, origin, axes, start, path, advance)
        np.testing.assert_allclose(found[:6], expected, rtol=0, atol=1e-10)
        np.testing.assert_allclose(found[6:], axes.inv().apply([0.6, 0.48, 0.64]), atol=1e-14)


@pytest.mark.parametrize("extra", ["", ", is_on = F", "\nm: marker, superimpose, offset = 0.7"])
def test_misaligned_bend_is_a_helix_in_a_moved_magnet(tmp_path, extra):
    length, g, dg, tilt, roll = 2.0, 0.1, 0.002, 0.6, 0.01
    offsets, pitches = np.array([1e-3, -2e-3, 3e-3]), (2e-3, -1e-3)
    text = (
        f"b: sbend, l = {length}, g = {g}, g_err = {dg}, ref_tilt = {tilt}, roll = {roll}, "
        "x_offset = {}, y_offset = {}, z_offset = {}, x_pitch = {}, y_pitch = {}, "
        "fringe_type = none".format(*offsets, *pitches)
    )
    line = loaded(tmp_path, text + extra, "b")
    up, outwards = frame(tilt=tilt).apply([[0, 1, 0], [1, 0, 0]])

    def design(s):
        turn = Rotation.from_rotvec(-g * s * up)
        return (turn.apply(outwards) - outwards) / g, turn

    # Offsets and pitches refer to the centre, and the roll to the chord.
    (centre, axes), (end, end_axes) = design(length / 2), design(length)
    about_chord = axes * frame(tilt=roll) * axes.inv()
    pitch = axes * frame(*pitches) * axes.inv()
    turn = pitch * about_chord

    def moved(place):
        return turn.apply(place - centre) + about_chord.apply(centre) + axes.apply(offsets)

    for start, found in zip(starts().T, tracked(line, starts()).T, strict=True):
        place, direction = ray(start)
        place, path = to_plane(place, direction, moved(np.zeros(3)), turn)
        rate = 0.0 if "is_on" in extra else (g + dg) / (1 + start[5])

        def helix(s, place=place, direction=direction, rate=rate):
            axis = -turn.apply(up)
            along = (direction @ axis) * axis
            across = s * np.sinc(rate * s / 2 / np.pi) * (direction - along)
            half = Rotation.from_rotvec(rate * s / 2 * axis)
            return place + s * along + half.apply(across), (half * half).apply(direction)

        face = (turn * end_axes).apply([0, 0, 1])
        inside = brentq(lambda s, face=face: (helix(s)[0] - moved(end)) @ face, 1, 3, xtol=1e-14)
        place, direction = helix(inside)
        place, rest = to_plane(place, direction, end, end_axes)
        expected = coordinates_in(
            place, direction, end, end_axes, start, path + inside + rest, length
        )
        np.testing.assert_allclose(found[:6], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "shape",
    [
        "rbend, l = chord, angle = 0.4",
        "rbend, l = chord, g = 0.2",
        "rbend, l_arc = 2, rho = 5",
        "rbend, angle = 0.4, rho = 5",
        f"rbend, l = chord, b_field = {0.2 * RIGIDITY}",
        "rbend, l_rectangle = 5 * sin(0.4), g = 0.2, fiducial_pt = entrance, e1 = 0.2, e2 = -0.2",
        "sbend, g = 0.2, angle = 0.4, e1 = 0.2, e2 = 0.2",
    ],
)
def test_ways_to_give_one_bend(tmp_path, shape):
    bend = loaded(tmp_path, f"chord = 10 * sin(0.2)\nb: {shape}", "b")["b"]
    found = (bend.length, bend.angle, bend.edge_entry_angle, bend.edge_exit_angle)
    assert found == pytest.approx((2, 0.4, 0.2, 0.2), rel=1e-13)


@pytest.mark.parametrize(
    ("options", "gaps", "ends"),
    [
        ("", (0.02, 0.02), (1, 1)),
        (", fintx = 0.2, hgapx = 0.05", (0.02, 0.01), (1, 1)),
        (", fringe_type = hard_edge", (0, 0), (1, 1)),
        (", fringe_at = exit_end", (0.02, 0.02), (0, 1)),
        (", fringe_type = none", (0.02, 0.02), (0, 0)),
    ],
)
def test_edges_focus_as_bmads(tmp_path, options, gaps, ends):
    text = f"b: sbend, l = 2, g = 0.2, e1 = 0.3, e2 = -0.1, fint, hgap = 0.04{options}"
    first, second = (
        np.array(
            [
                [1, 0],
                [
                    on
                    * (
                        2 * gap * 0.04 * (1 + math.sin(e) ** 2) / math.cos(e) ** 3
                        - 0.2 * math.tan(e)
                    ),
                    1,
                ],
            ]
        )
        for e, gap, on in zip((0.3, -0.1), gaps, ends, strict=True)
    )
    found = tracked(loaded(tmp_path, text, "b"), 1e-7 * np.eye(6)[:, 2:4])[2:4] / 1e-7
    np.testing.assert_allclose(found, second @ [[1, 2], [0, 1]] @ first, atol=1e-10)


SHORT = 1e-7  # the length of a magnet that acts as a kick
Z = 0.02 + 0.01j


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("multipole, k2l = 3, t2 = 0.2, k1sl = 0.5", 1.5 * np.exp(-0.6j) * Z**2 + 0.5j * Z),
        ("multipole, k3l = 600, t3, tilt = 0.1", 100 * np.exp(-4j * (np.pi / 8 + 0.1)) * Z**3),
        ("multipole, k0l = 0.01, t0 = 0.3, k0l_status = straight", 0.01 * np.exp(-0.3j)),
        ("multipole, k0l = 0.01, k0l_status = bends, k1l = 0.2", 0.2 * Z),
        ("multipole, k1l = 2, field_master = T", 2 * Z / RIGIDITY),
        ("ab_multipole, a0 = 0.01, b3 = 70, x_offset = 0.01", 0.01j + 70 * (Z - 0.01) ** 3),
        ("thick_multipole, l = h, a2 = 4", 4j * Z**2),
        ("quad, l = h, k1 = 0.3 / h, b2 = 5", 0.3 * (Z + 5 * Z**2)),
        ("quad, l = h, k1 = 0.3 / h, a3 = 0.1, r0_mag = 0.05", 0.3 * (Z + 0.1j * Z**3 / 0.05**2)),
        ("quad, l = h, k1 = 0.3 / h, b2 = 5, multipoles_on = F", 0.3 * Z),
        ("quad, l = 0, k1 = 0.3, b2 = 5, scale_multipoles = F", 5 * Z**2),
        ("sext, l = h, k2 = 6 / h, tilt, hkick = 0.01", -3j * Z**2 - 0.01),
        ("quad, l = h, k1 = 0.3 / h, hkick = 0.01, is_on = F", 0j),
        ("sext, l = h, b2_gradient = 9 / h, bl_vkick = 0.1", (4.5 * Z**2 + 0.1j) / RIGIDITY),
        ("oct, l = h, k3 = 60 / h, tilt", -10j * Z**3),
        ("kicker, hkick = 0.01, vkick = 0.02, tilt = 0.4", (0.02j - 0.01) * np.exp(-0.4j)),
        ("vkicker, l = h, kick = -0.01, b1 = 3", -0.01j - 0.03 * Z),
        ("hkicker, bl_kick = 0.1", -0.1 / RIGIDITY + 0j),
        ("monitor, vkick = 0.01, tilt = 1", 0.01j),
        ("sbend, l = h, ref_tilt = 1, vkick = 0.01, fringe_type = none", 0.01j),
        ("elseparator, l = h, gap = 0.1, hkick = 0.01, is_on = F", 0j),
        ("wiggler, l = h, n_period = 3", 0j),
    ],
)
def test_kicks(tmp_path, text, field):
    """`field` is the integral of (By + i·Bx) over the rigidity, at x + i·y = Z."""
    line = loaded(tmp_path, f"h = {SHORT}\nx: {text}", "x")
    _, px, _, py, *_ = tracked(line, [Z.real, 0, Z.imag, 0, 0, 0])[:, 0]
    assert complex(-px, py) == pytest.approx(field, abs=2e-9)


def test_kick_along_a_quadrupole_is_that_of_an_offset(tmp_path):
    kicked = loaded(tmp_path, "q: quad, l = 1, k1 = 1.2, hkick = 1.2e-3", "q")
    moved = loaded(tmp_path, "q: quad, l = 1, k1 = 1.2, x_offset = 1e-3", "q")
    for line in (kicked, moved):
        xst.complete_spin_transport(line)
    assert_alike(kicked, moved, 2e-8)
    assert tracked(kicked, np.zeros(6))[0] == pytest.approx(
        1e-3 * (1 - math.cos(1.2**0.5)), rel=1e-5
    )


def test_pitch_is_about_the_centre(tmp_path):
    text = "q: quad, l = 1, k1 = 0.8"
    turned = loaded(tmp_path, f"{text}, x_pitch = 1e-3, y_pitch = -2e-3", "q")
    by_patches = f"""{text}
        back: patch, z_offset = -0.5; ahead: patch, z_offset = 0.5
        turn: patch, x_pitch = 1e-3, y_pitch = -2e-3
        lower: patch, y_pitch = 2e-3; undo: patch, x_pitch = -1e-3"""
    members = "ahead, turn, back, q, back, lower, undo, ahead"
    assert_alike(turned, loaded(tmp_path, by_patches, members), 1e-7)


@pytest.mark.parametrize("species", ["electron", "helion"])
def test_cavities(tmp_path, species):
    start, wave = np.array([0, 0, 0, 0, 0.2, 0]), "voltage = 1e5, phi0 = 0.07"
    text = f"rf: rfcavity, {wave}, rf_frequency = 1e6, harmon = 3; d: drift, l = 12"
    line = loaded(tmp_path, text, "rf, d", particle=species)
    beta = line.particle_ref.beta0[0]
    phase = 2 * math.pi * (0.07 + 3 * 0.2 / 12)
    momentum = 2e9 * (1 + tracked(line, start)[5, 0])
    gain = math.hypot(momentum, line.particle_ref.mass0) - line.particle_ref.energy0[0]
    assert gain == pytest.approx(1e5 * math.sin(phase), rel=1e-9)
    text = f"rf: crab, {wave}, rf_frequency = {beta * 299792458 / 4}"
    kick = tracked(loaded(tmp_path, text, "rf", particle=species), start)[1, 0]
    assert kick == pytest.approx(1e5 / 2e9 * math.sin(phase), rel=1e-9)


@pytest.mark.parametrize(
    ("terms", "vector"),
    [
        ("{S1: cos(0.3) |}, {Sy: -sin(0.3) |}", [0, -0.6, 0]),
        ("{Sx 1 |}, {Sz 1 |}, {1: 1 | 1}", np.pi * np.sqrt([0.5, 0, 0.5])),
        ("{S1: 1, 0 0 0 0 0 0}, ttSz = 1", [0, 0, np.pi / 2]),
        ("{Sx: 1 |}, tilt = pi / 2", [0, np.pi, 0]),
        ("tt11 = 1", [0, 0, 0]),
    ],
)
def test_taylor_turns_spins(tmp_path, terms, vector):
    line = loaded(tmp_path, f"snake: taylor, {terms}", "snake")
    assert isinstance(line.get("snake"), xst.SpinRotator)
    found = tracked(line, starts())
    np.testing.assert_allclose(found[:6], starts(), atol=1e-15)
    expected = Rotation.from_rotvec(vector).apply([0.6, 0.48, 0.64])
    np.testing.assert_allclose(found[6:, 0], expected, atol=1e-14)


def test_cuts_change_neither_orbit_nor_spin(tmp_path):
    text = """b: rbend, l = 2, angle = 0.2, k1 = 0.1, fint, hgap = 0.02, ref_tilt = 0.3, roll = 1e-3
        q: quad, l = 1, k1 = 0.4, b2 = 3, hkick = 1e-3, y_pitch = 1e-3, fringe_type = full
        s: solenoid, l = 1, ks = 0.5, x_offset = 1e-3
        k: vkicker, l = 1, kick = 1e-3
        cut: null_ele, superimpose, ref = *, offset = 0.2"""
    whole, cut = (loaded(tmp_path, text, "b, q, s, k", after) for after in ("no_superimpose", ""))
    assert {"b#2", "q#2", "s#2", "k#2"} < set(cut.element_names)
    for line in (whole, cut):
        xst.complete_spin_transport(line)
    assert_alike(whole, cut, 2e-8)


def test_overlapping_fields_add(tmp_path):
    text = """q: quad, l = 1, k1 = 0.4, tilt = 0.2
        s: solenoid, l = 1, ks = 0.5, superimpose, offset = 0.5
        k: hkicker, l = 1, kick = 1e-3, superimpose, offset = 0.5
        p: pipe, l = 1, superimpose, offset = 0.5"""
    by_hand = "q: sol_quad, l = 1, k1 = 0.4, tilt = 0.2, ks = 0.5, hkick = 1e-3"
    assert_alike(loaded(tmp_path, text, "q"), loaded(tmp_path, by_hand, "q"))


@pytest.mark.parametrize(
    ("text", "survivors"),
    [
        ("pipe, l = 1, x_limit = 0.015", [0, 1, 2]),
        ("pipe, l = 1, x_limit = 0.015, aperture_at = entrance_end", [0, 1, 2, 3]),
        ("pipe, l = 1, x1_limit = 0.005", [0, 2, 3]),
        ("rcollimator, aperture = 0.012", [0, 1, 2, 3]),
        ("ecollimator, aperture = 0.012", [0, 1, 3]),
        ("rcollimator, aperture = 0.012, x_offset = 0.005", [0, 2, 3]),
        ("marker, aperture = 0.012, x_offset = 0.005", [0, 1, 2, 3]),
        ("marker, aperture = 0.001; bmad_com[aperture_limit_on] = F", [0, 1, 2, 3]),
    ],
)
def test_apertures(tmp_path, text, survivors):
    line = loaded(tmp_path, f"x: {text}", "x")
    particles = line.build_particles(x=[0, -0.01, 0.01, 0], y=[0, 0, 0.01, 0], px=[0, 0, 0, 0.02])
    line.track(particles)
    assert sorted(particles.particle_id[particles.state > 0]) == survivors
