"""What ramps refuse or flag, and their checkpoints, executors, files and command."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from accelerated_tracking import booster
from rings import DATA, small_ring, state_of

import xspintune as xst
from xspintune.cli import main
from xspintune.studies.ramp.flight import Crew

SHORT = {"g_gamma": (21.6, 22.05), "turns": 200, "n_rows": 9, "with_progress": False}
BEAM = {**SHORT, "nemitt_y": 1e-6, "tol": 0.02}


@pytest.fixture(scope="module")
def ring():
    line = booster(voltage=2e6)
    line.twiss()
    return line


@pytest.fixture(scope="module")
def serial(ring):
    return xst.ramp(ring, **BEAM)


def assert_same(table, other):
    assert table.n_particles == other.n_particles
    for name in ("s_dot_n", "p_lim", "error", "loss"):
        np.testing.assert_allclose(table[name], other[name], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"jzeta": 1e-4, "g_gamma": (6, 3)}, "crosses transition, near gamma = 2.296"),
        ({"sigma_z": 0.1, "g_gamma": (3, 6)}, "crosses transition.*RF phase"),
        ({"sigma_z": 0.1, "g_gamma": (3, 4)}, "below transition at gamma = 2.296.*RF phase"),
        ({"jzeta": 1e-4, "g_gamma": (3, 4)}, "below transition at gamma = 2.296.*RF phase"),
        ({"variables": {"kqf": (0.39, 0.37)}}, r"stop band 2\*Qx = 1"),
        ({"variables": {"kqd": (-0.38, -0.34)}}, "stop band Qy = 0"),
        ({"variables": {"kqd": (-0.38, -0.43), "skew": 0.005}}, r"stop band Qx \+ Qy = 1"),
        ({"jzeta": 1e-4, "turns": 20, "moving_bucket": True}, "cannot supply the 1.18e.07 eV"),
        ({"jzeta": 1e-4, "method": "4d"}, "need synchrotron motion"),
        ({"jzeta": 1e-4, "variables": {"voltage": 0}}, "no RF that focuses"),
        ({"seconds": 1}, "either in turns or in seconds"),
        ({"turns": -5}, "above zero"),
        ({"turns": 10.5}, "whole number"),
        ({"turns": None, "seconds": 1e-9}, "at least one turn"),
        ({"turns": [0, 10, 5]}, "rise from each row"),
        ({"turns": [0, 10], "g_gamma": [21, 22, 23]}, "turns has the shape"),
        ({"g_gamma": 21.6}, "nothing changes"),
        ({"g_gamma": None}, "Nothing changes"),
        ({"p0c": (1e10, 2e10)}, "each set the energy"),
        ({"g_gamma": (1, 3)}, "at rest"),
        ({"variables": {"kqx": (0, 1)}}, "kqx"),
        ({"jy": [1e-7, 2e-7]}, "one torus or one beam"),
        ({"jy": 1e-7, "nemitt_y": 1e-6}, "each set the same mode"),
        ({"n_particles": 0}, "n_particles"),
        ({"n_particles": 10**12}, "n_particles.*out of range"),
        ({"solver": "dense"}, "no option 'solver'"),
        ({"max_effort": 50}, "Raise max_effort"),
    ],
)
def test_what_cannot_be_ramped_is_refused_by_name(ring, given, cause):
    before = state_of(ring)
    with pytest.raises(xst.SpinError, match=cause):
        xst.ramp(ring, **SHORT | given)
    assert state_of(ring) == before


def test_transition_is_crossed_without_synchrotron_motion(ring):
    assert xst.ramp(ring, jy=1e-9, **SHORT | {"g_gamma": (4.05, 4.15)}).transmission > 0.999


def test_cavities_that_are_too_weak_give_a_warning(ring):
    with pytest.warns(xst.SpinWarning, match="bucket at rest"):
        table = xst.ramp(ring, jzeta=1e-5, **SHORT | {"turns": 20})
    assert table.transmission == pytest.approx(1)


def test_particles_outside_the_bucket_count_as_error(ring):
    with pytest.warns(xst.ConvergenceWarning, match="leave the RF bucket"):
        table = xst.ramp(ring, sigma_z=0.5, n_particles=128, **SHORT | {"turns": 1000, "n_rows": 2})
    assert not table.converged
    assert 0.05 < table.lost[-1] < table.transmission_error / 2


def test_too_few_particles_are_flagged(ring, serial):
    with pytest.warns(xst.ConvergenceWarning, match="Raise max_particles"):
        table = xst.ramp(ring, **BEAM, max_particles=32)
    assert (table.converged, table.n_particles) == (False, 32)
    assert abs(table.transmission - serial.transmission) < table.transmission_error


def test_an_interrupted_ramp_goes_on_to_the_same_table(ring, serial, tmp_path, monkeypatch):
    path, fly, calls = tmp_path / "ramp.checkpoint", Crew.fly, []

    def counted(*arguments):
        calls.append(arguments[1].first)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fly(*arguments)

    monkeypatch.setattr(Crew, "fly", counted)
    with pytest.raises(KeyboardInterrupt):
        xst.ramp(ring, **BEAM, checkpoint=path)
    assert_same(xst.ramp(booster(voltage=2e6), **BEAM, checkpoint=path), serial)
    assert calls[3] == calls[2] > 0

    written = path.read_bytes()
    with pytest.raises(xst.SpinError, match="another ramp"):
        xst.ramp(ring, **BEAM | {"turns": 201}, checkpoint=path)
    with pytest.raises(xst.SpinError, match=r"line has changed.*its variables"):
        xst.ramp(booster(voltage=2e6, kick=1e-9), **BEAM, checkpoint=path)
    assert path.read_bytes() == written
    path.write_bytes(written[:200])
    with pytest.raises(xst.SpinError, match="not a readable checkpoint"):
        xst.ramp(ring, **BEAM, checkpoint=path)


def test_threads_and_dask_give_the_serial_table(ring, serial):
    from dask.distributed import Client

    with ThreadPoolExecutor(3) as pool:
        assert_same(xst.ramp(ring, **BEAM, executor=pool), serial)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(processes=False, n_workers=2, **local) as client:
        assert_same(xst.ramp(ring, **BEAM, executor=client), serial)


@pytest.mark.parametrize("suffix", ["csv", "json", "tfs"])
def test_a_saved_table_keeps_its_results_and_can_be_plotted(serial, tmp_path, suffix):
    getattr(serial, f"to_{suffix}")(path := tmp_path / f"ramp.{suffix}")
    loaded = xt.load(path)
    assert loaded.transmission == pytest.approx(serial.transmission)
    ax = xst.plot.ramp(loaded)
    assert [text.get_text() for text in ax.texts][:1] == ["nu = 1 - Qy"]
    np.testing.assert_allclose(ax.lines[2].get_ydata(), serial.s_dot_n)
    plt.close(ax.figure)


def test_the_command_ramps_a_madx_file_and_shows_its_progress(tmp_path, capsys):
    table = tmp_path / "ramp.json"
    options = "--jy 1e-6 --p0c 23.1e9,23.3e9,23.5e9 --turns 0,100,400 --n-rows 5"
    assert main(["ramp", str(DATA / "fodo.madx"), *options.split(), f"--output={table}"]) == 0
    given = {"p0c": [23.1e9, 23.3e9, 23.5e9], "turns": [0, 100, 400], "n_rows": 5}
    expected = xst.ramp(small_ring("fodo"), jy=1e-6, **given)
    printed = capsys.readouterr()
    assert xt.load(table).transmission == pytest.approx(expected.transmission, abs=1e-5)
    assert f"The transmission is {expected.transmission:.4f}" in printed.out
    assert "Spin ramp, particles 1 to" in printed.err
    assert main(["ramp", "yokoya", "--g-gamma", "1520:1521:100", "--turns", "10"]) == 2
