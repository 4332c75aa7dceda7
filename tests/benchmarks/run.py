"""The figures of docs/performance.md: ``python tests/benchmarks/run.py [--small] [section ...]``.

The baseline is the algorithm of Bmad's sodom2 in our own code: tracked maps, the linear torus and
a dense LAPACK solve, on the same line and the same grids. The ring is HERA-p from ../shared or,
where that is absent, the built-in one. Times are CPU times, summed over all threads.
"""

import argparse
import platform
import resource
import sys
import time
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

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


class Size(NamedTuple):
    n_points: int  # of the scan
    largest_jy: float
    grid: int  # samples in each of two or three modes
    baseline_grid: int  # the same for the dense solve of three modes
    large_grids: tuple[int, ...]


FULL = Size(101, 5e-8, 31, 7, (31, 45, 63))
SMALL = Size(5, 5e-9, 7, 3, (7, 11))


def timed(job, repeats=1):
    """The shortest CPU time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return min(times), result


def compare(what, slow, fast):
    print(f"{what}: {slow:.4g} s / {fast:.4g} s = {slow / fast:.3g}", flush=True)


def baseline(line, points):
    """Solutions for (actions, shape), with one set-up and one tracking of each grid."""
    field_solver = FieldSolver(line, BASELINE)
    solutions = []
    for actions, shape in points:
        torus = Torus.linear(np.array(actions), field_solver.ring.tunes)
        # No finer grid for the signs, which would slow the baseline down.
        maps = maps_on_grid(field_solver.ring.spin_map, torus, shape, most_samples=0)
        solutions.append(solve_dense(Problem(maps, torus.tunes, field_solver.closed_orbit.n0))[0])
    return solutions


def scan(line, size):
    jy = np.linspace(0, size.largest_jy, size.n_points)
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


def maps(line, size):
    n = size.grid
    for actions, shape in (np.array([0, 1e-8, 0]), (1, 4 * n + 5, 1)), (TWO_MODES, (n, n, 1)):
        field_solver = FieldSolver(line, replace(BASELINE, maps="fitted"))
        field_solver.prepare(actions[None])
        modes = Torus.linear(actions, field_solver.ring.tunes).on_grid(shape).reshape(3, -1)
        slow, _ = timed(lambda: field_solver.ring.spin_map(modes))
        fast, _ = timed(lambda: field_solver.fitted.spin_map(modes), 10)
        compare(f"maps on {shape}, tracked / fitted", slow, fast)


def solver(line, size):
    n = size.grid
    for actions in (TWO_MODES, 5 * TWO_MODES):
        field_solver = FieldSolver(line, replace(BASELINE, maps="fitted"))
        field_solver.prepare(actions[None])
        torus = Torus.linear(actions, field_solver.ring.tunes)
        quaternions = maps_on_grid(field_solver.fitted.spin_map, torus, (n, n, 1), 10_000)
        problem = Problem(quaternions, torus.tunes, field_solver.closed_orbit.n0)
        slow, (dense, _) = timed(lambda: solve_dense(problem))
        fast, ours = timed(lambda: solve_iteratively(problem, exact=True), 5)
        compare(f"solver on {n} x {n} at jx = jy = {actions[0]:g}, dense / default", slow, fast)
        print(f"  the tunes differ by {abs(dense.spin_tune - ours.spin_tune):.0e}")


def three_modes(line, size):
    n, few = size.grid, size.baseline_grid
    slow, _ = timed(lambda: baseline(line, [(THREE_MODES, (few, few, few))]))
    for torus in ("linear", "nonlinear"):
        fast, field = timed(lambda: xst.spin_field(line, *THREE_MODES, torus=torus, n_samples=n))
        compare(f"three modes, baseline on {few}^3 / {torus} torus on {n}^3", slow, fast)
        print(f"  residual {field.residual:.0e}, error of the maps {field.map_error:.0e}")

    field_solver = FieldSolver(line, Options(torus="linear", maps="fitted"))
    field_solver.prepare(THREE_MODES[None])
    for count in size.large_grids:
        field_solver.options = replace(field_solver.options, n_samples=count)
        seconds, _ = timed(lambda: field_solver.solve(THREE_MODES))
        tracemalloc.start()
        field_solver.solve(THREE_MODES)
        peak, total = tracemalloc.get_traced_memory()[1], count**3
        tracemalloc.stop()
        print(
            f"  {count}^3 after set-up: {seconds:.2f} s, "
            f"{1e6 * seconds / total / np.log(total):.2f} us per N log N; "
            f"{peak / 1e6:.0f} MB, {peak / total:.0f} bytes per sample"
        )
    print(
        f"  peak of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


def lep(*_):
    line = load_lep(SHARED)
    xst.closed_orbit_spin(line)
    for actions in (0, 1e-7, 0), (5e-8, 2e-8, 0):
        linear, _ = timed(lambda: xst.spin_field(line, *actions, torus="linear"), 2)
        nonlinear, _ = timed(lambda: xst.spin_field(line, *actions), 2)
        compare(f"LEP at {actions}, nonlinear / linear torus", nonlinear, linear)


SECTIONS = {job.__name__: job for job in (scan, maps, solver, three_modes, lep)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--small", action="store_true", help="few points and coarse grids")
    parser.add_argument("--built-in", action="store_true", help="even if ../shared is there")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"There is no section {', '.join(unknown)}.")
    warnings.simplefilter("ignore")  # coarse grids are meant here, and residuals are printed
    is_real = SHARED.exists() and not arguments.built_in
    line = load_hera_p(SHARED) if is_real else xst.hera_like_ring()
    print(f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}")
    print(f"CPU times on {'HERA-p' if is_real else 'the built-in ring'}")
    load_kernel()
    xst.closed_orbit_spin(line)  # compiling is not timed
    for name in arguments.sections or SECTIONS:
        if name == "lep" and not is_real:
            print("LEP: left out, since it needs ../shared")
        else:
            SECTIONS[name](line, SMALL if arguments.small else FULL)
