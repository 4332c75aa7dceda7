"""How far in amplitude tori are found, beside where tracking is regular; for docs/validation.md.

Tracking counts as regular if the particle survives 8192 turns, and the horizontal tunes of their
two halves agree to 1e-8. It starts on the torus, or where there is none, on the linear one.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import xspintune as xst

sys.path.insert(0, str(Path(__file__).parents[1]))
from rings import sextupole_ring

N_TURNS = 8192
RAYS = {
    "jx alone": [(j, 0) for j in 1e-5 * np.array([5, 10, 15, 20, 22, 24, 26, 28, 30, 35])],
    "jx = jy": [(j, j) for j in 1e-5 * np.array([1, 2, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10])],
}


def tune_change(line, particle):
    twiss = line.twiss4d()
    line.track(particle, num_turns=N_TURNS + 1, turn_by_turn_monitor=True)
    if particle.state[0] <= 0:
        return np.inf
    record = line.record_last_track
    mode = record.x[0] - 1j * (twiss.alfx[0] * record.x[0] + twiss.betx[0] * record.px[0])
    advances = np.angle(mode[1:] / mode[:-1]) % (2 * np.pi) / (2 * np.pi)
    window = np.hanning(N_TURNS // 2) ** 4
    return np.ptp([np.average(half, weights=window) for half in np.split(advances, 2)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", xst.ConvergenceWarning)
    ring = sextupole_ring(rf=False)
    for ray, points in RAYS.items():
        for actions in points:
            try:
                field = xst.spin_field(ring, *actions)
                torus = f"torus error {field.torus_error:.0e}"
            except xst.TorusError:
                field = xst.spin_field(ring, *actions, torus="linear", n_samples=3)
                torus = "no torus"
            change = tune_change(ring, field.build_particles())
            motion = "lost" if change == np.inf else f"tune change {change:.0e}"
            print(f"{ray} = {actions[0]:.2g}: {torus}; {motion}", flush=True)
