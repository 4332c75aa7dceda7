"""Three modes at real amplitudes: ``python tests/benchmarks/three_modes.py [section ...]``.

Each solve has the default options, and includes its set-up. Its cost is given as the number of
particle-turns with spin that the same line tracks in the same CPU time. As a check, eight spins
that start along n are tracked for 50 turns, and their largest distance from n is shown.
"""

import sys
import time
from pathlib import Path

import numpy as np

import xspintune as xst

sys.path.insert(0, str(Path(__file__).parents[1]))
from rings import load_hera_p, sextupole_ring

SHARED = Path(__file__).resolve().parents[3] / "shared"
N_PARTICLES, N_TURNS = 8, 50


def cpu_time(job):
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def time_of_a_turn(line):
    particles = line.build_particles(x=np.linspace(0, 1e-4, 200), spin_y=1)
    line.track(particles)
    return cpu_time(lambda: line.track(particles, num_turns=2))[0] / 400


def distance_from_tracking(field):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (3, N_PARTICLES))
    particles = field.build_particles(*angles)
    field.line.track(particles, num_turns=N_TURNS)
    n = field.n(*angles + 2 * np.pi * N_TURNS * field.orbit_tunes[:, None])
    spins = np.transpose([particles.spin_x, particles.spin_y, particles.spin_z])
    return np.linalg.norm(spins - n, axis=1).max()


def print_rows(line, cases):
    xst.spin_field(line, jy=1e-12, maps="fitted")  # loads the kernels
    turn = time_of_a_turn(line)
    for name, actions in cases.items():
        seconds, field = cpu_time(lambda: xst.spin_field(line, **actions))
        print(
            f"| {name} | {field.converged} | {' x '.join(map(str, field.n_samples))} "
            f"| {seconds:.1f} s | {seconds / turn:.0f} | {field.n_error:.0e} "
            f"| {distance_from_tracking(field):.0e} |",
            flush=True,
        )


def at_sigmas(name, line, *sigmas):
    one = xst.actions(line, nemitt_x=4e-6, nemitt_y=4e-6, sigma_z=0.15)
    print_rows(line, {f"{name}, {n}σ": {k: n**2 * j for k, j in one.items()} for n in sigmas})


def built_in():
    at_sigmas("built-in ring", xst.hera_like_ring(), 1, 2, 3)


def hera_p():
    if SHARED.exists():
        at_sigmas("HERA-p", load_hera_p(SHARED), 1)


def swings():
    line = sextupole_ring(k2l=0)
    line["voltage"], line["rf"].harmonic = 100, 1
    twiss, cases = line.twiss(), {}
    for swing in (2, 5, 15):
        jzeta = (swing * twiss.qs / twiss.dqy) ** 2 * abs(twiss.bets0) / 2
        cases[f"small ring, swing of {swing} rad"] = {"jx": 1e-7, "jy": 1e-7, "jzeta": jzeta}
    print_rows(line, cases)


if __name__ == "__main__":
    sections = {job.__name__: job for job in (built_in, hera_p, swings)}
    if unknown := set(sys.argv[1:]) - sections.keys():
        sys.exit(f"There is no section {unknown.pop()!r}. Choose from {', '.join(sections)}.")
    print("| torus | converged | grid | CPU | particle-turns | n_error | off tracking |")
    print("|---" * 7 + "|")
    for name in sys.argv[1:] or sections:
        sections[name]()
