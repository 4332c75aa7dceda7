"""Prints the figures that docs/validation.md gives for helical snakes."""

import time

import numpy as np
import xtrack as xt
from scipy import constants
from scipy.spatial.transform import Rotation

import xspintune as xst
from xspintune.lines.settings import line_set_to
from xspintune.lines.species import reference_particle

G = 1.79284734463


def rhic_snake(g_gamma, pure_dipole_ends=False):
    particle, elements = reference_particle("proton", gamma0=g_gamma / G), []
    for field, gap in zip((1.337, -4.066, 4.066, -1.337), (0.212, 0.448, 0.212, 0), strict=True):
        magnet = [xst.HelicalDipole(length=2.4, field=field)]
        if pure_dipole_ends:  # which takes out the ends' own sextupoles
            ks2l = field * constants.c / particle.p0c[0] * (2 * np.pi / 2.4) / 4
            magnet = [xt.Multipole(ksl=[0, 0, -ks2l]), *magnet, xt.Multipole(ksl=[0, 0, ks2l])]
        elements += [*magnet, xt.Drift(length=gap)]
    line = xt.Line(elements=elements)
    line.particle_ref = particle
    xst.complete_spin_transport(line)
    return line


def angle_and_axis(line):
    particles = line.build_particles(x=np.zeros(3))
    particles.spin_x, particles.spin_y, particles.spin_z = np.eye(3)
    line.track(particles)
    matrix = [particles.spin_x, particles.spin_y, particles.spin_z]
    vector = Rotation.from_matrix(matrix).as_rotvec(degrees=True)
    return np.linalg.norm(vector), np.degrees(np.arctan(abs(vector[0] / vector[2])))


def one_snake():
    print("G*gamma   angle    axis  largest y   angle with pure dipole ends")
    for g_gamma in (45.5, 191.5, 487):
        line = rhic_snake(g_gamma)
        angle, axis = angle_and_axis(line)
        line.cut_at_s(np.arange(0.1, 10.4, 0.1), with_progress=False)
        line.track(line.build_particles(x=0), turn_by_turn_monitor="ONE_TURN_EBE")
        largest = np.abs(line.record_last_track.y).max()
        other = angle_and_axis(rhic_snake(g_gamma, pure_dipole_ends=True))[0]
        print(f"{g_gamma:7g} {angle:7.3f} {axis:7.3f} {largest:10.5f} {other:9.3f}")


def two_snakes():
    real, ideal = (xst.hera_like_ring(snakes=False) for _ in range(2))
    for ip, axis in (("ip2", (1, 0, 1)), ("ip4", (-1, 0, 1))):
        xst.insert_helical_snake(real, f"snake_{ip}", ip, axis, g_gamma=1e5)
        xst.insert_snake(ideal, f"snake_{ip}", ip, axis)
    print("G*gamma  converged  differences in Qy, spin tune, n and P_lim")
    angles = 0, np.linspace(0, 2 * np.pi, 32), 0
    for g_gamma in (45.5, 191.5, 487, 1567):
        with line_set_to(real, {"g_gamma": g_gamma}), line_set_to(ideal, {"g_gamma": g_gamma}):
            a, b = (xst.spin_field(each, jy=2e-6 / g_gamma, method="4d") for each in (real, ideal))
        gaps = (
            a.orbit_tunes[1] - b.orbit_tunes[1],
            a.spin_tune - b.spin_tune,
            np.linalg.norm(a.n(*angles) - b.n(*angles), axis=-1).max(),
            a.p_lim - b.p_lim,
        )
        print(f"{g_gamma:7g}  {a.converged and b.converged}", *(f"{abs(x):8.1e}" for x in gaps))


def speed():
    line = rhic_snake(191.5)
    particles = line.build_particles(x=np.linspace(0, 1e-3, 10_000))
    particles.spin_y = 1
    line.track(particles.copy())
    start = time.process_time()
    line.track(particles)
    print(
        f"{(time.process_time() - start) / 4e4 * 1e6:.0f} microseconds for a particle and a helix"
    )


if __name__ == "__main__":
    one_snake()
    two_snakes()
    speed()
