"""A knob that is set after loading gives the file's ring at that value, or says that it cannot."""

import numpy as np
import pytest
import xtrack as xt
from madx_process import fresh_madx
from test_load_madx import (
    BEAM,
    BOTH_READERS,
    NEEDS_MADX,
    SELECT,
    assert_as_in_madx,
    line_with,
    read,  # noqa: F401
    sequence_with,
)

import xspintune as xst
from xspintune.lines.frozen_knobs import stale_knobs

# ruff: noqa: F811  (the fixture `read`)
PROTON_G = 1.79284734463
CELLS = """d: drift, l=0.7; qf: quadrupole, l=0.3, k1=1.3; qd: quadrupole, l=0.3, k1=-0.9;
b: sbend, l=1.6, angle=twopi/16; cell: line=(qf, d, b, d, qd, d, b, d);
"""


def placed(definition, at="at=3", **options):
    return sequence_with(f"qf, at=0.5; x, {at}; qd, at=7;", before=definition, **options)


@BOTH_READERS
@pytest.mark.parametrize(
    "solenoid",
    [
        "s: solenoid, l=0.5, ks:=k;",
        "p: solenoid, l=2, ks:=k; s: p, l=0.5;",
        "p: solenoid, l=0.5; p, ks:=k; s: p;",
        "s: solenoid, l=0.5, ksi:=k/2;",
        "part: sequence, l=0.5; sol: solenoid, l=0.5, ks:=k, at=0.25; endsequence; s: line=(sol);",
    ],
)
def test_solenoid_is_the_partial_snake_of_its_knob(read, start, solenoid):
    line = read(f"{start}{BEAM}{CELLS}{solenoid} ring: line=(s, 8*cell); k=0.4;", sequence="ring")
    xst.complete_spin_transport(line)
    g_gamma = PROTON_G * np.hypot(1, 3.3e9 / xt.PROTON_MASS_EV)
    for ks in (0.4, 0.1):
        expected = np.cos(np.pi * g_gamma) * np.cos((1 + PROTON_G) * ks * 0.5 / 2)
        tune = xst.closed_orbit_spin(line).spin_tune
        assert abs(np.cos(np.pi * tune)) == pytest.approx(abs(expected), abs=1e-7)
        line["k"] = 0.1


FOLLOWING = {
    "vertical thin bend": placed("x: multipole, ksl:={v/10};"),
    "thin bend in both planes": placed("x: multipole, knl:={0.01-v/10, 0.1}, ksl:={v/10};"),
    "angle of a multipole": placed("x: multipole, angle:=v/1000, knl={0.0002};"),
    "k0": placed("x: sbend, l=0.3, angle=0.03, k0:=v/3+v/5000;"),
    "fintx": placed("x: sbend, l=1, angle=0.3, fint=0.5, hgap=0.05, fintx:=4*v-1;"),
    "kick": placed("x: hkicker, l:=v, kick:=v/1000;"),
    "rbend": placed("x: rbend, l=2, angle:=v;"),
    "length": placed("x: quadrupole, l:=1+v, k1=0.1;", head=", refer=exit"),
    "position": placed("x: qf;", at="at:=2+v, from=qf").replace("l=9", "l:=9+v"),
    "a gap that opens": placed("x: qf;", at="at:=0.9+v"),
    "nested": placed("y: qf; x: sequence, l:=2+v, refer=entry; y, at:=v; endsequence;"),
    "arrow": placed("p: drift, l:=1+v; x: qf;", at="at:=2*p->l"),
}


@pytest.mark.parametrize("case", FOLLOWING)
def test_knob_that_was_zero_gives_madxs_ring(read, case):
    for start in ("",) if case in ("nested", "arrow") else ("", NEEDS_MADX):  # these need MAD-X
        line = read(f"{start}v = 0; {FOLLOWING[case]}")
        line["v"] = 0.3
        assert stale_knobs(line) is None
        assert_as_in_madx(line, f"v = 0.3; {FOLLOWING[case]}")


def test_vertical_dogleg_from_a_knob_leaves_the_spin_upright(read):
    dogleg = "u: multipole, ksl:={a}; w: multipole, ksl:={-a}; ring: line=(u, d, w, 8*cell);"
    line = read(BEAM + CELLS + dogleg)
    xst.complete_spin_transport(line)
    line["a"] = 0.05
    np.testing.assert_allclose(xst.closed_orbit_spin(line).n0, (0, 1, 0), atol=1e-7)


@BOTH_READERS
def test_length_that_is_set_after_use(read, start):
    text = start + line_with("v = 1; x: qf, l:=v;", after="v = 2;")
    assert read(text).get_length() == pytest.approx(2 + 2 * 0.4 + 3 * 0.6)


@pytest.mark.parametrize(
    ("text", "what"),
    [
        (placed("w := 2*v; x: qf, apertype=circle, aperture:={0.1+w};"), "aperture of x"),
        (placed("x: elseparator, l=1, ey:=v;"), "ey of x"),
        (placed("w := frac(v); u := w; x: qf, k1:=u;"), "k1 of x"),
        (placed("x: qf, l:=1+v;", after="seqedit, sequence=ring; flatten; endedit;"), "position"),
        (
            line_with(
                "x: qf; d, l:=1+v;",
                after="select, flag=makethin, slice=2; makethin, sequence=ring;",
            ),
            "position",
        ),
    ],
    ids=["aperture", "not applied", "function", "edited", "sliced"],
)
def test_what_cannot_follow_says_so_once_the_knob_has_moved(read, tmp_path, text, what):
    line = read("v = 0;" + text)
    line["kf"] = 0.7
    assert stale_knobs(line) is None
    line["v"] = 0.25
    line.to_json(tmp_path / "line.json")
    for each in (line, line.copy(), xst.load(tmp_path / "line.json")):
        assert "variable v has moved from 0 to 0.25" in stale_knobs(each)
        assert what in stale_knobs(each)
        each["v"] = 0
        assert stale_knobs(each) is None
        line["v"] = 0.25


def test_frozen_variable_that_the_line_does_not_read_is_no_matter(read):
    line = read(placed("v = 0; w := frac(v); x: qf;"))
    line["v"] = 0.5
    assert stale_knobs(line) is None


def test_knob_that_makes_elements_overlap(read):
    line = read(placed("x: qf;", at="at:=3+v"))
    line["v"] = 3.7
    assert "present v, qd overlaps the element before it by 0.1 m" in stale_knobs(line)


def test_harmonic_number_needs_a_new_tracker_after_a_change_of_length(read):
    line = read(line_with("x: rfcavity, l:=1+v, volt=1, harmon=3;"))
    line.build_tracker(compile=False)
    line["v"] = 0.5
    assert "discard_tracker" in stale_knobs(line)
    line.discard_tracker()
    assert stale_knobs(line) is None


@BOTH_READERS
def test_variable_named_like_an_element(read, start):
    unused = "qd = -0.012;" + line_with("x: marker;")
    assert_as_in_madx(read(start + unused), unused)
    with pytest.warns(xst.SpinWarning, match="variable x is called x_knob"):
        line = read(start + line_with("x = 0.1; x: qf, k1:=2*x;"))
    line["x_knob"] = 0.2
    assert line["x"].k1 == 0.4


@BOTH_READERS
@pytest.mark.parametrize("change", ["x: p, knl={0, -0.1};", "x: p; x, knl={0, -0.1};"])
def test_shorter_array_keeps_the_inherited_tail(read, start, change):
    line = read(start + placed(f"v = 20; p: multipole, knl:={{0, 0.1, v}}; {change}"))
    assert list(line.get("x").knl[:3]) == [0, -0.1, 20]
    line["v"] = 5
    assert line["x"].knl[2] == 5


def test_table_needs_no_comma(read):
    text = f"{BEAM}{CELLS} ring: line=(8*cell); use, period=ring; twiss; tune = table(summ q1);"
    line = read(text)
    assert line["tune"] == pytest.approx(line.twiss4d().qx, abs=1e-7)


@pytest.mark.parametrize("tilt", [0, 0.7])
def test_misaligned_thin_bend_returns_to_the_design_orbit(read, tilt):
    errors = f"{SELECT} ealign, dx=1e-5, dy=2e-5, ds=3e-5, dphi=1e-4, dtheta=-2e-4;"
    text = line_with(f"x: multipole, knl={{0.2}}, tilt={tilt};", after=errors)
    line = read(text)
    assert_as_in_madx(line, text)
    # In a uniform field, only the shift along the beam lengthens the path.
    beta0 = line.particle_ref.beta0[0]
    assert abs(line.twiss(betx=1, bety=1).zeta[-1]) < 1.1 * 3e-5 * (1 - np.cos(0.2)) / beta0


@pytest.mark.parametrize("bend", ["rbend, k1=-0.05", "sbend, e1=0.1, h1=0.3, h2=-0.1"])
def test_pole_faces_give_madxs_chromaticity(read, bend):
    text = BEAM + CELLS.replace("sbend, l=1.6, angle=twopi/16", f"{bend}, l=1, angle=twopi/40")
    text += "ring: line=(8*cell); use, period=ring;"
    with fresh_madx() as madx:
        madx.input(text)
        summary, beta0 = madx.twiss().summary, madx.beam.beta
        expected = (summary.dq1 * beta0, summary.dq2 * beta0)
    line = read(text)
    twiss = line.twiss4d()
    line["b_entry_face"].knl[2] = line["b_exit_face"].knl[2] = 0
    without = line.twiss4d()
    # What is left of the faces' effect is of second order in their angle.
    assert abs(twiss.dqx - expected[0]) < 0.04 * abs(without.dqx - expected[0])
    assert abs(twiss.dqy - expected[1]) < 0.01 * abs(without.dqy - expected[1])


READS_THE_BEAM = line_with(
    "x: quadrupole, l=1, k1:=beam->charge/beam->brho, tilt=beam->gamma/100;"
    "y: rfcavity, volt=2, lag=0.1, harmon=5; z: y, harmon=0, freq=10*beam->beta;",
    "x, y, z",
).removeprefix(BEAM)
CAVITY = line_with("x: rfcavity, volt=2, lag=0.1, harmon=5;").removeprefix(BEAM)
HELION = "particle=ion, mass=2.80839161112, charge=2"


@pytest.mark.parametrize("text", [READS_THE_BEAM, CAVITY], ids=["madx", "plain"])
@pytest.mark.parametrize(
    ("in_file", "arguments", "meant"),
    [
        ("", {"particle": "helion", "p0c": 9e9}, f"{HELION}, pc=9"),
        ("particle=proton, brho=10", {"particle": "helion"}, f"{HELION}, brho=10"),
        ("particle=proton, pc=3", {"kinetic_energy0": 1e9}, "particle=proton, energy=1+pmass"),
        (f"{HELION}, pc=9", {"particle": "e-", "energy0": 5e8}, "particle=electron, energy=0.5"),
        ("sequence=ring, particle=proton, pc=3", {"gamma0": 7}, "particle=proton, gamma=7"),
    ],
)
def test_arguments_equal_the_beam_statement(read, text, in_file, arguments, meant):
    given = read((f"beam, {in_file};" if in_file else "") + text, **arguments)
    if "sequence" in in_file:  # expressions read the default beam, which the arguments set too
        assert given.particle_ref.mass0 == pytest.approx(xt.PROTON_MASS_EV)
        given = read(f"beam, particle=proton; beam, {in_file};{text}", **arguments)
    written = read(f"beam, {meant};{text}")
    with fresh_madx() as madx:
        madx.input(f"beam, {meant};{text}")
        table = madx.twiss(betx=1, bety=1, x=1e-5, t=0.1)
        expected = [table[name][-1] for name in ("x", "y", "pt")]
    for line in (given, written):
        particle = line.build_particles(x=1e-5, zeta=0.1 * line.particle_ref.beta0[0])
        line.track(particle)
        ends = [particle.x[0], particle.y[0], particle.ptau[0]]
        np.testing.assert_allclose(ends, expected, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("start", [NEEDS_MADX, ""], ids=["madx", "plain"])
def test_naming_the_files_own_species_keeps_its_mass(read, start):
    text = f"{start}beam, particle=ion, mass=2.808, charge=2, pc=9;{CAVITY}"
    assert read(text, particle="helion").particle_ref.mass0 == pytest.approx(2.808e9, rel=1e-12)
