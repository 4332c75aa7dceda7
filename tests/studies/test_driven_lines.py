"""Ramps and scans follow what the line's expressions say: its energy, and narrow pulses."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xtrack as xt
from accelerated_tracking import booster, momentum_at, track_accelerating, tracked_transmission
from rings import load_complete, state_of
from test_electrons import electron_ring

import xspintune as xst
from xspintune.studies.long_runs.fingerprint import COURSES
from xspintune.studies.ramp import energy_ramp, flight
from xspintune.studies.ramp.stretches import StretchFitter
from xspintune.studies.scan.work import Worker
from xspintune.tracking.turn import COORDINATES

QUIET = {"with_progress": False}
RAMP = {"n_rows": 2, "n_particles": 64, **QUIET}
TURNS = 120
TIMES = np.arange(TURNS + 1) / TURNS
LOW, HIGH = 11.2e9, 11.55e9  # in p0c, about the resonance 24 - Qy


def ring(**design):
    line = booster(**design)
    line["t"] = 0.0
    return line


def programmed(middle=11.3e9, **design):
    line = ring(**design)
    line.energy_program = xt.EnergyProgram(t_s=np.array([0, 0.4, 1]), p0c=[LOW, middle, HIGH])
    return line


def with_energy(line, **expression):
    particle = line.particle_ref
    species = {"mass0": particle.mass0, "anomalous_magnetic_moment": 1.79284734463}
    line.env.new_particle("beam", **species, **expression)
    line.particle_ref = "beam"
    return line


def pulsed(shape):
    line = ring()
    line.functions["pulse"] = xt.FunctionPieceWiseLinear(
        x=[0, 0.55, 0.6, 0.7, 0.75, 1], y=[0, 0, 1, 1, 0, 0]
    )
    line["kqd"] = -0.38 + 0.004 * shape(line.ref["t"], line.functions)
    return line


@pytest.fixture
def n_tracked(monkeypatch):
    """The count of the settings at which ramps have tracked probes."""
    count, tracked = [0], StretchFitter._tracked

    def counted(*arguments):
        count[0] += 1
        return tracked(*arguments)

    monkeypatch.setattr(StretchFitter, "_tracked", counted)
    return count


@pytest.mark.parametrize(
    ("make", "knob", "p0c"),
    [
        (programmed, "t_turn_s", np.interp(TIMES, [0, 0.4, 1], [LOW, 11.3e9, HIGH])),
        (
            lambda: with_energy(ring(), p0c=f"{LOW} + {HIGH - LOW} * t * t"),
            "t",
            LOW + (HIGH - LOW) * TIMES**2,
        ),
    ],
    ids=["a program", "a curved knob"],
)
def test_a_driven_energy_equals_plain_tracking(make, knob, p0c):
    line = make()
    line[knob] = 0.123
    line.twiss4d()
    before = state_of(line)
    table = xst.ramp(line, jy=1e-6, turns=TURNS, variables={knob: (0, 1)}, **RAMP | {"n_rows": 5})
    assert state_of(line) == before
    np.testing.assert_allclose(table.p0c, p0c[table.turn], rtol=1e-12)
    expected = tracked_transmission(booster(), {"jy": 1e-6}, p0c, count=32)
    assert abs(expected) < 0.9
    assert table.transmission == pytest.approx(expected, abs=3e-4)


def test_the_cavities_follow_a_curved_energy_as_in_plain_tracking(monkeypatch):
    passages, table_of = [], energy_ramp.table_of
    monkeypatch.setattr(energy_ramp, "table_of", lambda p, m: passages.append(p) or table_of(p, m))
    line = with_energy(ring(voltage=2e6), p0c=f"{LOW} + 1e8 * t * t")
    job = {"jy": 1e-7, "jzeta": 1e-4, "tol": 0.99, **RAMP, "n_particles": 8}
    xst.ramp(line, turns=300, variables={"t": (0, 1)}, **job)
    first, last = (each[flight.COORDINATES] for each in passages[0].progress.tally.witnesses)
    particles = line.build_particles(**dict(zip(COORDINATES, first, strict=True)))
    track_accelerating(line, particles, LOW + 1e8 * np.linspace(0, 1, 301) ** 2, by_cavities=True)
    assert abs(particles.zeta.mean() - first[4].mean()) > 0.02
    np.testing.assert_allclose(last[4], particles.zeta, atol=1e-3)


def test_a_long_program_costs_and_gives_what_its_table_does(n_tracked):
    line, seconds = ring(), np.linspace(0, 1e-4, 41)
    p0c = LOW + (HIGH - LOW) * np.linspace(0, 1, 41) ** 1.2
    table = xst.ramp(line, jy=1e-7, p0c=p0c, seconds=seconds, **RAMP)
    of_table, n_tracked[0] = n_tracked[0], 0
    line.energy_program = xt.EnergyProgram(t_s=seconds, p0c=p0c)
    found = xst.ramp(line, jy=1e-7, variables={"t_turn_s": (0, 1e-4)}, seconds=1e-4, **RAMP)
    assert n_tracked[0] <= of_table
    assert found.turn[-1] == table.turn[-1]
    assert found.transmission == pytest.approx(table.transmission, abs=1e-5)


@pytest.mark.parametrize(
    "shape",
    [
        lambda t, f: f.pulse(t**2 + 0.2),
        lambda t, f: f.exp(-(((t - 0.68) / 0.02) ** 2)),
    ],
    ids=["a table of a curve", "a Gaussian"],
)
def test_a_ramp_through_a_pulse_equals_plain_tracking(shape):
    line, p0c = pulsed(shape), np.linspace(LOW, HIGH, TURNS + 1)
    table = xst.ramp(line, jy=1e-6, p0c=(LOW, HIGH), turns=TURNS, variables={"t": (0, 1)}, **RAMP)
    expected = tracked_transmission(line, {"jy": 1e-6}, p0c, {"t": TIMES}, count=32)
    without = tracked_transmission(booster(), {"jy": 1e-6}, p0c, count=32)
    assert abs(expected - without) > 0.01
    assert table.transmission == pytest.approx(expected, abs=3e-4)


def test_a_jump_acts_from_its_own_turn_on_also_at_the_ends():
    line = pulsed(lambda t, f: (t > 0) * 0.5 + (t >= 0.6) - f.floor(t + 0.305) + f.floor(t))
    job = {"jy": 1e-6, "p0c": (LOW, HIGH), **RAMP}
    found = xst.ramp(line, turns=TURNS, variables={"t": (0, 1)}, **job)
    turns = [0, 1, 71, 72, 83, 84, 119, 120]
    kqd = -0.38 + 0.002 * np.array([0, 1, 1, 3, 3, 1, 1, 3])
    table = xst.ramp(line, turns=turns, variables={"kqd": kqd}, **job)
    assert found.transmission == pytest.approx(table.transmission, abs=1e-5)


def test_a_piecewise_linear_knob_costs_no_more_than_its_table(n_tracked):
    line, job = pulsed(lambda t, f: f.pulse(t)), {"jy": 1e-6, "p0c": (LOW, HIGH), **RAMP}
    found = xst.ramp(line, turns=200, variables={"t": (0, 1)}, **job)
    of_knob, n_tracked[0] = n_tracked[0], 0
    kqd = -0.38 + 0.004 * np.array([0, 0, 1, 1, 0, 0])
    table = xst.ramp(line, turns=[0, 110, 120, 140, 150, 200], variables={"kqd": kqd}, **job)
    assert of_knob <= n_tracked[0]
    assert found.transmission == pytest.approx(table.transmission, abs=1e-6)


@pytest.mark.parametrize(
    "shape", [lambda t, f: f.pulse(t), lambda t, f: f.exp(-(((t - 0.65) / 0.01) ** 2))]
)
def test_a_scan_sees_a_pulse_and_interpolates_beside_it(shape):
    line, job = pulsed(shape), {"jy": 1e-6, "method": "4d"}
    line.particle_ref.p0c = momentum_at(line, 21.78)
    table = xst.scan(line, variables={"t": np.linspace(0, 1, 41)}, **job, **QUIET)
    line["t"] = table.t[26]
    assert table.p_lim[26] == pytest.approx(xst.spin_field(line, **job).p_lim, abs=1e-6)
    assert abs(table.p_lim[26] - table.p_lim[0]) > 0.01
    assert table.maps[0] == table.maps[-1] == "interpolated"


def test_a_scan_follows_the_program_also_in_its_damping_and_on_workers():
    line, times = programmed(), np.linspace(0, 1, 30)
    job = {"jy": 1e-6, "adiabatic_damping": True, **QUIET}
    with ThreadPoolExecutor(1) as pool:
        found = xst.scan(line, variables={"t_turn_s": times}, executor=pool, **job)
    plain = ring()
    plain.particle_ref.p0c = LOW
    expected = xst.scan(plain, p0c=line.energy_program.get_p0c_at_t_s(times), **job)
    np.testing.assert_allclose(found.jy, expected.jy, rtol=1e-12)
    np.testing.assert_allclose(found.p_lim, expected.p_lim, atol=1e-6)


def test_a_radiative_scan_sees_a_pulse_that_leaves_the_linear_theory_alone():
    line = electron_ring(8.3, snake=0.01)
    line["t"] = 0.5
    line.discard_tracker()
    line.append("skew", xt.Multipole(ksl=[0, 0, 0], length=0.1))
    xst.complete_spin_transport(line)
    line["skew"].ksl[2] = 0.05 * (line.ref["t"] > 0.995)
    values = np.linspace(0, 1, 10)
    table = xst.radiative_scan(line, variables={"t": values}, rtol=0.1, **QUIET)
    line["t"] = 1.0
    alone = xst.derbenev_kondratenko(line, rtol=0.1).depolarization_time
    assert table.depolarization_time[-1] == pytest.approx(alone, rel=1e-6)
    assert alone < 0.5 * table.depolarization_time[0]


def test_an_energy_that_contradicts_the_line_is_refused_and_one_that_agrees_is_taken():
    line = programmed()
    line.twiss4d()
    before, variables = state_of(line), {"t_turn_s": (0, 1)}
    with pytest.raises(xst.SpinError, match=r"energy follows t_turn_s, to p0c = 1.13e\+10"):
        xst.ramp(line, p0c=(LOW, HIGH), turns=100, variables=variables)
    with pytest.raises(xst.SpinError, match="energy follows t_turn_s"):
        xst.scan(line, g_gamma=21.5, variables=variables)
    assert xst.scan(line, p0c=(LOW, HIGH), variables=variables, **QUIET).converged.all()
    at_one_time = xst.scan(line, g_gamma=21.3, variables={"t_turn_s": 0.7}, **QUIET)
    assert at_one_time.closed_orbit_spin_tune[0] == pytest.approx(0.3)
    assert state_of(line) == before


@pytest.mark.parametrize(
    ("p0c", "cause"),
    [
        ("1.1e10 + 1e8 * floor(3 * t)", "make p0c jump"),
        ("1.1e10 * (1 - 2 * t)", "leaves its range"),
    ],
)
def test_an_energy_that_no_beam_can_follow_is_refused(p0c, cause):
    with pytest.raises(xst.SpinError, match=cause):
        xst.ramp(with_energy(ring(), p0c=p0c), turns=100, variables={"t": (0, 0.9)})


class Bump:
    """A function whose height no digest of its code can see."""

    def __init__(self, height):
        self.height = height

    def __call__(self, t):
        return self.height * t * (1 - t)


def bumped(height):
    line = ring()
    line.functions["bump"] = Bump(height)
    line["kqd"] = -0.38 + line.functions["bump"](line.ref["t"])
    return line


@pytest.mark.parametrize(
    ("make", "knob", "first", "second"),
    [(programmed, "t_turn_s", 11.3e9, 11.4e9), (bumped, "t", 1e-3, 2e-3)],
)
@pytest.mark.parametrize("is_old", [False, True])
def test_a_checkpoint_notices_a_changed_function(
    tmp_path, monkeypatch, make, knob, first, second, is_old
):
    path = tmp_path / "scan"
    job = {"jy": 1e-6, "variables": {knob: [0, 0.4, 1]}, "checkpoint": path, **QUIET}
    written = xst.scan(make(first), **job)
    if is_old:
        saved = json.loads(path.read_text())
        del saved["fingerprint"][COURSES]
        path.write_text(json.dumps(saved))
    with pytest.raises(xst.SpinError, match="line has changed"):
        xst.scan(make(second), **job)
    monkeypatch.setattr(Worker, "missing_rows", lambda *_: pytest.fail("solved again"))
    assert xst.scan(make(first), **job).p_lim.tolist() == written.p_lim.tolist()


def test_the_checkpoint_of_a_ramp_notices_a_changed_function(tmp_path):
    job = {"p0c": (LOW, HIGH), "turns": 20, "variables": {"t": (0, 1)}, **RAMP}
    xst.ramp(bumped(1e-3), checkpoint=tmp_path / "ramp", **job)
    with pytest.raises(xst.SpinError, match=r"line has changed.*functions"):
        xst.ramp(bumped(2e-3), checkpoint=tmp_path / "ramp", **job)


def test_a_frozen_knob_warns_although_it_ends_where_it_began(tmp_path):
    (path := tmp_path / "ring.bmad").write_text("""
        parameter[particle] = proton
        parameter[p0c] = 10e9
        qf: quadrupole, l = 0.6, k1 = 0.36
        qd: quadrupole, l = 0.6
        b: sbend, l = 3, angle = twopi / 20
        d: drift, l = 1.2
        cell: line = (qf, d, b, d, qd, d, b, d)
        ring: line = (10*cell)
        use, ring
        cycle: overlay = {qd[k1]: {-0.30, -0.298, -0.296, -0.294}}, var = {t}, x_knot = {0, 1, 2, 3}
    """)
    line = load_complete(path)
    with pytest.warns(xst.SpinWarning, match=r"cycle\.t has moved from 0 to 1") as caught:
        xst.ramp(line, g_gamma=(17.7, 17.8), turns=20, variables={"cycle.t": (0, 1, 0)}, **RAMP)
    assert len(caught) == 1
    line["u"] = 0.0
    line["cycle.t"] = "u * (1 - u)"
    with pytest.warns(xst.SpinWarning, match=r"cycle\.t has moved from 0 to 0\.25"):
        xst.scan(line, variables={"u": [0, 0.5, 1]}, **QUIET)
