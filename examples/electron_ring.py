"""The radiative polarization of a small electron ring, and its synchrotron sidebands."""

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt

import xspintune as xst

ANOMALY = 0.00115965218


def electron_ring(g_gamma: float) -> xt.Line:
    """Eight FODO cells. A small spin rotation about s stands for an uncompensated solenoid."""
    env = xt.Environment()
    env.new("qf", xt.Multipole, knl=[0, 0.36], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, -0.33], length=0.1)
    env.new("mb", xt.Bend, length=2.4, angle=np.pi / 8)
    env.set("mb", model="bend-kick-bend", num_multipole_kicks=1)  # exact for a pure dipole
    env.new("gap", xt.Drift, length=0.5)
    # A voltage in proportion to the energy keeps the synchrotron tune fixed.
    env.new("rf", xt.Cavity, voltage=1.9e6 * g_gamma, harmonic=4, phase=np.pi)
    env.elements["error"] = xst.SpinRotator(axis=(0, 0, 1), angle=6e-4)
    cell = ["qf", "gap", "mb", "gap", "qd", "gap", "mb", "gap"]
    line = env.new_line(components=["error", *8 * cell, "rf"])
    line.particle_ref = xt.Particles(
        mass0=xt.ELECTRON_MASS_EV,
        q0=-1,
        gamma0=g_gamma / ANOMALY,
        anomalous_magnetic_moment=ANOMALY,
    )
    line.configure_bend_model(edge="full")
    xst.complete_spin_transport(line)
    return line


line = electron_ring(8.1)
beam = xst.derbenev_kondratenko(line)
print(
    f"At G*gamma = 8.1, with gemitt_x = {beam.gemitt_x:.2e} m, sigma_delta = {beam.sigma_delta:.2e}"
)
print(f"  polarization   {beam.polarization:.4f} +- {beam.polarization_error:.0e}")
print(f"  build-up time  {beam.buildup_time:.1f} +- {beam.buildup_time_error:.0e} s")

# Without a momentum spread only the resonance at 8 + Qs shows. With it, 8 + 2 Qs does too.
qs = beam.synchrotron_tune  # at the synchronous phase, unlike line.twiss().qs
print(f"\nQs = {qs:.5f}\n(G*gamma - 8)/Qs   linear   with the spread")
distances = [1.5, 1.7, 1.85, 2.05, 2.2, 2.6]
linear, spread = [], []
for distance in distances:
    line = electron_ring(8 + distance * qs)
    linear.append(xst.derbenev_kondratenko(line, 0, 0, 0).polarization)
    spread.append(xst.derbenev_kondratenko(line, 0, 0, maps="tracked").polarization)
    print(f"{distance:16.2f} {linear[-1]:8.3f} {spread[-1]:17.3f}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(distances, linear, ".-", label="linear theory")
ax.plot(distances, spread, "o", label="with the momentum spread")
ax.axvline(2, color="0.6", linestyle="--", label=r"the sideband $8 + 2Q_s$")
ax.set(xlabel=r"$(G\gamma - 8)/Q_s$", ylabel="equilibrium polarization")
ax.legend()
figure.savefig("electron_ring.png", dpi=110)
