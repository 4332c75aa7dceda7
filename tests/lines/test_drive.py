"""Expressions on arrays against the line itself, and the smooth parts of a knob's range."""

import math

import numpy as np
import pytest
import xtrack as xt
from scipy.interpolate import CubicSpline

from xspintune import SpinError
from xspintune.lines.drive import Drive
from xspintune.lines.settings import line_set_to, momenta_at
from xspintune.lines.smooth_parts import smooth_parts, smooth_runs

UNIT = np.array([0.0, 1.0])
NARROW = 1e-7 * np.array([-10, -8, -7, 0, 7, 8, 10])


def driven(expression):
    """The line of a quadrupole that follows `expression(t, functions)`, by way of a variable."""
    env = xt.Environment()
    env["t"] = 0.1
    env.functions["table"] = xt.FunctionPieceWiseLinear(x=[0, 0.2, 0.3, 2], y=[0, 0, 1, 1])
    env.functions["own"] = lambda t, height=1.0: height * (t - 0.3) if t > 0.3 else 0.0
    env.functions["spline"] = CubicSpline([0, 0.3, 0.5, 0.8, 1], [0, 1, 0, 2, 1])
    env.functions["pair"] = lambda t: (t, t**2)
    env["inner"] = expression(env.ref["t"], env.functions)
    env.new("q", xt.Quadrupole, length=1, k1="0.2 - 3 * inner / 7")
    line = env.new_line(components=["q"])
    line.particle_ref = xt.Particles("proton", p0c=1e10, anomalous_magnetic_moment=1.79)
    return line


def parts_of(expression, n_samples=1000):
    return smooth_parts(Drive(driven(expression), ["t"]), UNIT, {"t": UNIT}, n_samples)


@pytest.mark.parametrize(
    "expression",
    [
        lambda t, f: f.table(t**2) * f.cos(3 * t) - f.erf(t) / (1 + t),
        lambda t, f: f.own(t, height=t) + f.spline(t) + f.atan2(t, 0.3) + f.pair(t)[1],
        lambda t, f: abs(t - 0.4) + f.frac(3 * t) + t % 0.3 + t // 0.3 + round(t, 1) + math.ceil(t),
        lambda t, f: (t > 0.2) + (t <= 0.7) + ((t > 0.3) & (t < 0.5)) + (+t) * 2 ** (-t),
    ],
)
def test_expressions_on_arrays_equal_those_of_the_line(expression):
    line, values, expected = driven(expression), np.linspace(0, 1, 23), []
    (found,) = Drive(line, ["t"]).values_of([line.ref["q"].k1], {"t": values})
    for value in values.tolist():
        line["t"] = value
        expected.append(line.get("q").k1)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("p0c", 1e10), ("energy0", 1e10), ("kinetic_energy0", 1e9)],
        *[("gamma0", 10), ("beta0", 0.4), ("rigidity0", 10)],
    ],
)
def test_each_measure_of_the_energy_is_followed_and_can_be_read(name, value):
    line, values = driven(lambda t, f: t), np.array([0.2, 0.9])
    line.env.new_particle("ion", mass0=2e9, q0=2, **{name: f"{value} * (1 + t)"})
    line.particle_ref = "ion"
    line["q"].k1s = 1e-3 * line.ref["ion"].gamma0[0]
    (read,) = Drive(line, ["t"]).values_of([line.ref["q"].k1s], {"t": values})
    for t, p0c, k1s in zip(values, momenta_at(line, {"t": values}), read, strict=True):
        with line_set_to(line, {"t": t}):
            assert (p0c, k1s) == pytest.approx((line.particle_ref.p0c[0], line["q"].k1s), rel=1e-12)


@pytest.mark.parametrize(
    ("expression", "bounds", "jumps"),
    [
        (lambda t, f: f.table(2 * t - 0.2), [0.1, 0.2, 0.25], []),
        (lambda t, f: f.table(1 - 1e6 * f.abs(t - 0.3215)), 0.3215 + NARROW, []),
        (lambda t, f: f.table(t) - f.table(t - 0.1), [0.1, 0.2, 0.3, 0.4], []),
        (lambda t, f: f.own(t), [0.3], []),
        (lambda t, f: f.floor(2 * t) + t, [0.5, 0.5, 1], [0.5, 1]),
        (lambda t, f: (t > 0) * (t < 0.4), [0, 0.4, 0.4], [0, 0.4]),
    ],
    ids=["shifted", "between samples", "coinciding", "a Python function", "floor", "comparisons"],
)
def test_corners_and_jumps_are_found(expression, bounds, jumps):
    parts = parts_of(expression)
    np.testing.assert_allclose(parts.bounds, [0, *bounds, 1], rtol=0, atol=1e-9)
    np.testing.assert_allclose(parts.bounds[1:][parts.jumps], jumps, atol=1e-12)
    assert parts.courses is not None


def test_a_narrow_smooth_pulse_gets_parts_of_its_own_and_a_wide_curve_does_not():
    pulse = parts_of(lambda t, f: f.exp(-(((t - 0.6183) / 1e-5) ** 2)), n_samples=1e7)
    assert 4 < len(pulse.bounds) < 12
    assert np.abs(pulse.bounds[1:-1] - 0.6183).max() < 1e-4
    assert pulse.courses is None
    assert not pulse.jumps.any()
    assert parts_of(lambda t, f: f.cos(6 * t) / (3 + t)).bounds.tolist() == [0, 1]


def test_rounding_alone_makes_no_parts():
    assert len(parts_of(lambda t, f: (0.3 * t + 0.4 * t - 0.7 * t) * f.cos(t)).bounds) == 2


def test_runs_of_points_end_at_corners_and_at_a_pulse_of_one_point():
    t = np.linspace(0, 1, 101)
    drive = Drive(driven(lambda t, f: f.own(t - 0.005) + (abs(t - 0.8) < 1e-3)), ["t"])
    lasts = [last for _, last in smooth_runs(drive, t, {"t": t})]
    assert lasts == [30, 79, 81, 100]


def test_an_expression_that_switches_without_end_is_refused_unless_it_is_off():
    assert len(parts_of(lambda t, f: t + 0 * f.frac(1e9 * t)).bounds) == 2
    with pytest.raises(SpinError, match="bend, jump or swing more than"):
        parts_of(lambda t, f: f.frac(1e9 * t))
