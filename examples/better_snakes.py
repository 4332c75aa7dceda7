"""Take the HERA-like ring from a poor snake scheme to a good one, and confirm it by a ramp."""

import matplotlib.pyplot as plt
import numpy as np

import xspintune as xst

SNAKES = ["snake1", "snake2", "snake3", "snake4"]
TORUS = {"jy": 2.1e-8, "with_progress": False}  # 3 sigma of a normalized emittance of 4 µm
RAMP = {"g_gamma": (1500, 1524), "turns": 20_000}  # across the ring's strongest resonance

line = xst.hera_like_ring()
for name, angle in zip(SNAKES, np.radians([67.5, 0, 22.5, 0]), strict=True):
    line[name].axis = (np.cos(angle), 0, np.sin(angle))
poor = xst.ramp(line, **TORUS, **RAMP)

energies = np.linspace(*RAMP["g_gamma"], 97)
schemes = xst.optimize_snakes(line, SNAKES, **TORUS, g_gamma=energies, angle_step=np.pi / 8)
xst.apply_snake_scheme(line, schemes)
good = xst.ramp(line, **TORUS, **RAMP)

best = {column: schemes[column][0] for column in schemes.cols.names}
for scheme, ramp in ((schemes.present, poor), (best, good)):
    axes = ", ".join(f"{np.degrees(scheme[name]):g}" for name in SNAKES)
    print(f"axes at {axes}: P_lim >= {scheme['min_p_lim']:.2f}, {ramp.transmission:.3f} arrives")

figure, (upper, lower) = plt.subplots(2, sharex=True, layout="constrained")
xst.plot.snake_schemes(schemes, ax=upper).label_outer()
lower.plot(poor.g_gamma, poor.s_dot_n, color="0.6")
lower.plot(good.g_gamma, good.s_dot_n)
lower.set(xlabel=r"$G\gamma$", ylabel=r"$\langle S\cdot n\rangle$ in the ramp")
figure.savefig("better_snakes.png", dpi=110)
