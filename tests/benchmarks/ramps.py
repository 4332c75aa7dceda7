"""Ramps against plain tracking: ``python tests/benchmarks/ramps.py [job ...]``.

``tracking`` compares transmissions on a small ring, and ``errors`` tests the stated errors.
``speed`` compares CPU times for each particle and turn, set-up included, and ``whole`` takes a beam
through the whole ramp. Those two use HERA-p from ../shared or, where that is absent, the built-in
ring.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import xspintune as xst

sys.path.insert(0, str(Path(__file__).parents[1]))
from accelerated_tracking import (
    booster,
    mean_s_dot_n,
    momentum_at,
    set_line,
    spread_angles,
    track_accelerating,
    tracked_transmission,
)
from rings import load_hera_p

SHARED = Path(__file__).resolve().parents[3] / "shared"
X, S = (1, 0, 0), (0, 0, 1)
CASES = {
    "no snake, orbit errors": ({"kick": 3e-4}, {"jy": 1e-6}, (20.5, 23.5), 2000),
    "partial snake": ({"snakes": [(1, S, 0.3)]}, {"jy": 1e-6}, (20.5, 23.5), 2000),
    "two full snakes": (
        {"snakes": [(1, S, np.pi), (5, X, np.pi)]},
        {"jy": 2e-4},
        (20.5, 30.5),
        300,
    ),
    "overlapping resonances": ({"snakes": [(1, S, 0.1)]}, {"jy": 1e-4}, (17.5, 23.5), 300),
    "a helix fixed in tesla": ({"helix": 5.0}, {"jy": 1e-6}, (6.5, 10.5), 1000),
    "sextupoles, two modes": ({"k2l": 0.3}, {"jx": 1e-6, "jy": 1e-7}, (21.5, 22.1), 2000),
    "bucket at rest": ({"voltage": 2e6}, {"jy": 1e-7, "jzeta": 1e-4}, (21.6, 22.05), 1000),
}


def timed_ramp(line, **given):
    start = time.process_time()
    table = xst.ramp(line, **given, with_progress=False)
    return time.process_time() - start, table


def compare(name, table, expected):
    print(
        f"{name}: {table.transmission:.5f} +- {table.transmission_error:.0e}, "
        f"tracked {expected:.5f}, difference {abs(table.transmission - expected):.0e}",
        flush=True,
    )


def tracking():
    for name, (design, actions, g_gamma, turns) in CASES.items():
        line, bunched = booster(**design), "jzeta" in actions
        given = {"g_gamma": g_gamma, "turns": turns, "moving_bucket": False if bunched else None}
        table = timed_ramp(line, **actions, **given, tol=1e-3)[1]
        p0c = momentum_at(line, np.linspace(*g_gamma, turns + 1))
        method = "6d" if bunched else "4d"
        compare(name, table, tracked_transmission(line, actions, p0c, count=64, method=method))

    # The cavity accelerates. The ramp starts and ends at rest, where `spin_field` gives n.
    line, turns, g_gamma = booster(voltage=2e6), [0, 10, 1010, 1020], [21.6, 21.6, 22.05, 22.05]
    actions = {"jx": 1e-8, "jy": 1e-7, "jzeta": 1e-4}
    table = timed_ramp(line, **actions, g_gamma=g_gamma, turns=turns, tol=1e-3)[1]
    p0c = momentum_at(line, np.interp(range(turns[-1] + 1), turns, g_gamma))
    set_line(line, p0c, {}, 0)
    particles = xst.spin_field(line, **actions).build_particles(*spread_angles(128))
    track_accelerating(line, particles, p0c, by_cavities=True)
    set_line(line, p0c, {}, -1)
    damped = {name: action * p0c[0] / p0c[-1] for name, action in actions.items()}
    compare("moving bucket", table, mean_s_dot_n(xst.spin_field(line, **damped), particles))


def errors():
    """Gaussian beams across one resonance, against the mean of Froissart and Stora's formula."""
    line, g_gamma, turns = booster(), (20.7, 20.95), 3000
    (found,) = xst.resonance_strengths(line, jy=1.0e-6, g_gamma=g_gamma).rows
    ratios = []
    for nemitt in np.geomspace(1e-6, 1e-4, 12):
        table = timed_ramp(line, nemitt_y=nemitt, g_gamma=g_gamma, turns=turns, n_rows=2)[1]
        emittance = nemitt * line.particle_ref.mass0 / momentum_at(line, found.g_gamma)
        exponent = (np.pi * found.strength) ** 2 * emittance / 1e-6 * turns / np.ptp(g_gamma)
        miss = table.transmission - (1 - exponent) / (1 + exponent)
        ratios.append(abs(miss) / table.transmission_error)
    print(f"{len(ratios)} beams miss the formula by at most {max(ratios):.2f} of their error")


def large_ring():
    line = load_hera_p(SHARED) if SHARED.exists() else xst.hera_like_ring()
    line.configure_spin("auto")
    particles = line.build_particles(y=np.linspace(0, 1e-4, 100), spin_y=1)
    line.track(particles)  # compiling is not timed
    xst.ramp(booster(), g_gamma=(20.4, 20.6), turns=10, with_progress=False)
    start = time.process_time()
    line.track(particles, num_turns=5)
    return line, (time.process_time() - start) / 500


def report(name, line, plain, **given):
    seconds, table = timed_ramp(line, **given)
    each = seconds / table.n_particles / table.turn[-1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name}: {table.n_particles} particles, {table.turn[-1]:.0e} turns in {seconds:.0f} s; "
        f"{each * 1e9:.0f} ns each against {plain * 1e3:.1f} ms, {plain / each:.0f} times; "
        f"transmission {table.transmission:.4f} +- {table.transmission_error:.4f}; "
        f"peak of the process {peak:.2f} GB. {table.reason}",
        flush=True,
    )
    return table


def speed():
    line, plain = large_ring()
    report("one mode", line, plain, jy=1e-8, g_gamma=(1400, 1530), turns=1_000_000)
    actions = {"jx": 1e-9, "jy": 1e-9, "jzeta": 1e-7}
    report("three modes", line, plain, **actions, g_gamma=(1520, 1530), turns=100_000)


def whole():
    given = {"nemitt_y": 4e-6, "p0c": (40e9, 805e9), "turns": 10_000_000, "n_particles": 256}
    table = report("whole ramp", *large_ring(), **given)
    print(f"P_lim {table.p_lim[-1]:.3f}, polarization {table.polarization[-1]:.3f}")
    table.losses.show()


if __name__ == "__main__":
    warnings.simplefilter("ignore", xst.ConvergenceWarning)
    jobs = {job.__name__: job for job in (tracking, errors, speed, whole)}
    for name in sys.argv[1:] or jobs:
        jobs[name]()
