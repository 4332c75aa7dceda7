"""The depolarization of a beam, by tracking with random photons."""

import numpy as np

from xspintune.numerics import rotations
from xspintune.studies.electrons.equilibrium import n0_of, over_beam

COORDINATES = ("x", "px", "y", "py", "zeta", "delta")


def tracked_depolarization(line, n_particles, settling=150, n_turns=300, seed=1):
    """xtrack's loss of polarization a turn, and its standard error. The line is left radiating.

    xtrack flips no spins, so this is the diffusion alone. The beam starts on the closed orbit, and
    the slope is taken once it has had `settling` turns to reach its natural size.
    """
    line.configure_radiation("mean")
    twiss = line.twiss(spin=True)
    n0 = np.array([twiss.spin_x[0], twiss.spin_y[0], twiss.spin_z[0]])
    start = {name: np.full(n_particles, twiss[name][0]) for name in COORDINATES}
    particles = line.build_particles(mode="set", **start)
    particles.spin_x, particles.spin_y, particles.spin_z = n0
    seeds = np.random.default_rng(seed).integers(1, 4e9, n_particles, dtype=np.uint32)
    particles._init_random_number_generator(seeds=seeds)
    line.configure_radiation("quantum-kick")
    line.track(particles, num_turns=settling)
    turns, losses = np.arange(0, n_turns, 5), []
    for _ in turns:
        line.track(particles, num_turns=5)
        spins = np.array([particles.spin_x, particles.spin_y, particles.spin_z])
        losses.append((1 - n0 @ spins)[np.argsort(particles.particle_id)])
    kept = particles.state[np.argsort(particles.particle_id)] > 0
    return decay_rate(turns, np.array(losses)[:, kept])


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
