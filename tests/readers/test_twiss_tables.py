"""Tables that MAD-X writes, against the files that it made them from."""

import gzip
import re
import warnings

import numpy as np
import pytest
from cpymad.madx import Madx
from random_lattices import CLASSES, RandomRing
from rings import DATA, load_complete

import xspintune as xst

RING = """beam, particle=proton, pc=3.3;
qf: quadrupole, l=0.4, k1=0.82, apertype=ellipse, aperture={0.06, 0.05};
qd: quadrupole, l=0.7, k1=-0.42;
mb: rbend, l=2.5, angle=twopi/24; sf: sextupole, l=0.2, k2=0.3;
rf: rfcavity, volt=0.02, harmon=4; ip: marker;
ring: sequence, l=96;
"""
RING += "".join(
    f"qf, at={s + 0.4}; sf, at={s + 0.8}; mb, at={s + 2.3}; qd, at={s + 4.2}; mb, at={s + 6.2};\n"
    for s in range(0, 96, 8)
)
RING += "rf, at=95.7; ip, at=95.8; endsequence; use, sequence=ring;\n"
SLICED = "select, flag=makethin, slice=2; makethin, sequence=ring; use, sequence=ring;"
USUAL = "name, keyword, s, l, angle, k1l, k2l, volt, lag, freq"
MAGNETS = ("rbend", "quadrupole", "sextupole", "rfcavity")


def selection(columns=USUAL, classes=()):
    rows = [f", class={each}" for each in classes] or [""]
    return "".join(f"select, flag=twiss, column={columns}{each};" for each in rows)


@pytest.fixture
def table(tmp_path):
    def written(text, options=""):
        with Madx(stdout=False) as madx:
            madx.input(f'{text} twiss, {options} file="{tmp_path}/ring.tfs";')
        return tmp_path / "ring.tfs"

    with warnings.catch_warnings():
        warnings.simplefilter("error", xst.SpinWarning)
        yield written


@pytest.fixture
def source(tmp_path):
    def written(text):
        (tmp_path / "ring.madx").write_text(text)
        return tmp_path / "ring.madx"

    return written


def edited(path, old, new):
    path.write_text(re.sub(old, new, path.read_text(), count=1))
    return path


def turn(line):
    """Where some particles and their spins are after a turn."""
    starts = 1e-3 * np.random.default_rng(0).standard_normal((6, 3))
    names = ("x", "px", "y", "py", "zeta", "delta")
    beam = line.build_particles(**dict(zip(names, starts, strict=True)), spin_x=0.6, spin_y=0.8)
    line.track(beam)
    return np.array([getattr(beam, name) for name in (*names, "spin_x", "spin_y", "spin_z")])


@pytest.mark.parametrize("name", ["fodo", "solenoid_snake"])
def test_a_table_gives_the_field_of_its_file(table, name):
    """fodo has its fringe fields switched off, which only its chromaticity tells."""
    path = DATA / f"{name}.madx"
    lines = map(load_complete, (path, table(path.read_text() + "use, sequence=ring;")))
    expected, field = (xst.spin_field(line, jy=2e-6) for line in lines)
    assert field.spin_tune == pytest.approx(expected.spin_tune, abs=2e-8)
    assert 1 - field.p_lim == pytest.approx(1 - expected.p_lim, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "columns", "options"),
    [
        ("", selection(), ""),
        ("", selection(USUAL.replace(" s,", "")), ""),
        ("", selection(classes=MAGNETS), ""),
        ("", selection(classes=MAGNETS), "centre,"),
        ("", "", "centre, chrom, deltap=1e-4,"),
        (SLICED, "", ""),
    ],
    ids=["few_columns", "no_s", "no_drifts", "centre_without_drifts", "centre", "thin"],
)
def test_usual_ways_of_writing_a_table_give_the_same_ring(table, source, change, columns, options):
    line, expected = (
        xst.load(table(RING + change + columns, options)),
        xst.load(source(RING + change)),
    )
    np.testing.assert_allclose(turn(line), turn(expected), atol=3e-8)
    assert line.get_length() == pytest.approx(expected.get_length(), abs=1e-6)


@pytest.mark.parametrize("seed", [2, 7])
def test_random_rings_track_as_their_files(table, source, seed):
    text = RandomRing(seed, {k: own for k, own in CLASSES.items() if k != "translation"}).text
    # A magnet whose strength has a knob is integrated in more steps.
    np.testing.assert_allclose(turn(xst.load(table(text))), turn(xst.load(source(text))), atol=2e-7)


def test_names_apertures_and_the_arguments_of_load(table):
    path = table(RING + selection(f"{USUAL}, apertype, aper_1, aper_2"))
    line = xst.load(path, "RING", "deuteron", p0c=2e9)
    assert (line.element_names.count("qf"), line["qf_aper"].b) == (12, pytest.approx(0.05))
    assert (line["rf"].voltage, line["rf"].harmonic, line.particle_ref.p0c[0]) == (2e4, 4, 2e9)
    for arguments, options, message in [
        ((path, "other"), {}, "no sequence 'other'"),
        ((path,), {"max_elements": 50}, "more than the limit"),
        (([path, DATA / "fodo.madx"],), {}, "Load it alone"),
    ]:
        with pytest.raises(xst.SpinError, match=message):
            xst.load(*arguments, **options)
    with pytest.raises(xst.SpinError, match="Give particle= and p0c="):
        xst.load(table(RING.replace("beam, particle=proton, pc=3.3;", "beam;")))


def test_files_as_people_save_them(table, tmp_path):
    text = (path := table(RING + selection())).read_text()
    expected = turn(xst.load(path))
    untidy = "The ring\n\n" + re.sub(" +", "\t", text.lower().replace('"', "")) + "\n# end\n"
    for data in (gzip.compress(text.encode()), untidy.replace("\n", "\r\n").encode("utf-16")):
        (tmp_path / "optics.dat").write_bytes(data)
        np.testing.assert_array_equal(turn(xst.load(tmp_path / "optics.dat")), expected)
    for broken, message in [
        (text[:-40], r"line \d+ has \d values, and the table has 10 columns"),
        (text.replace("0.328", "0,328"), r"line \d+: K1L is '0,328'"),
        (text + text, "a second table"),
        (text + text.splitlines()[-8], "overlaps the row before"),
        (text[: text.index("$ %")], "has no rows"),
    ]:
        path.write_text(broken)
        with pytest.raises(xst.SpinError, match=message):
            xst.load(path)


def test_few_digits_warn_and_the_ring_still_closes(table):
    with pytest.warns(xst.SpinWarning, match="so few digits"):
        line = xst.load(table(RING.replace("3.3", "30") + 'set, format="12.6f";'))
    assert line.attr["angle"].sum() == pytest.approx(2 * np.pi, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (selection("name, s, betx, bety"), "lacks the columns KEYWORD, L, ANGLE, K1L"),
        (selection("name, keyword, s, l, angle, k1"), "lacks the columns K1L, K2L"),
        ("mb, e1=0.01;" + selection(), "tunes.*lacks the columns .*E1, E2"),
        (selection(USUAL.replace(" s,", ""), MAGNETS), "lacks the column S"),
        ("select, flag=twiss, class=quadrupole;", "not that of its header.*selection"),
    ],
)
def test_what_does_not_define_the_ring_is_refused(table, text, message):
    with pytest.raises(xst.SpinError, match=message):
        xst.load(table(RING + text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("efcomp, dkn={0, 1e-3};", "", "it has the tunes .* and the header has"),
        ("ealign, dy=1e-4;", "", "closed orbit reaches"),
        ("ealign, dpsi=1e-3;", "", "no coupling"),
        (selection("name, keyword, s, l, angle, k1l, k2l"), "", "VOLT, LAG, FREQ.*are off"),
        ("", "betx=5, bety=5,", "cannot be checked"),
    ],
)
def test_what_a_table_leaves_out_is_reported(table, text, options, message):
    path = table(RING + "select, flag=error, range=qf[3];" + text, options)
    with pytest.warns(xst.SpinWarning, match=message):
        xst.load(path)


def test_no_class_or_column_is_dropped_silently(table):
    with pytest.warns(xst.SpinWarning, match=r"classes: matrix \(ip\)"):
        xst.load(table(RING.replace("ip: marker", "ip: matrix")))
    with pytest.warns(xst.SpinWarning, match=r"not applied: marker k2l \(ip\)"):
        xst.load(edited(table(RING + selection()), r'("IP"(?:\s+\S+){5}\s+)0', r"\g<1>0.1"))
    octupole = RING.replace("ip: marker", "ip: multipole, knl={0, 0, 0, 5}")
    with pytest.warns(xst.SpinWarning, match="no strength to ip, and lacks the columns K2SL, K3L"):
        xst.load(table(octupole + selection(f"{USUAL}, k0l")))
