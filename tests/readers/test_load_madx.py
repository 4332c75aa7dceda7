"""Both MAD-X readers, against MAD-X's own twiss where it has an answer."""

import math
import sys
from functools import cache

import numpy as np
import pytest
import xtrack as xt
from madx_process import fresh_madx
from scipy.constants import speed_of_light

from xspintune import SpinError, SpinWarning
from xspintune.readers import load
from xspintune.readers.madx.keywords import ATTRIBUTES

BEAM = "beam, particle=proton, pc=3.3;\n"
PARTS = """kf = 0.82; d: drift, l=0.6; mb: sbend, l=2.5, angle=twopi/24;
qf: quadrupole, l=0.4, k1:=kf; qd: quadrupole, l=0.4, k1=-0.74;
"""
NEEDS_MADX = "if (1 == 1) { one = 1; }\n"
LEP_RF = {"vrfc": 2.5, "vrfc632.1": 9.0, "lrfc": 0.5}  # the optics file leaves the cavities off
START = {"betx": 3, "bety": 4, "x": 1e-4, "py": 1e-5}
SELECT = "select, flag=error, range=x;"
BOTH_READERS = pytest.mark.parametrize("start", ["", NEEDS_MADX], ids=["plain", "madx"])


def line_with(definitions, members="x", after=""):
    ring = f"ring: line=(qf, d, {members}, d, qd, d); use, period=ring;"
    return f"{BEAM}{PARTS}{definitions}\n{ring}\n{after}"


def sequence_with(members, head="", before="", after=""):
    ring = f"ring: sequence, l=9{head};\n{members}\nendsequence;"
    return f"{BEAM}{PARTS}{before}\n{ring}\n{after}use, sequence=ring;"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "ring.madx").write_text(text)
        return load(tmp_path / "ring.madx", **options)

    return read


@pytest.fixture
def without_cpymad(monkeypatch):
    return lambda: monkeypatch.setitem(sys.modules, "cpymad.madx", None)


@cache
def end_in_madx(text):
    with fresh_madx() as madx:
        madx.input(text)
        table = madx.twiss(sequence="ring", **START)
        return {name: table[name][-1] for name in ("s", "mux", "muy", "x", "px", "y", "py")}


def assert_as_in_madx(line, text):
    twiss = line.twiss(**START)
    for name, value in end_in_madx(text).items():
        # The two codes differ in second order of the orbit.
        assert twiss[name][-1] == pytest.approx(value, abs=2e-5 if "mu" in name else 2e-7), name


PLAIN = {
    "bends": line_with(
        "x: rbend, l=1, angle=.2, e1=.03, k1=.02, fint=.5, hgap=.03, tilt=.1;"
        "p: sbend, l=1, angle=.2, fint=.5, fintx=.1, hgap=.05; y: p, fint=.7, k0=.2001;"
        "z: sbend, l=1, angle=.1, k0:=undefined;",
        "x, y, z",
    ),
    "fringes": line_with(
        "p: sbend, l=1, angle=.2, e1=.1, e2=.05, kill_ent_fringe=true; x: p;"
        "r: rbend, l=1, angle=.2, kill_exi_fringe; y: r, e1=.1; z: r, kill_exi_fringe=false;",
        "x, y, z",
    ),
    "thin": line_with(
        "x: multipole, knl={.05, .02}, ksl={0, .01}, lrad=.5; y: multipole, ksl={.02}, lrad=.2;"
        "z: dipedge, h=.2, e1=.1, fint=.5, hgap=.02; w: multipole, knl={.0501}, angle=.05;",
        "x, y, z, w",
    ),
    "kickers": line_with(
        "x: hkicker, l=.3, kick=1e-4, tilt=.2; p: vkicker, kick=1e-4; y: p, kick=0;"
        "z: kicker, hkick=2e-5, vkick=3e-5; w: solenoid, l=1, ks=.1;",
        "x, y, z, p, w",
    ),
    "frames": line_with(
        "x: srotation, angle=.02; y: xrotation, angle=1e-4; z: yrotation, angle=2e-4;"
        "w: translation, dx=1e-4, dy=2e-4;",
        "x, y, z, w",
    ),
    "reflection": line_with(
        "a: sbend, l=1, angle=.1, e1=.2; b: line=(a, qf, d);", "-(qd, 2*b, -(d, d, a)), -b"
    ),
    "expressions": line_with(
        "a = .3; energy = a; x: quadrupole, l=1.d-1, k1:=-a^2; y: x; x, l=.2;"
        "z: multipole, knl={0, .1*a}, ksl:={0, .01*energy}; a = .5;",
        "x, y, z",
    ),
    "sequence": sequence_with(
        "qf, at=1; r: rbend, l=2, angle=.5, at=3; q: qd, at=3, from=r, k1=-.7;", ", refer=entry"
    ),
}
WITH_MADX = {
    "control": line_with(
        "x: marker; if (kf > 1) {kf = .8;} else {kf = .7;} m(a): macro = {kf = kf + a;};"
        "n = 0; while (n < 3) {exec, m(0.01); n = n + 1;}"
    ),
    "arrows and rbarc": line_with(
        "option, -rbarc; x: rbend, l=2*qf->l, angle=.3, k1:=qf->k1/beam->pc;"
    ),
    "misalignments": line_with(
        "x: quadrupole, l=.5, k1=.2, tilt=.1; y: sbend, l=1, angle=.2; z: multipole, knl={.1};",
        "x, y, z",
        f"{SELECT} select, flag=error, range=y;"
        "ealign, dx=1e-4, dy=2e-4, ds=3e-4, dphi=1e-4, dtheta=-2e-4, dpsi=3e-4;"
        "select, flag=error, clear; select, flag=error, range=z; ealign, dpsi=1e-4;",
    ),
    "field errors": line_with(
        "x: quadrupole, l=.5, k1=.1; y: kicker;",
        "x, y, d, x",
        "select, flag=error, range=x[2]; efcomp, dkn={0, .01}, dks={0, .002};"
        "select, flag=error, clear; select, flag=error, range=y; efcomp, dkn={1e-4}, dks={2e-4};",
    ),
    "edit": sequence_with(
        "qf, at=1; mb, at=3; qd, at=6;",
        after="seqedit, sequence=ring; remove, element=mb; move, element=qd, by=-.5; endedit;",
    ),
    "makethin": sequence_with("qf, at=1; b: mb, e1=.1, at=3; qd, at=6;")
    + "select, flag=makethin, slice=3; makethin, sequence=ring; use, sequence=ring;",
    "namesakes": sequence_with(
        "c, at=2; c, at=6;", before="c: sequence, l=2; qf, at=0.5; qd, at=1.5; endsequence;"
    )
    + "select, flag=makethin, slice=2; makethin, sequence=ring; use, sequence=ring;",
    "errors in a repeated subsequence": sequence_with(
        "c, at=2; c, at=6;", before="c: sequence, l=2; qf, at=0.5; qd, at=1.5; endsequence;"
    )
    + "select, flag=error, class=quadrupole; ealign, dx:=1e-4*gauss();",
    "matrix": line_with("x: matrix, l=.1, rm12=.1, rm21=.01, rm22=1.001, kick2=1e-5;"),
}


@pytest.mark.parametrize("case", PLAIN)
def test_plain_files_need_no_madx_and_both_readers_agree(read, without_cpymad, case):
    through_madx = read(NEEDS_MADX + PLAIN[case])
    assert_as_in_madx(through_madx, PLAIN[case])
    without_cpymad()
    plain = read(PLAIN[case])
    assert list(plain.element_names) == list(through_madx.element_names)
    options = {"betx": 1, "bety": 1, "x": 1e-3, "y": 1e-3}
    np.testing.assert_allclose(
        plain.twiss(**options).W_matrix, through_madx.twiss(**options).W_matrix, atol=1e-8
    )


@pytest.mark.parametrize("case", WITH_MADX)
def test_other_statements_take_effect_or_ask_for_cpymad(read, without_cpymad, case):
    assert_as_in_madx(read(WITH_MADX[case]), WITH_MADX[case])
    without_cpymad()
    with pytest.raises(SpinError, match=r"ring.madx, line \d.*pip install cpymad"):
        read(WITH_MADX[case])


def test_plain_reader_takes_only_attributes_that_madx_has():
    with fresh_madx() as madx:
        for kind, names in ATTRIBUTES.items():
            assert names <= set(madx.base_types[kind].cmdpar), kind


def test_edit_after_use_takes_effect(read):
    text = sequence_with("qf, at=1; mb, at=3;") + "seqedit, sequence=ring; remove, element=mb;"
    assert "mb" not in read(text + "endedit;").element_names


@BOTH_READERS
def test_deferred_expressions_are_knobs(read, start):
    definitions = "k := 2*kf; x: multipole, knl:={0, -k^2}; y: hkicker, kick:=c; z: qd, k1=kf;"
    line = read(start + line_with(definitions, "x, y, z"))
    line["kf"], line["c"] = 1.5, 1e-3
    assert (line["x"].knl[1], line["y"].knl[0], line["z"].k1) == (-9, -1e-3, 0.82)


def test_arrow_follows_the_knob_behind_it(read):
    line = read(line_with("x: quadrupole, l=1, k1:=-qf->k1/2;"))
    line["kf"] = 3
    assert line["x"].k1 == -1.5


@BOTH_READERS
def test_cavity_and_aperture(read, start):
    text = line_with("x: rfcavity, volt=2, lag=.5, harmon=7, apertype=ellipse, aperture={.1, .2};")
    line = read(start + text.replace("proton", "ion, mass=2.80839, charge=2"))
    assert (line["x"].voltage, line["x"].phase, line["x"].harmonic) == (1e6, np.pi, 7)
    assert line.particle_ref.anomalous_magnetic_moment[0] == pytest.approx(-4.18415, abs=1e-5)
    limit = line.get(line.element_names[line.element_names.index("x") - 1])
    assert isinstance(limit, xt.LimitEllipse)
    assert (limit.a, limit.b) == pytest.approx((0.1, 0.2))


@BOTH_READERS
def test_beams_and_sequences(read, start):
    text = f"{start}{PARTS} a: line=(qf, d); b: line=(qd, d); beam, particle=deuteron, gamma=7;"
    text += "beam, sequence=b, particle=electron; beam, sequence=b, energy=2;"
    with pytest.raises(SpinError, match=r"ambiguous.*'a', 'b'"):
        read(text)
    first, second = (
        read(text + "use, period=a;").particle_ref,
        read(text, sequence="B").particle_ref,
    )
    assert (first.mass0, first.gamma0[0]) == pytest.approx((1875.613e6, 7), rel=1e-6)
    assert (second.q0, second.energy0[0]) == pytest.approx((-1, 2e9))


@BOTH_READERS
@pytest.mark.parametrize(
    ("beam", "remedy"), [("beam, particle=proton;", "Give p0c="), ("beam, pc=3;", "Give particle=")]
)
def test_madx_default_beam_is_never_taken(read, start, beam, remedy):
    with pytest.raises(SpinError, match=remedy):
        read(start + line_with("x: marker;").replace(BEAM, beam))


@BOTH_READERS
def test_calls_and_outputs(tmp_path, start):
    (tmp_path / "FieldData").mkdir()
    (tmp_path / "FieldData/ring.seq").write_text(line_with("x: marker;") + "return; isn't read")
    (tmp_path / "optics.str").write_text("kf = 0.5;")
    (tmp_path / "job.madx").write_text(
        f"""{start} call, file="FieldData/ring.seq"; title, "a; b";
        twiss, betx=1, bety=1, file="{tmp_path}/out.tfs"; plot, haxis=s, vaxis=betx;
        stop; qd, k1=0;"""
    )
    before = set(tmp_path.rglob("*"))
    line = load([tmp_path / "job.madx", tmp_path / "optics.str"])
    assert (line["qf"].k1, line["qd"].k1) == (0.5, -0.74)
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (line_with("x: elseparator, l=1, ey=.1;"), r"elseparator ey \(x\)"),
        (line_with("x: quadrupole, l=1, k1=.1, ktap=.1;"), "quadrupole ktap"),
        (
            line_with("x: quadrupole, l=1, k1:=kf*ranf();"),
            "random number sets the attribute k1 of x",
        ),
        (line_with("x: qf;", after=f"{SELECT} ealign, dx=1e-3; use, period=ring;"), "wiped"),
        (line_with('x: marker; system, "echo";'), "was not run"),
        (line_with("x: marker;", after="if (kf > 0) {stop;}"), "stopped early"),
        (line_with("x: marker;").replace("proton", "proton, charge=-1"), "particle=ion"),
        (line_with("x: qf, k1=qff->k1;"), "qff is not defined"),
        (line_with("x: qf, k1=1/nothing;"), "division by zero"),
        (sequence_with("qf, at=1, k1=.7;"), "MAD-X warned"),
    ],
    ids=lambda value: value[:24] if len(value) < 40 else "",
)
def test_what_is_left_out_is_warned_of(read, text, note):
    with pytest.warns(SpinWarning, match=note):
        read(text)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("y: drift, l=1\nz: drift, l=2;", "line 4.*semicolon"),
        ('title, "ring"\nkf = 2;', "line 4.*semicolon"),
        ("y: quadrupole, k11=1;", "line 4.*k11"),
        ("y: quadrupol, l=1;", "line 4.*quadrupol"),
        ("y: drift, l=2*-1;", "line 4.*parentheses"),
        ("y: multipole, knl={0, 1;", "line 4.*do not match"),
        ("y: line=(qf, y); z: line=(y); if (1 > 0) {a = 1;}", "contains itself"),
        ("/* open", "line 4.*never closed"),
        ('call, file="none.str";', "none.str.*does not exist"),
        ('if (kf > 0) {call, file="none.str";}', "none.str.*does not exist"),
        ('call, file="ring.madx";', "circular"),
    ],
)
def test_mistakes_are_named(read, mistake, cause):
    with pytest.raises(SpinError, match=cause):
        read(line_with(f"x: marker; {mistake}"))


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("kf = 0.5\nb = 2;", "line 4.*semicolon"),
        ("kf = (0.5 + 0.2;", "line 4.*do not match"),
        ("kf = 0.5 + ;", "line 4.*value is missing"),
        ("x: multipole, knl={0, , 1};", "line 4.*value is missing"),
        ("qff, k1=1;", "line 4.*qff"),
        ("kf = 0.5e;", "line 4.*`0.5e`"),
        ("kf = -0.1*-2;", "line 4.*parentheses"),
        ("kf = 0.7**2;", r"line 4.*power as \^"),
        ("# qf: quadrupole, l=0.3, k1=1.0;", "line 4.*skipped up to its semicolon"),
        ("# a remark\nkf = 0.5;", "line 4.*skipped up to its semicolon"),
        ("x: multipole, l=1, knl={0, 0.1};", r"multipole l \(x\)|non-zero length"),
    ],
)
def test_what_madx_reads_past_loads_as_there_with_a_warning(read, mistake, cause):
    text = sequence_with("qf, at=1; x, at=3; qd, at=6;", before=f"x: marker; {mistake}")
    is_read_directly = mistake.startswith(("#", "x: multipole, l="))  # the others go to MAD-X
    for start in ("", NEEDS_MADX.strip()) if is_read_directly else ("",):
        with pytest.warns(SpinWarning, match=cause):
            line = read(start + text)
        assert_as_in_madx(line, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (line_with("", "nowhere"), "nowhere"),
        (sequence_with("qf, at=1; qd, at=1.2;"), "negative drift"),
        (line_with("x: qf, k1=sqrt(-1);"), "k1 of x is nan"),
        (line_with("x: solenoid, ks=.1, ksi=.1;"), "solenoid x is thin"),
        (line_with("x: rfmultipole, knl={0, .1};"), "cannot be converted"),
        (line_with("x: marker;").replace("pc=3.3", "pc=3.3, bv=-1"), "bv=-1"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_lattices_that_cannot_be_built(read, text, cause):
    with pytest.raises(SpinError, match=cause):
        read(text, particle="proton", p0c=3e9)


@pytest.mark.parametrize(
    ("files", "sequence", "particle", "p0c", "settings"),
    [
        (["hera_p.madx"], "hera_p", "proton", 805, {}),
        (["lep98_cv20.madx", "n6060pol70v5.str"], "lep", "positron", 45.6, LEP_RF),
    ],
    ids=["hera_p", "lep"],
)
def test_tunes_chromaticities_and_cavities(shared, files, sequence, particle, p0c, settings):
    paths = [shared / "lattices" / name for name in files]
    line = load(paths, sequence=sequence, particle=particle, p0c=p0c * 1e9)
    line.vars.update(settings)
    with fresh_madx() as madx:
        for path in paths:
            madx.call(str(path))
        madx.input(f"beam, particle={particle}, pc={p0c}; use, sequence={sequence};")
        summary = dict(madx.twiss().summary)
        madx.globals.update(settings)
        table = madx.twiss(betx=10, bety=10, rmatrix=True)
        focusing = table.re65[-1]
        is_cavity = table.keyword == "rfcavity"
        cavities = np.array([table[name][is_cavity] for name in ("volt", "lag", "freq")]).T
    twiss = line.twiss4d()
    beta0 = line.particle_ref.beta0[0]
    assert (twiss.qx, twiss.qy) == pytest.approx((summary["q1"], summary["q2"]), abs=2e-7)
    chromaticities = (summary["dq1"] * beta0, summary["dq2"] * beta0)
    assert (twiss.dqx, twiss.dqy) == pytest.approx(chromaticities, rel=2e-5, abs=1e-4)

    revolution = beta0 * speed_of_light / line.get_length()
    ours = [
        (
            each.voltage / 1e6,
            each.phase / math.tau,
            (each.frequency + each.harmonic * revolution) / 1e6,
        )
        for each in map(line.get, line.element_names)
        if isinstance(each, xt.Cavity)
    ]
    np.testing.assert_allclose(ours, cavities, rtol=1e-9)
    pair = line.build_particles(zeta=[1e-6 * beta0, -1e-6 * beta0])
    line.track(pair)
    assert focusing != 0
    assert (pair.ptau[0] - pair.ptau[1]) / 2e-6 == pytest.approx(focusing, rel=1e-4)
