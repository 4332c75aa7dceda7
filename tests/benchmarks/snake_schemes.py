"""Snake schemes for HERA-p: ``python tests/benchmarks/snake_schemes.py [section ...]``.

`search` times the optimizer against tracked points. `grid` tries all 512 schemes in steps of 22.5°
by `scan`, which takes some ten minutes. `ramp` takes the schemes through the same energies.
The ring is HERA-p from ../shared or, where that is absent, the built-in one. Times are CPU times.
"""

import functools
import itertools
import sys
import time
import warnings

import numpy as np
from long_scans import AXES, SHARED, ring_with_knobs

import xspintune as xst

SNAKES = [f"snake_sn_{place}" for place in "eswn"]
if not SHARED.exists():
    SNAKES = [f"snake{number}" for number in range(1, 5)]
JY, ENERGIES = 1e-8, np.linspace(1385, 1535, 1000)
OBJECTIVES = ("mean_p_lim", "min_p_lim", "tune_spread")
SCHEMES_A_SCAN, N_TRACKED, RAMP_TURNS = 64, 3, 1_000_000


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options, with_progress=False), time.process_time() - start


@functools.cache
def optimized(objective, step=None):
    job = {"jy": JY, "g_gamma": ENERGIES, "objective": objective, "angle_step": step}
    return timed(xst.optimize_snakes, ring_with_knobs(), SNAKES, **job)


def described(row):
    axes = ", ".join(f"{np.degrees(row[snake]):.1f}" for snake in SNAKES)
    return f"axes {axes}: " + ", ".join(f"{name} {row[name]:.5f}" for name in OBJECTIVES)


def best_row(table):
    return {name: table[name][0] for name in table.cols.names}


def search():
    tracked, each = timed(
        xst.scan, ring_with_knobs(), jy=JY, g_gamma=ENERGIES[::400][:N_TRACKED], maps="tracked"
    )
    each /= len(tracked)
    print(f"a tracked point takes {each:.2f} s")
    for objective, step in itertools.product(OBJECTIVES, (np.pi / 8, None)):
        table, seconds = optimized(objective, step)
        print(
            f"{objective}, {'on the grid' if step else 'free'}: {described(best_row(table))}; "
            f"{seconds:.0f} s or {seconds / each:.0f} tracked points, {table.n_estimated} "
            f"estimates, {table.n_fields} fields, {table.n_unconverged[0]} not converged",
            flush=True,
        )
    print(f"present: {described(table.present)}")


def grid():
    line, seconds, n_unconverged = ring_with_knobs(), 0.0, 0
    first = np.array(list(itertools.product(range(8), repeat=3))).T
    axes = np.pi / 8 * np.array([*first, (4 + first[0] - first[1] + first[2]) % 8])
    figures = {name: [] for name in OBJECTIVES}
    for part in np.split(axes, axes.shape[1] // SCHEMES_A_SCAN, axis=1):
        variables = dict(zip(AXES, part[..., None], strict=True))
        table, own = timed(xst.scan, line, jy=JY, g_gamma=ENERGIES, variables=variables)
        seconds, n_unconverged = seconds + own, n_unconverged + (~table.converged).sum()
        assert np.abs(table.closed_orbit_spin_tune - 0.5).max() < 1e-3
        p_lim = table.p_lim.reshape(table.grid_shape)
        shifts = (table.spin_tune - table.closed_orbit_spin_tune).reshape(table.grid_shape)
        figures["mean_p_lim"] += list(p_lim.mean(axis=1))
        figures["min_p_lim"] += list(p_lim.min(axis=1))
        figures["tune_spread"] += list(shifts.max(1, initial=0) - shifts.min(1, initial=0))
    print(f"all 512 schemes take {seconds:.0f} s; {n_unconverged} points have not converged")
    for name, values in figures.items():
        best = (np.nanargmin if name == "tune_spread" else np.nanargmax)(values)
        on_grid, free = (optimized(name, step)[0][name][0] for step in (np.pi / 8, None))
        print(
            f"{name}: the best of all is {values[best]:.7f} at {np.degrees(axes[:, best])}; the "
            f"optimizer has {on_grid:.7f} on the grid, and {free:.7f} with free axes",
            flush=True,
        )


def ramp():
    for objective in (None, *OBJECTIVES):
        line = ring_with_knobs()
        if objective:
            xst.apply_snake_scheme(line, optimized(objective)[0])
        for jy in (JY / 4, JY, 2 * JY):
            job = {"jy": jy, "g_gamma": ENERGIES[[0, -1]], "turns": RAMP_TURNS}
            table, seconds = timed(xst.ramp, line, **job)
            print(
                f"{objective or 'present'}, jy = {jy:g}: transmission {table.transmission:.3f} +- "
                f"{table.transmission_error:.3f}, converged: {table.converged}, {seconds:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xst.ConvergenceWarning)
    xst.scan(xst.yokoya_ring(), g_gamma=np.linspace(1520.7, 1520.72, 30), with_progress=False)
    xst.spin_field(ring_with_knobs(), jy=1e-9, torus="linear", maps="fitted")  # compiles
    for section in sys.argv[1:] or ("search", "grid", "ramp"):
        {"search": search, "grid": grid, "ramp": ramp}[section]()
