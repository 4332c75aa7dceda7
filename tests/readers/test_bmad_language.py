"""Bmad's language. The expected values follow from the rules in its manual."""

import gzip
import math

import numpy as np
import pytest
from bmad_files import BEAM, RIGIDITY, assert_alike, loaded
from scipy import constants

import xspintune as xst
from xspintune.lines.frozen_knobs import stale_knobs

MARKERS = "a: marker; b: marker; c: marker; d: marker"
PROTON_MASS = 1e6 * constants.value("proton mass energy equivalent in MeV")


def names(line):
    return " ".join(line.element_names[:-1])


def strengths(line, field="k1"):
    return [getattr(each, field) for each in line.elements if hasattr(each, field)]


def places(line):
    table = line.get_table()
    return {name: round(s, 9) for name, s in zip(table.name, table.s, strict=True)}


def test_expressions(tmp_path):
    expected = {
        "-2^2": -4,
        "2^3^2": 64,
        "2^-1 * -3": -1.5,
        "1.5D-1 + .5e1 - 2.": 3.15,
        "12 / 2 / 3 - 1 - 1": 0,
        "30 * degrees + raddeg * degrad + twopi / fourpi": math.pi / 6 + 1.5,
        "atan2(1, -1) + cot(0.3) + sinc(0.5)": 0.75 * math.pi
        + 1 / math.tan(0.3)
        + math.sin(0.5) * 2,
        "nint(-2.5) + int(-2.7) + ceiling(0.2) + floor(-0.2) + sign(-3)": -6,
        "modulo(-1, 3) + factorial(4) + acoth(2)": 26 + math.atanh(0.5),
        "mass_of(parameter[particle]) / m_proton + charge_of(#3He++)": 3,
        "anomalous_moment_of(mine) - anom_moment_electron": 0,
        "parameter[e_tot] / 1e9": math.hypot(2, PROTON_MASS / 1e9),
        "q[l] + q[k1] + q[tilt]": 0.5 + math.pi / 4,
    }
    text = "mine = species(electron)\nq: quad, l = 0.5, tilt\n"
    text += "".join(f"v{n} := {each}\n" for n, each in enumerate(expected))
    line = loaded(tmp_path, text, "q")
    found = [line[f"v{n}"] for n in range(len(expected))]
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-12, atol=1e-12)


def test_values_are_taken_at_once(tmp_path):
    text = """k = 1; k = 1
        qa: quadrupole, l = 1, k1 = k
        redef: k = 2
        qb: qa, l = k
        qa[k1] = 3 * qa[k1]
        quad: sextupole, l = 1, k2 = 7
        s: quad"""
    line = loaded(tmp_path, text, "qa, qb, s")
    assert (line["qa"].k1, line["qb"].k1, line["qb"].length, line["s"].k2) == (3, 1, 2, 7)


@pytest.mark.parametrize(
    ("lines", "members", "expected"),
    [
        ("x: line = (a, b); y: line = (x, c)", "d, -y, 2*x", "d c b a a b a b"),
        ("", "-2*(a, 2*b), 0*c, 2*-(c, d)", "b b a b b a d c d c"),
        ("x(p, q): line = (p, a, -q); y: line = (b, c)", "x(d, y), x(y, d)", "d a c b b c a d"),
        ("x: list = (a, 2*b); y: line = (x, c)", "4*y", "a c b c b c a c"),
        ("x: line = (a, b, a, c, d)", "x[a##2:c], x[:b], x[d:]", "a c a b d"),
        ("x: line = (a); y: line = (in@x, b)", "t@y, x", "t.in.a t.b a"),
        ("n: null_ele", "a, n, b", "a b"),
    ],
)
def test_lines(tmp_path, lines, members, expected):
    assert names(loaded(tmp_path, f"{MARKERS}\n{lines}", members)) == expected


def test_choice_of_line_and_beam(tmp_path):
    text = f"{MARKERS}\nuse, x\nx: line = (a); y: line = (b); use, y, x\nx[particle] = deuteron"
    assert names(loaded(tmp_path, text)) == "b"
    line = loaded(tmp_path, text + "\nbeam, energy = 4", sequence="X")
    assert (names(line), line.particle_ref.energy0[0]) == ("a", pytest.approx(4e9))
    assert line.particle_ref.anomalous_magnetic_moment[0] == pytest.approx(-0.14298727)
    (tmp_path / "bare.lat").write_text("beginning[e_tot] = 1e9\na: marker\nx: line = (a)")
    particle = xst.load(tmp_path / "bare.lat").particle_ref
    assert (particle.q0, round(particle.mass0)) == (1, 510999)  # Bmad's default is the positron


def test_arguments_reach_fields_and_expressions(tmp_path):
    text = "q: quad, l = 1, b1_gradient = 3\ns: quad, l = 1, k1 = 1e9 / parameter[p0c]"
    line = loaded(tmp_path, text, "q, s", particle="antiproton", p0c=4e9)
    assert strengths(line) == pytest.approx([-3 / (2 * RIGIDITY), 0.25])


def test_files_as_people_save_them(tmp_path, monkeypatch):
    plain = loaded(tmp_path, "q: quadrupole, l = 0.5, k1 = 0.3\nd: drift, l = 2", "q, d, q")
    (tmp_path / "sub dir").mkdir()
    (tmp_path / "sub dir" / "Quads.txt").write_text(
        "Q: QUAD, TYPE = 'a; b, c!', call::Length.txt,\n! größer\n\n K1 &  ! more\n = 0.3\n"
        "return\nthis is not read"
    )
    (tmp_path / "sub dir" / "Length.txt").write_text("l = 0.5")
    text = (
        f"{BEAM}\ntitle\n\"It's a ring\"\nprint don't forget\nsetenv HERE = sub dir\n"
        'call, filename = "$HERE/Quads.txt"\ncall, no_abort_on_open_error, file = absent\n'
        "\tD: Drift\n\t, L := 2;;\nring: line = (q,\n d\n , q\n)\nuse, ring;\nend_file\nrubbish"
    )
    monkeypatch.chdir(tmp_path / "sub dir")
    for encoding, end, pack in (("utf-8-sig", "\r\n", bytes), ("utf-16", "\r", gzip.compress)):
        (tmp_path / "Ring.LAT").write_bytes(pack(text.replace("\n", end).encode(encoding)))
        assert_alike(xst.load(tmp_path / "Ring.LAT"), plain)


def test_sets_before_the_expansion(tmp_path):
    text = """q1: quad, l = 1, type = "Arc F"; q22: quad, l = 1; qs: sext, l = 1
        r: rbend, l = 1; s: sbend, l = 1
        q*[k1] = 1
        q%[k1] = %[k1] + 2
        type::"arc*"[k1] = %[k1] * 10
        sbend::*[k1] = 5
        rbend[k1] = 6
        *[tracking_method] = runge_kutta
        nothing*[k1] = 9
        late: quad, l = 1"""
    assert strengths(loaded(tmp_path, text, "q1, q22, qs, r, s, late")) == [30, 1, 6, 5, 0]


@pytest.mark.parametrize(
    ("who", "expected"),
    [
        ("q##2", [0, 0, 1, 0]),
        ("q", [1, 0, 1, 0]),
        ("2, 4", [0, 1, 0, 1]),
        ("ring>>q##1+1", [0, 1, 0, 0]),
        ("quad::r:b", [0, 1, 1, 0]),
        ("b:q##1", [1, 0, 0, 1]),
        ("sbend::*", [0, 0, 0, 1]),
        ("* ~q", [0, 1, 0, 1]),
        ("2:4 & quad::*", [0, 1, 1, 0]),
        ("1>>q", [0, 0, 0, 0]),
        ("unused", [0, 0, 0, 0]),
    ],
)
def test_sets_after_the_expansion(tmp_path, who, expected):
    text = "q: quad, l = 1; r: quad, l = 1; unused: q; b: rbend, l = 1"
    assert (
        strengths(loaded(tmp_path, text, "q, r, q, b", f"expand_lattice\n{who}[k1] = 1"))
        == expected
    )


def test_expansion_makes_a_bends_curvature_independent(tmp_path):
    after = """expand_lattice
        b##2[l] = 2 * b##1[l]
        b##3[angle] = 0.3
        x = b##1[g]; y = b##2[s]
        start_branch_at b##2"""
    line = loaded(tmp_path, "b: rbend, l = 1, angle = 0.2", "4*b", after)
    arc = 0.1 / math.sin(0.1)
    assert names(line) == "b:1 b:2 b b"
    assert strengths(line, "angle") == pytest.approx([0.4, 0.3, 0.2, 0.2])
    assert strengths(line, "edge_entry_angle") == pytest.approx(4 * [0.1])
    assert (line["x"], line["y"]) == pytest.approx((0.2 / arc, 3 * arc))


def test_elements_that_are_defined_after_the_expansion(tmp_path):
    after = """expand_lattice
        q[k1] = 2 * q[k1]
        late: q, l = 0.5, superimpose, ref = d
        trim: group = {late}, var = {k1}, k1 = 0.1"""
    line = loaded(tmp_path, "q: quad, l = 1, k1 = 1; d: drift, l = 2", "q, d", after)
    assert (names(line), strengths(line)) == ("q d#1 late d#2", [2, 2.1])


def test_a_new_energy_after_the_expansion_keeps_only_the_fields_that_are_masters(tmp_path):
    after = "expand_lattice\nq##1[field_master] = T\nparameter[p0c] = 4e9"
    assert strengths(loaded(tmp_path, "q: quad, l = 1, k1 = 1", "2*q", after)) == pytest.approx(
        [0.5, 1]
    )


def test_controllers(tmp_path):
    text = """first: overlay = {q1[k1]: a * b, q2: 2 * q2[l]}, var = {k1, a, b},
            k1 = 0.1, a = 2, b = 3
        second: overlay = {q1/10}, k1 = 0.5
        top: overlay = {first[b]: x^2}, var = {x}, x = 2
        off: overlay = {q3}, var = {k1}, k1 = 9, is_on = F
        trim: group = {q3[k1]: t + 100}, var = {t}, t = 0.3, old_t = 0.1
        old: group = {q4: 2}, k1 = 0.25
        table: overlay = {q5[k1]: {0, 1, 5}}, var = {u}, x_knot = {0, 1, 2}, interp = linear
        curve: overlay = {q6[k1]: {0, 1, 4, 9, 16}}, var = {u}, x_knot = {0, 1, 2, 3, 4}, u = 2.5
        ramp: ramper = {*[p0c]: 3e9 + 1e9 * time}, var = {time}, time = 2
        q1: quad, l = 1, k1 = 1; q2: q1, l = 3; q3: q1; q4: q1; q5: q1; q6: q1
        table[u] = 1.5"""
    line = loaded(tmp_path, text, "q1, q2, q3, q4, q5, q6")
    assert strengths(line) == pytest.approx([13, 0.6, 1.2, 1.5, 3, 6.25])
    assert line.particle_ref.p0c[0] == 5e9
    line.vars.update({"top.x": 1, "trim.t": 0, "old.command": 0, "table.u": 0.5})
    assert strengths(line) == pytest.approx([7, 0.6, 0.9, 1, 0.5, 6.25])
    assert stale_knobs(line) is None
    line["ramp.time"] = 3
    assert "the reference energy" in stale_knobs(line)


def test_a_group_adds_only_its_changes_after_the_expansion(tmp_path):
    text = "q: quad, l = 1, k1 = 1\ng: group = {q}, var = {k1}, k1 = 0.5"
    after = "expand_lattice\nseen = q##1[k1]\nq##2[k1] = 3\ng[k1] = 0.7"
    line = loaded(tmp_path, text, "2*q", after)
    assert [line["seen"], *strengths(line)] == pytest.approx([1.5, 1.7, 3.2])


KNOB_RING = """{}
    q: quad, l = 0.3 + a, k1 = b, tilt = c, hkick = c / 50, b2 = 3 * d, x_pitch = d / 90
    r: rbend, l = 1 + a, angle = 0.2 + c, dg = d / 50, fint = 0.4 + d, hgap = 0.03,
        roll = d / 9, k1 = c
    f: sbend, l = 1, b_field = b, ref_tilt = d, e1 = -a
    s: sol_quad, l = q[l], bs_field = c, b1_gradient = d
    m: multipole, k1l = d, t1 = b
    k: kicker, l = 0.2, hkick = c / 40, vkick = d / 40
    p: patch, z_offset = a, x_pitch = c / 20, y_offset = d / 30
    t: taylor, {{S1: cos(d) |}}, {{Sx: sin(d) * cos(c) |}}, {{Sz: sin(d) * sin(c) |}}
    rf: rfcavity, voltage = 1e6 * d, rf_frequency = 1e8 * b, phi0 = c
    o: overlay = {{x[k2]: v * b}}, var = {{v}}, v = d
    x: sextupole, l = 0.2"""


@pytest.mark.parametrize("seed", range(2))
def test_setting_variables_gives_the_ring_of_the_changed_file(tmp_path, seed):
    def ring(values):
        text = KNOB_RING.format("; ".join(f"{name} = {value}" for name, value in values.items()))
        return loaded(tmp_path, text, "q, r, f, s, m, k, p, t, rf, x")

    rng = np.random.default_rng(seed)
    first, second = (
        dict(zip("abcd", rng.uniform(0.02, 0.2, 4).tolist(), strict=True)) for _ in "12"
    )
    line = ring(first | ({"c": 0, "d": 0} if seed else {}))
    line.vars.update(second)
    assert stale_knobs(line) is None
    assert_alike(line, ring(second), atol=1e-9)
    if seed:
        line.to_json(tmp_path / "ring.json")
        saved = xst.load(tmp_path / "ring.json")
        saved.vars.update(first)
        assert_alike(saved, ring(first), atol=1e-9)


def test_long_chains_of_variables_and_attributes(tmp_path):
    text = "s0 = 0.5; d0: drift, l = s0\n"
    text += "".join(f"s{n + 1} = s{n} + 1\n" for n in range(600))
    text += "".join(f"d{n + 1}: drift, l = (d{n}[l] + d{n}[l]) / 2\n" for n in range(60))
    line = loaded(tmp_path, text + "last: drift, l = s600", "last, d60")
    line["s0"] = 1.5
    assert line.get_length() == pytest.approx(603)


def test_a_variable_may_share_its_name_with_an_element(tmp_path):
    line = loaded(tmp_path, "q = 0.2\nq: quad, l = 1, k1 = q", "q")
    line["q_knob"] = 0.4
    assert line["q"].k1 == 0.4


def test_random_numbers_are_drawn_for_each_occurrence(tmp_path):
    after = "parameter[ran_seed] = 3\nexpand_lattice\nq[k1] = ran_gauss(1.5)"
    with pytest.warns(xst.SpinWarning, match="line 7: The file draws random"):
        drawn = np.array(strengths(loaded(tmp_path, "q: quad, l = 1", "200*q", after)))
    assert 1.3 < np.abs(drawn).max() < 1.5
    assert drawn.std() == pytest.approx(0.743, abs=0.08)  # of the truncated Gaussian


def test_superposition_places(tmp_path):
    text = """d: drift, l = 4; z: marker; q: quad, l = 2; half: line = (q, d)
        m: marker, superimpose, ref = q, ref_origin = end, offset = 1
        s: sext, l = 1, superimpose, ref = z, ele_origin = end, offset = -1.5
        first: marker, superimpose, offset = 0.5
        second: first
        before: marker, superimpose, ref = z, ref_beginning
        after: marker; after[superimpose] = T; after[ref] = z; after[ref_origin] = end
        never: after, superimpose = F
        wrapped: marker
        superimpose, element = wrapped, offset = -0.5"""
    line = loaded(tmp_path, text, "half, z, -half")
    found = places(line)
    expected = {"m::0": 3, "m::1": 9, "s": 3.5, "second": 0.5, "wrapped": 11.5}  # m is mirrored
    assert {name: found[name] for name in expected} == expected
    assert "q#1 second first q#2" in names(line)
    assert "before z after" in names(line)
    assert "never" not in found
    assert names(loaded(tmp_path, text + "\nno_superimpose", "half, z")) == "q d z"


def test_superposition_wraps_and_spans_drifts(tmp_path):
    text = "d: drift, l = 1\nq: quad, l = 2, k1 = 0.3, superimpose, offset = 0.5"
    by_hand = "d: drift, l = 2; qa: quad, l = 1.5, k1 = 0.3; qb: qa, l = 0.5"
    line = loaded(tmp_path, text, "4*d")
    assert [name for name in line.element_names if "q" in name] == ["q#1", "q#2"]
    assert_alike(line, loaded(tmp_path, by_hand, "qa, d, qb"))


def test_lengths_that_place_a_superimposed_element_are_watched(tmp_path):
    text = """near = 1; far = 1; shift = 1.5
        d1: drift, l = near; d2: drift, l = 2; d3: drift, l = far
        m: marker, superimpose, offset = shift"""
    for name, is_stale in (("near", True), ("shift", True), ("far", False)):
        line = loaded(tmp_path, text, "d1, d2, d3")
        line[name] = 1.2
        assert bool(stale_knobs(line)) == is_stale
