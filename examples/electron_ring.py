"""The radiative polarization of a small electron ring, and its synchrotron sidebands."""

import warnings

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
    env.new("rf", xt.Cavity, voltage=1.5e7, harmonic=4, phase=np.pi)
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


line = electron_ring(8.06)
beam = xst.derbenev_kondratenko(line)
print(f"At G*gamma = 8.06, gemitt_x = {beam.gemitt_x:.2e} m, sigma_delta = {beam.sigma_delta:.2e}")
print(f"  polarization   {beam.polarization:.4f} +- {beam.polarization_error:.0e}")
print(f"  build-up time  {beam.buildup_time:.1f} +- {beam.buildup_time_error:.0e} s")

# Without a momentum spread only the resonance at 8 + Qs shows. With it, 8 + 2 Qs does too.
qs = beam.synchrotron_tune  # at the synchronous phase, unlike line.twiss().qs
distances = np.linspace(1.5, 2.6, 23)
with warnings.catch_warnings():  # one point lies right on the sideband, and is flagged
    warnings.simplefilter("ignore", xst.ConvergenceWarning)
    table = xst.radiative_scan(line, g_gamma=8 + distances * qs, with_progress=False)
linear, spread = table.polarization_linear, table.polarization
print(f"\nQs = {qs:.5f}\n(G*gamma - 8)/Qs   linear   over the beam")
for row in range(0, len(table), 2):
    print(f"{distances[row]:16.2f} {linear[row]:8.3f} {spread[row]:15.3f}   {table.resonance[row]}")

figure = xst.plot.polarization(table).figure
figure.set_size_inches(6.5, 3.8)
figure.savefig("electron_ring.png", dpi=110)
