"""Compare snake schemes in the HERA-like ring by their spin tune and P_lim."""

import matplotlib.pyplot as plt
import numpy as np

import xspintune as xst

SCHEMES = {  # the directions of the four horizontal axes, in degrees from x
    "45, 0, 45, 0": (45, 0, 45, 0),
    "90, 0, 0, 0": (90, 0, 0, 0),
    "135, 0, 135, 0": (135, 0, 135, 0),
}

figure, (upper, lower) = plt.subplots(2, sharex=True, layout="constrained")
for label, directions in SCHEMES.items():
    line = xst.hera_like_ring(snakes=False)
    for number, angle in enumerate(np.radians(directions), start=1):
        axis = (np.cos(angle), 0, np.sin(angle))
        xst.insert_snake(line, f"snake{number}", at=f"ip{number}", axis=axis)
    amplitudes = xst.actions(line, nemitt_y=4e-6, n_sigma_y=np.linspace(0, 6, 25))
    table = xst.scan(line, **amplitudes, with_progress=False)
    print(f"axes at {label}: P_lim = {table.p_lim[-1]:.3f} at 6 sigma")
    xst.plot.spin_tune(table, ax=upper, spectrum=False, resonance_order=0).label_outer()
    xst.plot.p_lim(table, ax=lower)
upper.autoscale()
lower.autoscale()
lower.legend(lower.get_lines(), SCHEMES, title="snake axes")
figure.savefig("hera_like_snakes.png", dpi=110)
