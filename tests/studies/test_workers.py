"""What a run says when its workers die, leave or never come."""

import multiprocessing
import os
import re
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import xspintune as xst
from xspintune.studies.long_runs import workers as module
from xspintune.studies.long_runs.workers import Workers
from xspintune.studies.ramp.flight import Crew


@pytest.fixture
def client(monkeypatch):
    for name in ("_BETWEEN_LOOKS", "_UNTIL_A_WARNING"):
        monkeypatch.setattr(module, name, 0.05)
    monkeypatch.setattr(module, "_UNTIL_GIVING_UP", 0.5)
    options = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    cluster = LocalCluster(n_workers=1, protocol="tcp://", host="127.0.0.1", **options)
    with cluster, Client(cluster) as own:
        yield own


def resize(client, n_workers):
    client.cluster.scale(n_workers)
    while len(client.nthreads()) != n_workers:
        time.sleep(0.01)


class Failing:
    def __init__(self, error):
        self.error = error

    def submit(self, *arguments):
        future = Future()
        future.set_exception(self.error) if self.error else future.cancel()
        return future


@pytest.mark.parametrize(
    ("error", "cause"),
    [(KilledWorker("task", SimpleNamespace(address="a"), 3), "died"), (None, "cancelled")],
)
def test_a_study_says_what_happened_and_goes_on_from_its_checkpoint(tmp_path, error, cause):
    line, path = xst.yokoya_ring(), tmp_path / "scan.json"
    arguments = {"jy": [1e-10, 2e-10], "checkpoint": path}
    with pytest.raises(xst.SpinError, match=f"{cause}.*{re.escape(str(path))}"):
        xst.scan(line, executor=Failing(error), **arguments)
    assert xst.scan(line, **arguments).converged.all()


def test_the_error_of_a_task_stays_as_it_is():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="invalid literal"):
        list(Workers(pool, None).as_finished(int, ["a"]))
    with pytest.raises(xst.SpinError, match=r"no more tasks.*Nothing is saved"):
        list(Workers(pool, None).as_finished(int, ["1"]))


def test_a_broken_pool_is_told_of_and_shuts_down(tmp_path):
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    with pool, pytest.raises(xst.SpinError, match=r"died.*run\.json"):
        list(Workers(pool, tmp_path / "run.json").as_finished(os._exit, 3000 * [1]))
    assert not [thread for thread in threading.enumerate() if "Manager" in type(thread).__name__]


def test_a_ramp_counts_its_workers_anew(client):
    crew = Crew(Workers(client, None))
    stage = SimpleNamespace(flown=lambda part: (part, np.full((1, 1, part.shape[1]), part.size)))
    for n_workers in (1, 2):
        resize(client, n_workers)
        assert (crew.fly(stage, np.zeros((1, 256)))[1] == 256 / n_workers).all()


def test_a_run_whose_workers_have_left_warns_and_then_stops(client, tmp_path):
    workers = Workers(client, tmp_path / "run.json")
    assert dict(workers.as_finished(abs, [-1, -2])) == {0: 1, 1: 2}
    resize(client, 0)
    with (
        pytest.warns(xst.SpinWarning, match=r"no workers.*run\.json"),
        pytest.raises(xst.SpinError, match=r"have been gone.*run\.json"),
    ):
        list(workers.as_finished(abs, [-1]))


def test_a_run_waits_for_its_first_workers(client, monkeypatch):
    resize(client, 0)
    monkeypatch.setattr(module, "_UNTIL_GIVING_UP", 0)
    monkeypatch.setattr(module, "warn", lambda message: client.cluster.scale(1))
    assert list(Workers(client, None).as_finished(abs, [-1])) == [(0, 1)]


@pytest.mark.parametrize("as_executor", [False, True])
def test_a_run_stops_when_its_client_is_closed(client, monkeypatch, as_executor):
    resize(client, 0)
    monkeypatch.setattr(module, "warn", lambda message: client.close())
    workers = Workers(client.get_executor() if as_executor else client, None)
    for _ in range(2):  # while it waits, and before it begins
        with pytest.raises(xst.SpinError, match="Nothing is saved"):
            list(workers.as_finished(abs, [-1]))
