"""The limit on a solve's effort, and its progress."""

import io
import sys
import warnings

import numpy as np
import pytest
import xtrack as xt
from rings import sextupole_ring

import xspintune as xst
from xspintune.numerics import effort, status

ACTIONS = {"jx": 2e-6, "jy": 2e-6}


@pytest.fixture(scope="module")
def ring():
    return sextupole_ring(rf=False)


@pytest.mark.parametrize("maps", ["auto", "tracked", "fitted"])
def test_under_any_limit_a_field_is_within_its_errors_or_there_is_a_reason(ring, maps):
    right, endings = xst.spin_field(ring, **ACTIONS, max_effort=np.inf), set()
    for max_effort in (10, 600, 1000, 1500, 2500, 30_000):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xst.ConvergenceWarning)
                field = xst.spin_field(ring, **ACTIONS, maps=maps, max_effort=max_effort)
        except xst.SpinError as error:
            assert not isinstance(error, xst.TorusError)
            assert "Raise max_effort" in str(error)
            endings.add("none")
            continue
        assert field.converged or f"{max_effort} tracked particle-turns" in field.reason
        assert abs(field.spin_tune - right.spin_tune) < field.spin_tune_error + 1e-10
        assert abs(field.p_lim - right.p_lim) < field.n_error
        endings.add(field.converged)
    assert endings == {"none", False, True}


def test_no_more_is_tracked_than_allowed(ring, monkeypatch):
    tracked, track = [], xt.Line.track

    def counted(line, particles, **options):
        tracked.append(len(particles.x))
        track(line, particles, **options)

    monkeypatch.setattr(xt.Line, "track", counted)
    with pytest.raises(xst.SpinError, match="max_effort"):
        xst.spin_field(ring, jx=2e-4, jy=2e-4, maps="tracked", max_effort=500)
    assert 100 < sum(tracked) * effort.WITHOUT_SPIN < 500


def test_each_point_of_a_scan_has_the_whole_limit_and_a_checkpoint_takes_another(ring, tmp_path):
    scan = {"jy": np.linspace(1e-7, 1e-6, 12), "maps": "tracked", "with_progress": False}
    first = xst.scan(ring, **scan, max_effort=1000, checkpoint=tmp_path / "scan.json")
    assert first.converged.all()
    again = xst.scan(ring, **scan, checkpoint=tmp_path / "scan.json")
    np.testing.assert_array_equal(again.spin_tune, first.spin_tune)


@pytest.mark.parametrize("bad", [0, -1, np.nan, "much", True])
def test_a_bad_limit_is_refused(ring, bad):
    with pytest.raises(xst.SpinError, match="max_effort"):
        xst.spin_field(ring, max_effort=bad)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_within_a_scan(ring, monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(status, "_DELAY", 0)
    xst.scan(ring, jy=[1e-7, 2e-7], with_progress=False)
    assert "Spin field" not in screen.getvalue()
    xst.spin_field(ring, jy=1e-7, max_effort=5000)
    assert ("of at most 5000 turns" in screen.getvalue()) == is_terminal
