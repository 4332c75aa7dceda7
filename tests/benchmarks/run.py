"""The figures of docs/performance.md: ``python tests/benchmarks/run.py [section ...]``.

The baseline is the algorithm of Bmad's sodom2 in our own code: tracked maps, the linear torus and
a dense LAPACK solve, on the same line and the same grids. Needs ../shared.
"""

import platform
import resource
import sys
import time
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import xspintune as xst
from xspintune.field.field_solver import FieldSolver
from xspintune.field.options import Options
from xspintune.maps.kernel import load_kernel, thread_count
from xspintune.maps.sampling import maps_on_grid
from xspintune.solver.dense import solve_dense
from xspintune.solver.iterative import solve_iteratively
from xspintune.solver.problem import Problem
from xspintune.torus.torus import Torus

sys.path.insert(0, str(Path(__file__).parents[1]))
from rings import load_hera_p, load_lep

SHARED = Path(__file__).resolve().parents[3] / "shared"
BASELINE = Options(torus="linear", maps="tracked", solver="dense")
TWO_MODES = np.array([1e-9, 1e-9, 0])
THREE_MODES = np.array([1e-9, 1e-9, 1e-7])


def timed(job, repeats=1):
    """The shortest time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def compare(what, slow, fast):
    print(f"{what}: {slow:.4g} s / {fast:.4g} s = {slow / fast:.3g}", flush=True)


def baseline(line, points):
    """Solutions for (actions, shape), with one set-up and one tracking of each grid."""
    bench = FieldSolver(line, BASELINE)
    solutions = []
    for actions, shape in points:
        torus = Torus.linear(np.array(actions), bench.ring.tunes)
        # No finer grid for the signs, which would slow the baseline down.
        maps = maps_on_grid(bench.ring.spin_map, torus, shape, most_samples=0)
        solutions.append(solve_dense(Problem(maps, torus.tunes, bench.closed_orbit.n0))[0])
    return solutions


def scan(line):
    jy = np.linspace(0, 5e-8, 101)
    fast, table = timed(lambda: xst.scan(line, jy=jy, torus="linear", with_progress=False), 3)
    default, nonlinear = timed(lambda: xst.scan(line, jy=jy, with_progress=False), 3)
    points = [((0, j, 0), (1, n, 1)) for j, n in zip(jy, table.n_samples, strict=True)]
    slow, solutions = timed(lambda: baseline(line, points))
    compare("scan, baseline / linear torus", slow, fast)
    compare("scan, nonlinear / linear torus", default, fast)
    print(f"  converged: {table.converged.sum()} linear, {nonlinear.converged.sum()} nonlinear")
    print(f"  grids: up to {table.n_samples.max()}, {table.n_samples.sum()} samples in all")
    tune = np.abs(table.spin_tune - [solution.spin_tune for solution in solutions])
    p_lim = np.abs(table.p_lim - [np.linalg.norm(solution.mean_n) for solution in solutions])
    print(f"  largest difference from the baseline: tune {tune.max():.1e}, P_lim {p_lim.max():.1e}")
    within = (tune <= table.spin_tune_error + 1e-15) & (p_lim <= table.n_error)
    print(f"  within their reported errors: {within.sum()} points")


def maps(line):
    for actions, shape in (np.array([0, 1e-8, 0]), (1, 129, 1)), (TWO_MODES, (31, 31, 1)):
        bench = FieldSolver(line, replace(BASELINE, maps="fitted"))
        bench.prepare(actions[None])
        modes = Torus.linear(actions, bench.ring.tunes).on_grid(shape).reshape(3, -1)
        slow, _ = timed(lambda: bench.ring.spin_map(modes))
        fast, _ = timed(lambda: bench.fitted.spin_map(modes), 10)
        compare(f"maps on {shape}, tracked / fitted", slow, fast)


def solver(line):
    for actions in (TWO_MODES, 5 * TWO_MODES):
        bench = FieldSolver(line, replace(BASELINE, maps="fitted"))
        bench.prepare(actions[None])
        torus = Torus.linear(actions, bench.ring.tunes)
        quaternions = maps_on_grid(bench.fitted.spin_map, torus, (31, 31, 1), 10_000)
        problem = Problem(quaternions, torus.tunes, bench.closed_orbit.n0)
        slow, (dense, _) = timed(lambda: solve_dense(problem))
        fast, ours = timed(lambda: solve_iteratively(problem, exact=True), 5)
        compare(f"solver on 31 x 31 at jx = jy = {actions[0]:g}, dense / default", slow, fast)
        print(f"  the tunes differ by {abs(dense.spin_tune - ours.spin_tune):.0e}")


def three_modes(line):
    slow, _ = timed(lambda: baseline(line, [(THREE_MODES, (7, 7, 7))]))
    for torus in ("linear", "nonlinear"):
        fast, field = timed(lambda: xst.spin_field(line, *THREE_MODES, torus=torus, n_samples=31))
        compare(f"three modes, baseline on 7^3 / {torus} torus on 31^3", slow, fast)
        print(f"  residual {field.residual:.0e}, error of the maps {field.map_error:.0e}")

    bench = FieldSolver(line, Options(torus="linear", maps="fitted"))
    bench.prepare(THREE_MODES[None])
    for count in (31, 45, 63):
        bench.options = replace(bench.options, n_samples=count)
        seconds, _ = timed(lambda: bench.solve(THREE_MODES))
        tracemalloc.start()
        bench.solve(THREE_MODES)
        peak, size = tracemalloc.get_traced_memory()[1], count**3
        tracemalloc.stop()
        print(
            f"  {count}^3 after set-up: {seconds:.2f} s, {1e6 * seconds / size / np.log(size):.2f} "
            f"us per N log N; {peak / 1e6:.0f} MB, {peak / size:.0f} bytes per sample"
        )
    print(
        f"  peak of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


def lep(_):
    line = load_lep(SHARED)
    xst.closed_orbit_spin(line)
    for actions in (0, 1e-7, 0), (5e-8, 2e-8, 0):
        linear, _ = timed(lambda: xst.spin_field(line, *actions, torus="linear"), 2)
        nonlinear, _ = timed(lambda: xst.spin_field(line, *actions), 2)
        compare(f"LEP at {actions}, nonlinear / linear torus", nonlinear, linear)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # coarse grids are meant here, and residuals are printed
    sections = {job.__name__: job for job in (scan, maps, solver, three_modes, lep)}
    print(f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}")
    hera_p = load_hera_p(SHARED)
    load_kernel()
    xst.closed_orbit_spin(hera_p)  # compiling is not timed
    for name in sys.argv[1:] or sections:
        sections[name](hera_p)
