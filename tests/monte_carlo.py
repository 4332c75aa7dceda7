"""The depolarization of a beam, by tracking with random photons."""

import numpy as np
from scipy import linalg

from xspintune.numerics import rotations
from xspintune.studies.electrons.equilibrium import n0_of, over_beam

COORDINATES = ("x", "px", "y", "py", "zeta", "delta")
SPINS = ("spin_x", "spin_y", "spin_z")


def values(particles, names):
    return np.array([getattr(particles, name) for name in names])


def settled_beam(line, n_particles, settling):
    """Particles that have had `settling` turns to reach the natural size, and n0.

    They start on the closed orbit with their spins along n0. The line is left radiating.
    """
    line.configure_radiation("mean")
    twiss = line.twiss(spin=True)
    n0 = np.array([twiss[name][0] for name in SPINS])
    start = {name: np.full(n_particles, twiss[name][0]) for name in COORDINATES}
    particles = line.build_particles(mode="set", **start)
    particles.spin_x, particles.spin_y, particles.spin_z = n0
    seeds = np.random.default_rng(1).integers(1, 4e9, n_particles, dtype=np.uint32)
    particles._init_random_number_generator(seeds=seeds)
    line.configure_radiation("quantum-kick")
    line.track(particles, num_turns=settling)
    return particles, n0


def tracked_depolarization(line, n_particles, settling=150, n_turns=300):
    """The loss of polarization a turn, and its standard error. xtrack flips no spins."""
    particles, n0 = settled_beam(line, n_particles, settling)
    turns, losses = np.arange(0, n_turns, 5), []
    for _ in turns:
        line.track(particles, num_turns=5)
        losses.append((1 - n0 @ values(particles, SPINS))[np.argsort(particles.particle_id)])
    kept = particles.state[np.argsort(particles.particle_id)] > 0
    return decay_rate(turns, np.array(losses)[:, kept])


def in_short_windows(line, n_particles, n_windows, settling):
    """The same with less scatter, for energies away from resonances.

    Each window of 60 turns starts with the spins along the linearized n, and counts from that.
    """
    line.configure_radiation("mean")
    twiss, names = line.twiss(spin=True), COORDINATES + SPINS
    centre = np.array([[twiss[name][0]] for name in names])
    starts = centre + 1e-7 * np.hstack([np.eye(9), -np.eye(9)])
    probes = line.build_particles(mode="set", **dict(zip(COORDINATES, starts, strict=False)))
    probes.spin_x, probes.spin_y, probes.spin_z = starts[6:]
    line.track(probes)
    matrix = np.subtract(*np.split(values(probes, names), 2, axis=1)) / 2e-7
    gradient = linalg.solve_sylvester(-matrix[6:, 6:], matrix[:6, :6], matrix[6:, :6])
    particles, losses = (
        settled_beam(line, n_particles, settling)[0],
        np.empty((30, n_windows, n_particles)),
    )

    def n():
        return rotations.normalized(
            centre[6:] + gradient @ (values(particles, COORDINATES) - centre[:6])
        )

    for window in range(n_windows):
        particles.spin_x, particles.spin_y, particles.spin_z = n()
        for step in range(30):
            line.track(particles, num_turns=2)
            losses[step, window] = 1 - (n() * values(particles, SPINS)).sum(axis=0)
    return decay_rate(2 * np.arange(9, 30), losses[9:].reshape(21, -1))


def decay_rate(times, losses):
    """The rate and its standard error, from each particle's `losses` (times, particles)."""
    slopes = np.polyfit(times, losses, 1)[0] / (1 - losses.mean())
    return slopes.mean(), slopes.std() / np.sqrt(len(slopes))


def on_model(model, rough, accuracy, n_particles=12_000, settling=1000, n_turns=3000):
    """Our result on a `TurnModel`, and the tracked rate in 1/s with its standard error.

    For both, the photons' kicks are those on the closed orbit at all amplitudes.
    """
    model, rough = (
        each._replace(moments=np.outer(np.eye(len(each.moments))[0], each.moments[0]))
        for each in (model, rough)
    )
    constants, random = model.constants, np.random.default_rng(0)
    n0 = n0_of(constants, accuracy.options)
    covariance = 2 * constants.rate * constants.period * model.moments[0, -81:].reshape(9, 9)
    variances, directions = np.linalg.eigh(covariance)
    to_kicks = directions * np.sqrt(12 * np.maximum(variances, 0))
    kept_of_amplitude = np.exp(-constants.damping).repeat(2)[:, None]
    variables = (
        random.normal(size=(6, n_particles)) * constants.emittances.repeat(2)[:, None] ** 0.5
    )
    turned = np.outer([1, 0, 0, 0], np.ones(n_particles))
    kept, losses = np.ones(n_particles, bool), []
    for turn in range(settling + n_turns):
        kicks = to_kicks @ (random.random((9, n_particles)) - 0.5)
        ends = model.polynomials[0].at(model.maps, kept_of_amplitude * variables + kicks[:6])
        # A kick is seen from the start of the turn, so it undoes the rotation that its step adds.
        kicked = rotations.compose(np.vstack([np.ones(n_particles), -kicks[6:] / 2]), turned)
        turned = rotations.normalized(rotations.compose(ends[6:], kicked))
        kept &= np.abs(ends[:6]).max(axis=0) < 8  # the rest have left the bucket
        variables = ends[:6] * kept
        if turn >= settling and not turn % 20:
            losses.append(2 * (np.cross(n0, turned[1:].T) ** 2).sum(axis=1))
    times = 20 * constants.period * np.arange(len(losses))
    return over_beam(model, rough, accuracy).result, decay_rate(times, np.array(losses)[:, kept])
