"""What completing a line costs in tracking: ``python tests/benchmarks/spin_tracking.py``.

Each figure is the CPU time of the completed line over that of the same line without its
corrections, both with spins. HERA-p and the ring of sector bends need ../shared.
"""

import sys
import time
from pathlib import Path

import numpy as np

import xspintune as xst
from xspintune.elements import SpinCorrection
from xspintune.tracking.turn import Turn

sys.path.insert(0, str(Path(__file__).parents[1]))
from rings import load_complete, load_hera_p

SHARED = Path(__file__).resolve().parents[3] / "shared"
AMPLITUDES = np.array([1e-4, 1e-6, 1e-4, 1e-6, 1e-2, 1e-4])[:, None]
ELEMENT_PASSAGES = 200_000  # in each run, which then takes some tenths of a second


def seconds_a_point(line, points, as_maps):
    """For a turn of a particle with one spin, or for its whole rotation. The best of three."""
    turn, times = Turn(line), []
    for _ in range(3):
        particles = turn.particles(points, np.ones((3, points.shape[1])) / np.sqrt(3))
        start = time.process_time()
        if as_maps:
            turn.orbit_and_spin(points)
        else:
            turn.advance(particles)
        times.append(time.process_time() - start)
    return min(times) / points.shape[1]


def compare(name, line):
    bare = line.copy(shallow=True)
    names = line.element_names
    bare.element_names = [n for n in names if not isinstance(line.get(n), SpinCorrection)]
    count = ELEMENT_PASSAGES // len(bare.element_names)
    points = AMPLITUDES * np.random.default_rng(0).normal(size=(6, count))
    for job, as_maps in (("a particle-turn with spin", False), ("a one-turn spin map", True)):
        slow, fast = (1e3 * seconds_a_point(each, points, as_maps) for each in (line, bare))
        print(f"{name}, {job}: {slow:.3g} ms / {fast:.3g} ms = {slow / fast:.2f}", flush=True)


if __name__ == "__main__":
    compare("Built-in ring", xst.hera_like_ring())
    if SHARED.exists():
        compare("HERA-p", load_hera_p(SHARED))
        compare("Sector bends", load_complete(SHARED / "lattices" / "sector_bends.madx"))
