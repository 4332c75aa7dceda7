"""Add a partial snake to an xtrack line of your own, and watch it open a gap at an integer."""

import numpy as np
import xtrack as xt

import xspintune as xst

env = xt.Environment()
env.new("qf", xt.Quadrupole, length=0.4, k1=0.82)
env.new("qd", xt.Quadrupole, length=0.4, k1=-0.74)
env.new("mb", xt.Bend, length=2.5, angle=np.pi / 12)
env.new("gap", xt.Drift, length=0.6)
line = env.new_line(components=12 * ["qf", "gap", "mb", "gap", "qd", "gap", "mb", "gap"])
line.configure_bend_model(edge="full")  # xtrack's default is right only to first order
line.particle_ref = xt.Particles("proton", p0c=3e9, anomalous_magnetic_moment=1.79284734)

line["snake_angle"] = 0.2 * np.pi
xst.insert_snake(line, "snake", at=0.7, axis=(0, 0, 1), angle="snake_angle")
xst.complete_spin_transport(line)

# The closed-orbit tune stays at least 0.1 away from the integer.
table = xst.scan(line, g_gamma=np.linspace(5.9, 6.1, 6), with_progress=False)
table.cols["g_gamma spin_tune"].show()

# The snake and the corrections act in plain tracking too.
field = xst.spin_field(line, jy=1e-6)
particles = field.build_particles(phi_y=0.0)
line.track(particles, num_turns=100)
spin = np.ravel([particles.spin_x, particles.spin_y, particles.spin_z])
n = field.n(phi_y=100 * 2 * np.pi * field.orbit_tunes[1])
print("tracked spin:", spin.round(6))
print("n-axis there:", n.round(6))
