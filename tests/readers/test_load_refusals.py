"""Other codes' files, units, names, and the limits on size and time."""

import subprocess

import pytest
from test_load_madx import BEAM, BOTH_READERS, line_with

from xspintune import SpinError, load

RING = line_with("x: marker;")
FILES = {
    "MAD8": "Q: QUADRUPOLE, L=1, &\n K1=0.2\nD: DRIFT, L=1\nR: LINE=(Q, D)\n",
    "elegant": "% 0.2 sto k\nQ: KQUAD, L=1, K1=0.2\nD: EDRIFT, L=1\nR: LINE=(Q, D)\n",
    "SAD": "MOMENTUM = 3 GEV;\nDRIFT D = (L=1);\nQUAD Q = (L=1 K1=0.2);\nLINE R = (Q D);\n",
    "Zgoubi": "A ring\n'OBJET'\n1000.\n2\n1 1\n'DRIFT'\n100.\n'END'\n",
}


def written(folder, text, name="ring.txt"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("code", FILES)
def test_other_codes_are_named_with_a_way_to_convert(tmp_path, code):
    path = written(tmp_path, FILES[code])
    caller = written(tmp_path, f'{BEAM} call, file="ring.txt";', "job.madx")
    for each in (path, caller):
        with pytest.raises(SpinError, match=rf"ring.txt looks like an? {code} file.*(onvert|Save)"):
            load(each)


def test_madx_cannot_call_a_bmad_file(tmp_path):
    written(tmp_path, "parameter[p0c] = 3e9\nq: quadrupole, l=1, k1=0.2\nr: line=(q)\nuse, r\n")
    with pytest.raises(SpinError, match=r"ring.txt looks like a Bmad file.*by itself"):
        load(written(tmp_path, f'{BEAM} call, file="ring.txt";', "job.madx"))


@BOTH_READERS
def test_huge_line_is_refused_before_it_is_expanded(tmp_path, start):
    text = start + line_with("a: line=(1000*(d, 2*qf)); x: line=(1000*a);", "-1000*x")
    with pytest.raises(SpinError, match=r"ring has 3,000,000,005 elements.*max_elements="):
        load(written(tmp_path, text))


@BOTH_READERS
def test_limit_on_elements_can_be_changed(tmp_path, start):
    path = written(tmp_path, start + RING)
    for limit in (6, None):
        line = load(path, max_elements=limit)
    line.to_json(tmp_path / "ring.json")
    for each in (path, tmp_path / "ring.json"):
        with pytest.raises(SpinError, match="has 6 elements"):
            load(each, max_elements=5)


def test_endless_script_is_stopped_and_leaves_no_process(tmp_path, monkeypatch):
    started = []

    class Recorded(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

    monkeypatch.setattr(subprocess, "Popen", Recorded)
    with pytest.raises(SpinError, match=r"after 1.5 s.*line 1 \(`while.*timeout="):
        load(written(tmp_path, "n = 0; while (n < 1) { m = m + 1; }" + RING), timeout=1.5)
    assert started
    assert all(process.returncode is not None for process in started)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"p0c": 25}, "looks like GeV.*p0c=25e9"),
        ({"p0c": 50_000}, "looks like GeV"),
        ({"energy0": 45.6, "particle": "electron"}, "looks like GeV"),
        ({"kinetic_energy0": 0.2}, "looks like GeV"),
        ({"timeout": 0}, "not a positive number"),
        ({"max_elements": "many"}, "not a positive number"),
    ],
)
def test_bad_numbers(tmp_path, options, cause):
    with pytest.raises(SpinError, match=cause):
        load(written(tmp_path, RING), **options)


def test_slow_beam_is_not_taken_for_gev(tmp_path):
    line = load(written(tmp_path, RING), kinetic_energy0=20e3)
    assert line.particle_ref.kinetic_energy0[0] == pytest.approx(20e3)


def test_file_with_its_energy_in_ev(tmp_path):
    with pytest.raises(SpinError, match=r"MAD-X takes GeV. Write pc=3.3 "):
        load(written(tmp_path, RING.replace("pc=3.3", "pc=3.3e9")))


@BOTH_READERS
def test_sequence_names_as_the_file_spells_them(tmp_path, start):
    path = written(tmp_path, start + RING.replace("ring", "Main_Ring"))
    assert load(path, sequence="Main_Ring").get_length() == pytest.approx(2.6)
    with pytest.raises(SpinError, match="Did you mean 'Main_Ring'"):
        load(path, sequence="MAINRING")
