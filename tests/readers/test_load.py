"""Files, JSON, and the choice of the reference particle."""

import codecs
import gzip
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt

from xspintune import SpinError, SpinWarning
from xspintune.readers import load

DATA = Path(__file__).parents[1] / "data"
FODO = DATA / "fodo.madx"
PROTON_G = 1.79284734463


def moment(line):
    return line.particle_ref.anomalous_magnetic_moment[0]


def contents(line):
    return [(name, line.get(name).to_dict()) for name in line.element_names]


@pytest.fixture
def saved(tmp_path):
    def save(**particle):
        line = xt.Line(elements={"q": xt.Quadrupole(length=1)})
        line.particle_ref = xt.Particles(**particle) if particle else None
        line.to_json(tmp_path / "line.json")
        return tmp_path / "line.json"

    return save


def test_line_is_ready_for_spin_and_nothing_is_printed(capfd):
    line = load(str(FODO))
    assert capfd.readouterr() == ("", "")
    assert line.mode == "normal"
    assert moment(line) * line.particle_ref.gamma0[0] == pytest.approx(45.4, abs=1e-8)
    particle = line.build_particles(spin_x=1)
    line.track(particle)
    assert particle.spin_x[0] == pytest.approx(np.cos(2 * np.pi * 45.4), abs=1e-6)


def test_reference_particle_can_be_edited():
    line = load(FODO)
    line.particle_ref.p0c = 100e9
    assert line.particle_ref.gamma0[0] == pytest.approx(np.hypot(1, 100 / 0.938272089))


@pytest.mark.parametrize("name", ["pole_faces", "solenoid_snake"])
def test_same_elements_as_xtracks_reader(name):
    ours, theirs = load(DATA / f"{name}.madx"), xt.load(DATA / f"{name}.madx")["ring"]
    assert ours.element_names == theirs.element_names
    np.testing.assert_allclose(ours.twiss4d().betx, theirs.twiss4d().betx, rtol=1e-7)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n").upper().encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
    ids=["bom", "utf-16", "utf-16 unmarked", "latin-1", "crlf upper", "cr", "gzip"],
)
def test_encodings_give_the_same_line(tmp_path, encode):
    path = tmp_path / "größe.SEQ"
    path.write_bytes(encode("! Größe; it's 20 °C\n" + FODO.read_text()))
    np.testing.assert_equal(contents(load(path)), contents(load(FODO)))


def test_arguments_override_only_what_they_name(saved):
    path = saved(mass0=xt.PROTON_MASS_EV, p0c=7e9, anomalous_magnetic_moment=1.5)
    assert moment(load(path)) == moment(load(path, particle="proton")) == 1.5
    assert moment(load(path, anomalous_magnetic_moment=0)) == 0

    faster = load(path, gamma0=20)
    assert (moment(faster), faster.particle_ref.gamma0[0]) == pytest.approx((1.5, 20))

    other = load(path, particle="deuteron")
    assert other.particle_ref.p0c[0] == 7e9
    assert moment(other) == pytest.approx(-0.14299, abs=1e-5)


def test_zero_moment_is_filled_in_or_refused(saved):
    assert moment(load(saved(mass0=938e6, q0=-1, p0c=7e9))) == pytest.approx(PROTON_G)
    lead = saved(mass0=193.7e9, q0=82, p0c=1e12)
    with pytest.raises(SpinError, match="anomalous_magnetic_moment="):
        load(lead)
    assert moment(load(lead, anomalous_magnetic_moment=0.3)) == 0.3


def test_line_saved_without_a_particle(saved):
    assert load(saved()).particle_ref is None
    with pytest.raises(SpinError, match="p0c="):
        load(saved(), particle="proton")
    assert moment(load(saved(), particle="proton", p0c=2e9)) == pytest.approx(PROTON_G)


def test_particles_object_is_taken_and_left_alone():
    given = xt.Particles("electron", p0c=3e9, anomalous_magnetic_moment=0)
    line = load(FODO, particle=given)
    assert (line.particle_ref.q0, line.particle_ref.p0c[0]) == (-1, 3e9)
    assert moment(line) == pytest.approx(0.00115965218)
    assert given.anomalous_magnetic_moment[0] == 0
    with pytest.warns(SpinWarning, match="xtrack's default"):
        load(FODO, particle=xt.Particles("proton"))


def test_json_keeps_knobs_settings_and_metadata(tmp_path):
    line = load(FODO)
    line["k"] = 0.1
    line["qf"].k1 = "k"
    line.metadata["author"] = "me"
    line.twiss_default["method"] = "4d"
    line.to_json(tmp_path / "ring.json.gz")
    again = load(tmp_path / "ring.json.gz")
    np.testing.assert_equal(contents(again), contents(line))
    assert (again.metadata, again.twiss_default) == ({"author": "me"}, {"method": "4d"})
    again["k"] = 0.2
    assert again["qf"].k1 == 0.2


def test_environment(tmp_path):
    env = xt.Environment()
    env["momentum"] = 5e9
    env.new_particle("beam", "proton", p0c="momentum")
    env.particle_ref = "beam"
    env.new("q", "Quadrupole", length=1)
    env.new_line(name="one", components=["q"])
    env.new_line(name="two", components=["q", "q"], compose=True)
    env.to_json(tmp_path / "env.json")
    with pytest.raises(SpinError, match=r"ambiguous.*'one', 'two'"):
        load(tmp_path / "env.json")
    line = load(tmp_path / "env.json", sequence="two")
    line["momentum"] = 6e9
    assert (line.mode, line.get_length(), line.particle_ref.p0c[0]) == ("normal", 2, 6e9)
    assert moment(line) == pytest.approx(PROTON_G)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"elements": {', "not valid JSON"),
        ('{"tune": 0.3}', "no xtrack Line"),
        ('{"elements": {"a": {"__class__": "Warp"}}, "element_names": ["a"]}', "Warp"),
    ],
)
def test_bad_json(tmp_path, text, cause):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(SpinError, match=cause):
        load(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("paths", "options", "cause"),
    [
        (DATA / "none.madx", {}, "does not exist"),
        (DATA, {}, "Cannot read"),
        ([], {}, "names no files"),
        (FODO, {"sequence": "rign"}, "no sequence 'rign'"),
        (FODO, {"p0c": 1e9, "gamma0": 3}, "only one"),
        (FODO, {"p0c": -1}, "not above"),
        (FODO, {"particle": "quark"}, "Unknown particle"),
        (FODO, {"anomalous_magnetic_moment": np.inf}, "finite"),
    ],
)
def test_bad_arguments(paths, options, cause):
    with pytest.raises(SpinError, match=cause):
        load(paths, **options)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # xtrack's, on the file's older classes
def test_lep_json(shared):
    line = load(shared / "lattices/lep_solenoids.json")
    assert moment(line) * line.particle_ref.gamma0[0] == pytest.approx(103.45, abs=1e-9)
