"""Spin targets in ``line.match``, against closed forms and plain tracking."""

import numpy as np
import pytest
import xtrack as xt
from rings import DATA

import xspintune as xst
from xspintune.studies.matching import TargetPolarizationLimit, TargetSpinTune

G_GAMMA = 45.4
JY = 1e-6


@pytest.fixture
def line():
    """The FODO ring, with knobs for a partial snake, a rotator about y, and the quadrupoles."""
    line = xst.load(DATA / "fodo.madx")
    line.vars.update({"snake": 0.0, "turn": 0.0, "kqf": 0.111, "kqd": -0.107})
    line["mb"].model, line["mb"].num_multipole_kicks = "bend-kick-bend", 1
    line["qf"].k1, line["qd"].k1 = "kqf", "kqd"
    xst.insert_snake(line, "partial", at=0.0, axis=(0, 0, 1), angle="snake")
    xst.insert_snake(line, "about_y", at=0.0, axis=(0, -1, 0), angle="turn")
    xst.complete_spin_transport(line)
    return line


def match(line, knobs, *targets, **options):
    vary = xt.VaryList(knobs, step=1e-6)
    return line.match(vary=vary, targets=list(targets), method="4d", **options)


def test_closed_orbit_tune_gives_the_partial_snakes_angle(line):
    line["snake"] = 1.0
    match(line, ["snake"], TargetSpinTune(line, 0.45, tol=1e-9))
    expected = 2 * np.arccos(np.cos(0.45 * np.pi) / np.cos(0.4 * np.pi))
    assert line["snake"] == pytest.approx(expected, abs=1e-7)


def test_tune_is_matched_the_short_way_across_an_integer(line):
    line["turn"] = 2 * np.pi * 0.58
    match(line, ["turn"], TargetSpinTune(line, 46.03))
    assert G_GAMMA + line["turn"] / (2 * np.pi) == pytest.approx(46.03, abs=1e-6)


def test_tune_at_an_amplitude_together_with_an_optics_target(line):
    qx = line.twiss4d().qx + 0.01
    match(line, ["turn", "kqf"], TargetSpinTune(line, 0.42, jy=JY), xt.Target(qx=qx, tol=1e-6))
    assert line.twiss4d().qx == pytest.approx(qx, abs=1e-6)
    assert abs(xst.closed_orbit_spin(line).spin_tune - 0.42) > 1e-4

    particle = xst.spin_field(line, jy=JY).build_particles()
    particle.spin_x, particle.spin_y, particle.spin_z = 1, 0, 0
    line.track(particle, num_turns=300, turn_by_turn_monitor=True)
    record, turns = line.record_last_track, np.arange(300)
    signal = (record.spin_x[0] + 1j * record.spin_z[0]) * np.hanning(300) ** 2
    tunes = np.linspace(0.418, 0.422, 4001)
    spectrum = np.abs(np.exp(-2j * np.pi * np.outer(tunes, turns)) @ signal)
    assert tunes[np.argmax(spectrum)] == pytest.approx(0.42, abs=3e-6)


@pytest.mark.parametrize("as_bound", [False, True])
def test_polarization_limit(line, as_bound):
    before = xst.spin_field(line, jy=JY, at="qdx").p_lim
    goal = before + (1 - before) / 5
    value = xt.GreaterThan(goal) if as_bound else goal
    match(line, ["turn"], TargetPolarizationLimit(line, value, jy=JY, at="qdx"))
    after = xst.spin_field(line, jy=JY, at="qdx").p_lim
    assert goal - before > 1e-4
    assert after > goal - 1e-6
    assert as_bound or after < goal + 1e-6


def test_unconverged_start_is_an_error(line):
    with pytest.raises(xst.SpinError, match=r"no spin_tune to start.*residual"):
        match(line, ["turn"], TargetSpinTune(line, 0.42, jy=JY, n_samples=3))
    assert line["turn"] == 0


def test_value_that_is_rougher_than_tol_cannot_meet_it(line):
    rough = xst.spin_field(line, jy=JY, n_samples=9, tol=1e-2)
    target = TargetSpinTune(line, rough.spin_tune, jy=JY, n_samples=9, field_tol=1e-2, tol=1e-10)
    with pytest.raises(xst.SpinError, match="Lower field_tol"):
        match(line, ["turn"], target)


def test_setting_without_a_value_never_counts_as_met(line):
    optimizer = match(line, ["kqd"], TargetSpinTune(line, xt.GreaterThan(0.1)))
    line["kqd"] = 0.5  # unstable
    with (
        pytest.warns(xst.ConvergenceWarning, match="refused") as caught,
        pytest.raises(RuntimeError, match="within tolerance"),
    ):
        optimizer.solve(n_steps=1)
    assert len(caught.list) == 1
    assert line["kqd"] == -0.107


def test_optimizer_backs_off_from_a_step_into_unstable_optics(line):
    # The tune is flat in this knob at first, so the first step overshoots by far.
    line["knob"] = 0.02
    line["turn"] = "knob**2"
    line["kqd"] = "-0.107 + 1e-3 * knob**8"
    with pytest.warns(xst.ConvergenceWarning, match="refused"):
        match(line, ["knob"], TargetSpinTune(line, 0.44))
    assert line["turn"] == pytest.approx(2 * np.pi * 0.04, abs=1e-5)


def test_incomplete_transport_is_warned_of_once():
    line = xst.load(DATA / "pole_faces.madx")
    line["turn"] = 0.0
    xst.insert_snake(line, "about_y", at=0.0, axis=(0, -1, 0), angle="turn")
    goal = xst.closed_orbit_spin(line).spin_tune + 0.002
    with pytest.warns(xst.SpinTransportWarning) as caught:
        match(line, ["turn"], TargetSpinTune(line, goal, jy=1e-7))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (TargetSpinTune, {"value": "half"}, "no goal"),
        (TargetSpinTune, {"value": np.nan}, "no goal"),
        (TargetSpinTune, {"value": 0.5, "jy": [1e-8, 2e-8]}, "one number"),
        (TargetSpinTune, {"value": 0.5, "jy": -1.0}, "negative"),
        (TargetSpinTune, {"value": 0.5, "tol": 0}, "tol=0"),
        (TargetSpinTune, {"value": 0.5, "tours": "linear"}, "Did you mean torus"),
        (TargetPolarizationLimit, {"value": 0.9}, "always 1"),
        (TargetPolarizationLimit, {"value": 90, "jy": JY}, "between 0 and 1"),
        (TargetPolarizationLimit, {"value": 0.9, "jy": JY, "at": "nowhere"}, "no element"),
    ],
)
def test_bad_input(line, kind, arguments, message):
    with pytest.raises(xst.SpinError, match=message):
        kind(line, **arguments)
