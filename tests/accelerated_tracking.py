"""Plain xtrack tracking with real acceleration, against which ramps are tested."""

import numpy as np
import xtrack as xt

import xspintune as xst


def momentum_at(line, g_gamma):
    reference = line.particle_ref
    gamma = np.asarray(g_gamma) / reference.anomalous_magnetic_moment[0]
    return reference.mass0 * np.sqrt(gamma**2 - 1)


def set_line(line, p0c, variables, turn):
    line.particle_ref.p0c = p0c[turn]
    for name, values in variables.items():
        line[name] = values[turn]


def spread_angles(count):
    """A lattice on the torus of three angles."""
    return 2 * np.pi * (np.outer([13, 1, 19], np.arange(count) + 0.3) / count % 1)


def track_accelerating(line, particles, p0c, variables=None, by_cavities=False):
    """Turn n has the momentum p0c[n]. Unless `by_cavities`, a uniform kick gives the energy."""
    line.configure_spin("auto")
    energies = np.hypot(p0c, particles.mass0)
    for turn in range(len(p0c) - 1):
        for name, values in (variables or {}).items():
            line[name] = values[turn]
        line.track(particles)
        if not by_cavities:
            particles.add_to_energy(np.full(len(particles.x), energies[turn + 1] - energies[turn]))
        particles.update_p0c_and_energy_deviations(p0c[turn + 1], update_pxpy=True)
    assert (particles.state > 0).all()


def tracked_transmission(line, actions, p0c, variables=None, count=16, method="4d"):
    """⟨S·n⟩ at the end for one torus, with n from `spin_field` at both ends. Changes the line."""
    variables = variables or {}
    set_line(line, p0c, variables, 0)
    particles = xst.spin_field(line, **actions, method=method).build_particles(
        *spread_angles(count)
    )
    track_accelerating(line, particles, p0c, variables)
    set_line(line, p0c, variables, -1)
    damped = {name: action * p0c[0] / p0c[-1] for name, action in actions.items()}
    return mean_s_dot_n(xst.spin_field(line, **damped, method=method), particles)


def mean_s_dot_n(field, particles, n_turns=200):
    """Without synchrotron motion, each particle takes the torus's n at its own linear phases.

    Chromaticity swings those phases. Then the particles are tracked on at the last energy, where
    the mean of a spin over the turns is (S·n)·⟨n⟩.
    """
    if field.method == "4d":
        normal = field.line.twiss4d().get_normalized_coordinates(particles)
        angles = [np.arctan2(-normal[f"p{mode}_norm"], normal[f"{mode}_norm"]) for mode in "xy"]
        spins = np.stack([particles.spin_x, particles.spin_y, particles.spin_z], axis=-1)
        return float((field.n(*angles) * spins).sum(axis=-1).mean())
    particles.at_turn = 0  # where the monitor starts
    field.line.track(particles, num_turns=n_turns, turn_by_turn_monitor=True)
    record, window = field.line.record_last_track, np.hanning(n_turns) ** 2
    spins = np.array([record.spin_x, record.spin_y, record.spin_z]).mean(axis=1)
    return float(field.mean_n @ np.average(spins, axis=1, weights=window)) / field.p_lim**2


def booster(snakes=(), kick=0.0, k2l=0.0, voltage=0.0, helix=0.0):
    """Eight cells with thin lenses, which track quickly. Protons at G·γ = 20.5, tunes near 2.3.

    `snakes` are (cell, axis, angle). `kick` distorts the vertical orbit, and so does a
    helical dipole with the field `helix`.
    """
    env = xt.Environment()
    env.vars.update({"kqf": 0.39, "kqd": -0.38, "kick": kick, "skew": 0.0, "voltage": voltage})
    env.new("qf", xt.Multipole, knl=[0, "kqf", k2l], length=0.1)
    env.new("qd", xt.Multipole, knl=[0, "kqd", -k2l], length=0.1)
    env.new("odd", xt.Multipole, knl=[0, 0.01], ksl=["kick", "skew"], length=0.1)
    env.new("mb", xt.Bend, length=4.0, angle=np.pi / 8, model="bend-kick-bend")
    env["mb"].num_multipole_kicks = 1
    env.new("rf", xt.Cavity, voltage="voltage", harmonic=20, phase=np.pi)
    names = []
    for cell in range(8):
        names += [env.new(f"cell{cell}", xt.Marker), "qf", "mb", "qd", *["odd"] * (cell == 2), "mb"]
    if helix:
        env.elements["helix"] = xst.HelicalDipole(length=0.8, field=helix)
        names.insert(12, "helix")
    line = env.new_line(components=[*names, "rf"])
    line.particle_ref = xt.Particles("proton", p0c=1e9, anomalous_magnetic_moment=1.79284734463)
    line.particle_ref.p0c = momentum_at(line, 20.5)
    for cell, axis, angle in snakes:
        xst.insert_snake(line, f"snake{cell}", f"cell{cell}", axis, angle)
    line.configure_bend_model(edge="full")
    xst.complete_spin_transport(line)
    return line
