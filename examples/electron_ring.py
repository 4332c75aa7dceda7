"""The radiative polarization of a small electron ring, and its synchrotron sidebands."""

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
print(f"  polarization   {beam.polarization:.5f} +- {beam.polarization_error:.0e}")
print(f"  build-up time  {beam.buildup_time:.2f} +- {beam.buildup_time_error:.0e} s")

# Without a momentum spread only the resonance at 8 + Qs shows. With it, 8 + 2 Qs does too.
qs = line.twiss().qs
print(f"\nQs = {qs:.4f}\n(G*gamma - 8)/Qs   linear   with the spread   converged")
for distance in (1.4, 1.7, 2.05, 2.2, 2.6):
    line = electron_ring(8 + distance * qs)
    linear = xst.derbenev_kondratenko(line, 0, 0, 0)
    spread = xst.derbenev_kondratenko(line, 0, 0, maps="tracked")
    print(
        f"{distance:16.2f} {linear.polarization:8.3f} {spread.polarization:17.3f}"
        f"   {spread.converged}"
    )
