"""Scans: their tables, checkpoints and executors."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from rings import DATA, folded, sextupole_ring, state_of

import xspintune as xst
from xspintune.studies.scan.work import Worker

JY = np.linspace(0, 2e-8, 41)


@pytest.fixture(scope="module")
def ring():
    return xst.yokoya_ring()


@pytest.fixture(scope="module")
def table(ring):
    return xst.scan(ring, jy=JY)


def assert_same(one, other):
    assert one.cols.names == other.cols.names
    for name in one.cols.names:
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)


def test_rows_equal_single_fields(ring, table):
    assert isinstance(table, xt.Table)
    assert table.converged.all()
    for row in (0, 13, 14, 40):
        field = xst.spin_field(ring, jy=JY[row])
        assert table.spin_tune[row] == pytest.approx(field.spin_tune, abs=1e-8)
        assert table.p_lim[row] == pytest.approx(field.p_lim, abs=1e-7)


def test_the_jump_is_named_and_the_continuous_branch_has_none(table):
    assert {row: text for row, text in enumerate(table.jump) if text} == {14: "nu = 0 + Qy"}
    assert np.abs(np.diff(table.spin_tune)).max() > 0.07
    assert np.abs(np.diff(table.spin_tune_continuous, 2)).max() < 1e-3
    np.testing.assert_array_equal(table.spin_tune_continuous[:14], table.spin_tune[:14])
    assert folded(table.spin_tune_continuous[30] + table.spin_tune[30] - 2 * table.qy[30]) < 1e-12


def test_actions_and_energies_broadcast_to_a_grid(ring):
    before, g_gamma = state_of(ring), np.array([[1520.55], [1520.75]])
    table = xst.scan(ring, jy=[0, 1e-9, 2e-9], g_gamma=g_gamma)
    assert table.grid_shape == [2, 3]
    np.testing.assert_allclose(table.spin_tune[::3], [0.55, 0.75], atol=1e-9)
    single = xst.spin_field(xst.yokoya_ring(g_gamma=1520.75), jy=2e-9)
    assert table.spin_tune[-1] == pytest.approx(single.spin_tune, abs=1e-8)
    assert state_of(ring) == before


def test_the_energy_can_be_given_in_three_ways(ring):
    particle = xst.yokoya_ring(g_gamma=1519.3).particle_ref
    for energy in ({"p0c": particle.p0c}, {"energy0": particle.energy0}, {"g_gamma": 1519.3}):
        assert xst.scan(ring, **energy).spin_tune[0] == pytest.approx(0.3, abs=1e-9)


def test_momentum_offsets_equal_single_fields():
    line = sextupole_ring()
    table = xst.scan(line, jy=1e-6, delta0=[-1e-3, 2e-3])
    single = xst.spin_field(line, jy=1e-6, delta0=2e-3)
    assert (table.spin_tune[1], table.qy[1]) == (
        pytest.approx((single.spin_tune, single.orbit_tunes[1]), abs=1e-9)
    )


def test_a_variable_is_scanned_failures_are_flagged_and_its_expression_comes_back():
    line = sextupole_ring()
    line["base"] = 0.345
    line["kqf"] = "base"
    line.build_tracker()
    before = state_of(line)
    with pytest.warns(xst.ConvergenceWarning, match="1 of 3"):
        table = xst.scan(line, jy=1e-6, variables={"kqf": [0.344, 0.9, 0.346]})
    assert table.converged.tolist() == [True, False, True]
    assert "unstable" in table.reason[1]
    assert np.isnan(table.spin_tune[1])
    assert state_of(line) == before
    line["base"] = 0.346
    assert table.qx[2] == pytest.approx(line.twiss().qx % 1, abs=1e-4)


def test_points_past_the_aperture_are_flagged_rows():
    with pytest.warns(xst.ConvergenceWarning):
        table = xst.scan(sextupole_ring(), jx=[1e-6, 1e-5, 5e-3], maps="fitted")
    assert table.converged.tolist() == [True, True, False]
    assert "dynamic aperture" in table.reason[2]


def test_an_interrupt_restores_the_line(ring, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    before = state_of(ring)
    monkeypatch.setattr(Worker, "_solve_point", interrupt)
    with pytest.raises(KeyboardInterrupt):
        xst.scan(ring, g_gamma=[1500.3, 1500.4], variables={"kqf": 0.0354})
    assert state_of(ring) == before


@pytest.mark.parametrize("kind", ["csv", "json", "tfs"])
def test_the_table_saves_and_loads(table, tmp_path, kind):
    getattr(table, f"to_{kind}")(tmp_path / f"scan.{kind}")
    again = xt.load(tmp_path / f"scan.{kind}")
    assert_same(again, table)
    assert again.xspintune_format == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"jx": [0, 0], "jy": [0, 0, 0]}, "do not broadcast"),
        ({"jy": []}, "no points"),
        ({"jy": [1e-9, -1e-9]}, "negative"),
        ({"jzeta": [0, 1e-6]}, "RF"),
        ({"variables": {"kqq": [1]}}, "no variable 'kqq'"),
        ({"variables": {"KQFF": [1]}}, "Did you mean 'kqf'"),
        ({"variables": {"kqf": 1, "KQF": 2}}, "given twice"),
        ({"variables": np.ones(2)}, "takes a dict"),
        ({"p0c": [820, 821]}, "looks like GeV.*820e9"),
        ({"energy0": 820}, "looks like GeV.*820e9"),
        ({"energy0": 9e8}, "not above.*at rest"),
        ({"jx": np.zeros((10**5, 1)), "jy": np.zeros(10**5)}, "10,000,000,000 points.*max_points"),
        ({"jy": np.broadcast_to(0.0, 10**12)}, "limit is 1,000,000"),
        ({"variables": {"kqf": range(10**12)}}, "limit is 1,000,000"),
        ({"jy": [0, 0, 0], "max_points": 2}, "3 points, and the limit is 2"),
        ({"max_points": "many"}, "max_points=.many. is out of range"),
        ({"checkpoint": True}, "not a path"),
        ({"g_gamma": [1.0]}, "at rest"),
        ({"g_gamma": 9.1, "p0c": 1e9}, "only one"),
        ({"tolerance": 1e-6}, "no option 'tolerance'"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_arguments(ring, arguments, message):
    with pytest.raises(xst.SpinError, match=message):
        xst.scan(ring, **arguments)


def test_the_limit_on_the_points_can_be_raised(ring):
    assert len(xst.scan(ring, jy=[0, 0, 0], max_points=3)) == 3
    with pytest.raises(xst.SpinError, match="executor"):  # which is checked after the size
        xst.scan(ring, jy=np.zeros(10**6 + 1), max_points=np.inf, executor=4)


def test_a_killed_scan_goes_on_from_its_checkpoint(ring, table, tmp_path, monkeypatch):
    path = tmp_path / "checkpoint.json"
    script = f"""
import os, signal, numpy as np, xspintune as xst
from xspintune.studies.scan.work import Worker
run = Worker.run
def run_or_die(self, task):
    return os.kill(os.getpid(), signal.SIGKILL) if 32 in task[0] else run(self, task)
Worker.run = run_or_die
xst.scan(xst.yokoya_ring(), jy=np.linspace(0, 2e-8, 41), checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    n_saved = len(json.loads(path.read_text())["rows"])
    assert 0 < n_saved <= 32

    solved, run = [], Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, task: solved.extend(task[0]) or run(self, task))
    assert_same(xst.scan(ring, jy=JY, checkpoint=path), table)
    assert solved == list(range(n_saved, 41))


def test_a_checkpoint_of_another_scan_or_line_is_refused_and_kept(ring, tmp_path):
    path = tmp_path / "checkpoint.json"
    path.write_bytes(saved := (DATA / "checkpoint_format_1.json").read_bytes())
    with pytest.raises(xst.SpinError, match="other points"):
        xst.scan(ring, jy=[2e-9, 6e-9], checkpoint=path)
    with pytest.raises(xst.SpinError, match="line has changed"):
        xst.scan(xst.yokoya_ring(1520.73), jy=[2e-9, 5e-9], checkpoint=path)
    assert path.read_bytes() == saved
    table = xst.scan(ring, jy=[2e-9, 5e-9], checkpoint=path)
    assert table.spin_tune.tolist() == [r["spin_tune"] for r in json.loads(saved)["rows"].values()]


@pytest.mark.parametrize(
    "make_pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_an_executor_gives_the_serial_table(make_pool):
    line = sextupole_ring()
    over_actions = {"jy": np.linspace(0, 2e-6, 17), "maps": "fitted"}
    over_a_knob = {"jy": 1e-6, "variables": {"k2l": np.linspace(0, 1, 10)}}
    with make_pool(2) as pool:
        for arguments in (over_actions, over_a_knob):
            assert_same(xst.scan(line, executor=pool, **arguments), xst.scan(line, **arguments))


def test_a_line_on_an_openmp_context_can_be_sent_to_workers():
    line, jy = sextupole_ring(), [1e-7, 1e-6]
    line.discard_tracker()
    line.build_tracker(_context=xo.ContextCpu(omp_num_threads=2))
    with ThreadPoolExecutor(2) as pool:
        table = xst.scan(line, jy=jy, executor=pool)
    np.testing.assert_allclose(table.spin_tune, xst.scan(line, jy=jy).spin_tune, atol=1e-12)


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_table(ring):
    from dask.distributed import Client, LocalCluster

    arguments = {"jy": 2e-9, "g_gamma": np.linspace(1520.3, 1520.6, 64)}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        processes, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed and time.monotonic() < deadline:
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy:
                    os.kill(processes[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])
                time.sleep(0.01)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        table = xst.scan(ring, executor=client, **arguments)
        killer.join()
    assert killed
    assert_same(table, xst.scan(ring, **arguments))
