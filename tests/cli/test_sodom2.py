"""Input files of Bmad's sodom2, and the files that its users read afterwards."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import xspintune as xst
from xspintune.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
SPINS = ("spin_x", "spin_y", "spin_z")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "ring.bmad", tmp_path)

    def run(settings, *words):
        items = "\n".join(f"  sodom2%{each}" for each in ["lat_file = 'ring.bmad'", *settings])
        Path("sodom2.init").write_text(f"A title\n&PARAMS ! comment\n{items}\n/\n")
        status = main(list(words) or ["sodom2"])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


def number_after(label, text):
    return float(re.search(rf"{label}\s*=?\s*(\S+)", text)[1])


@pytest.mark.parametrize(("place", "next_one"), [("'D##2'", "qd::0"), ("13", "d::6")])
def test_files_hold_an_invariant_field_in_sodom2s_conventions(run, place, next_one):
    settings = [f"ele_eval = {place}", "J(2) = 1d-8", "n_samples = 3*8", "check_n_pts = 1, 6, 1"]
    status, printed = run([*settings, "add_closed_orbit_to_particle_output = .true."])
    assert status == 0
    assert number_after("n-axis check", printed) == pytest.approx(1, abs=1e-8)
    header, harmonics = Path("n_axis.out").read_text(), np.loadtxt("n_axis.out")
    adst, particles = number_after("ADST", printed), np.loadtxt("sodom2.out")
    assert number_after("ADST", header) == pytest.approx(adst, abs=1e-8)
    assert harmonics[:, 1].tolist() == list(range(-4, 5))  # an even count is raised
    tune = float(re.search(r"Orbital Tunes.*=(.*)", header)[1].split()[1])
    psi = harmonics[:, 3::2] + 1j * harmonics[:, 4::2]
    assert abs(psi[4, 0]) > abs(psi[4, 1])

    def frames(angles):
        up, down = (np.exp(1j * np.outer(angles, harmonics[:, 1])) @ psi).T
        return Rotation.from_quat(np.array([-down.imag, down.real, -up.imag, up.real]).T)

    before, after = (frames(particles[:, 1] + turns * 2 * np.pi * tune) for turns in (0, 1))
    np.testing.assert_allclose(before.apply([0, 0, 1]), particles[:, 9:], atol=1e-7)
    line = xst.load("ring.bmad")
    xst.complete_spin_transport(line)
    given = dict(zip(("x", "px", "y", "py", "zeta", "delta"), particles[:, 3:9].T, strict=True))
    beam = line.build_particles(
        **given, **dict(zip(SPINS, before.apply([0.6, 0, 0.8]).T, strict=True))
    )
    start = line.get_table().rows.indices[next_one][0]
    line.track(beam, ele_start=int(start), num_elements=len(line.element_names))
    spins = after.inv().apply(np.array([getattr(beam, name) for name in SPINS]).T)
    turned = Rotation.from_rotvec([0, 0, 2 * np.pi * adst]).apply([0.6, 0, 0.8])
    np.testing.assert_allclose(spins, np.tile(turned, (9, 1)), atol=1e-6)
    beta = line.twiss()["bety", next_one]
    assert np.mean(particles[:, 5] ** 2) == pytest.approx(beta * 1e-8, rel=1e-5)


def test_beam_file_and_other_ways_to_start(run):
    settings = ["j = 0, 1e-7", "write_as_beam_init = T", "particle_output_file = 'beam.dat'"]
    settings += ["ele_eval = 'snake'", "linear_tracking = F", "print_n_mat = T"]
    status, printed = run(settings, "solve", "sodom2.init", "--output", "row.csv")
    assert (status, "nonlinear torus" in printed, Path("row.csv").exists()) == (0, True, True)
    rows = Path("beam.dat").read_text().split("\n")
    assert (rows[0], rows[3], rows[4].strip(), rows[-2]) == (
        "39",
        "BEGIN_BUNCH",
        "Proton",
        "END_BUNCH",
    )
    assert len(rows) - 10 == int(rows[2]) > 1


@pytest.mark.filterwarnings("default::xspintune.ConvergenceWarning")
def test_too_few_samples_are_not_passed_off_as_a_result(run):
    status, printed = run(["j = 0, 1e-4, 0", "n_samples = 1, 3, 1"], "sodom2.init")
    assert (status, "NOT CONVERGED" in printed) == (1, True)
    assert all("NOT CONVERGED" in Path(name).read_text() for name in ("n_axis.out", "sodom2.out"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ([], "gives no action"),
        (["j = 1e-9", "n_sample = 3"], "line 5: .*Did you mean sodom2%n_samples"),
        (["j = 1e-9, 0, 0, 0"], "too many values"),
        (["j = big"], "Give a number"),
        (["j = 1e-9", "ele_eval = 'qf'"], "has qf 10 times"),
        (["j = 1e-9", "ele_eval = '9999'"], "no element 9999"),
        (["j = 1e-9", "n_axis_output_file = 'ring.bmad'"], "also an input"),
    ],
)
def test_bad_input(run, settings, cause):
    status, printed = run(settings)
    assert status == 2
    assert re.search(cause, printed)
    assert not Path("sodom2.out").exists()
