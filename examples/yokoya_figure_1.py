"""Fig. 1 of K. Yokoya, DESY 99-006: spin tune, spectrum and P_lim against the vertical action."""

import matplotlib.pyplot as plt
import numpy as np

import xspintune as xst

table = xst.scan(xst.yokoya_ring(), jy=np.linspace(0, 2e-8, 101))
for row in np.flatnonzero(table.jump):
    print(f"The tune jumps across {table.jump[row]} just below jy = {table.jy[row]:.2g} m")

figure, (upper, lower) = plt.subplots(2, sharex=True, layout="constrained")
xst.plot.spin_tune(table, ax=upper).label_outer()
upper.set_ylim(0.48, 0.82)
xst.plot.p_lim(table, ax=lower)
figure.savefig("yokoya_figure_1.png", dpi=110)
