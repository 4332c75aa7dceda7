"""Long scans against tracking at each point: ``python tests/benchmarks/long_scans.py [job ...]``.

The ring is HERA-p from ../shared or, where that is absent, the built-in one. Times are CPU times,
set-up included, at the default tol and torus. The tracked time is that of a seeded sample of the
points, whose results are compared too.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xtrack as xt

import xspintune as xst

sys.path.insert(0, str(Path(__file__).parents[1]))
from rings import load_hera_p

SHARED = Path(__file__).resolve().parents[3] / "shared"
N_TRACKED = 5
AXES = [f"axis_{number}" for number in range(4)]
JOBS = {
    "energies": {"g_gamma": np.linspace(1385, 1535, 2000)},
    "tune_map": {
        "tune_shift_x": np.linspace(-0.02, 0.02, 100)[:, None],
        "tune_shift_y": np.linspace(-0.02, 0.02, 100),
    },
    "snakes": dict(zip(AXES, np.random.default_rng(0).uniform(0, np.pi, (4, 1000)), strict=True)),
    "knob": {"defocusing": np.linspace(0, 5e-4, 1000)},
    "ramp": {"p0c": np.linspace(40e9, 805e9, 30_000), "adiabatic_damping": True},
}


def ring_with_knobs():
    """`defocusing` scales all vertically focusing quadrupoles, and `AXES` turn the main snakes."""
    if SHARED.exists():
        line, snakes = load_hera_p(SHARED), [f"snake_sn_{place}" for place in "eswn"]
    else:
        line, snakes = xst.hera_like_ring(), [f"snake{number}" for number in range(1, 5)]
    line["defocusing"] = 0.0
    for name in set(line.element_names):
        if isinstance(line.get(name), xt.Quadrupole) and line[name].k1 < 0:
            line[name].k1 = float(line[name].k1) * (1 + line.ref["defocusing"])
    for snake, axis in zip(snakes, AXES, strict=True):
        line[axis] = np.arctan2(line[snake].axis_s, line[snake].axis_x)
        line[snake].axis_x, line[snake].axis_s = f"cos({axis})", f"sin({axis})"
    return line


def timed_scan(line, **given):
    variables = {name: given.pop(name) for name in (*AXES, "defocusing") if name in given}
    start = time.process_time()
    table = xst.scan(line, **given, variables=variables, with_progress=False)
    return time.process_time() - start, table


def run(line, name):
    seconds, table = timed_scan(line, jy=1e-8, **JOBS[name])
    rows = np.random.default_rng(1).choice(len(table), N_TRACKED, replace=False)
    scanned = [column for column in ("jy", *JOBS[name]) if column in table.cols.names]
    slow, tunes, p_lims, within = 0.0, [], [], 0
    for row in rows:
        given = {column: table[column][row] for column in scanned}
        each, tracked = timed_scan(line, **given, maps="tracked")
        slow += each / N_TRACKED
        tunes.append(abs(tracked.spin_tune[0] - table.spin_tune[row]))
        p_lims.append(abs(tracked.p_lim[0] - table.p_lim[row]))
        within += tunes[-1] <= table.spin_tune_error[row] and p_lims[-1] <= table.n_error[row]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{name}: {len(table)} points in {seconds:.1f} s, tracked {slow:.2f} s each, "
        f"{slow * len(table) / seconds:.0f} times; {table.converged.mean():.2%} converged; "
        f"{within} of {N_TRACKED} within their errors (tune {max(tunes):.0e}, "
        f"P_lim {max(p_lims):.0e}); peak of the process {peak:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xst.ConvergenceWarning)
    ring = ring_with_knobs()
    xst.scan(xst.yokoya_ring(), g_gamma=np.linspace(1520.7, 1520.72, 30), with_progress=False)
    xst.spin_field(ring, jy=1e-9, torus="linear", maps="fitted")  # compiling is not timed
    for job in sys.argv[1:] or JOBS:
        run(ring, job)
