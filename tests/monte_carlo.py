"""The depolarization of a beam, by tracking with random photons."""

from itertools import combinations_with_replacement

import numpy as np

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


def along_fitted_field(line, n_particles, n_turns, settling):
    """The same with far less scatter, for small tilts and energies away from resonances.

    A polynomial field is fitted to the tracked turns, so that a spin along it stays along it on
    average. What a spin then leaves the field by in one turn is a step of its random walk. The
    result is a little too high where the polynomials do not hold the field.
    """
    places, factors, drives = single_turns(line, n_particles, n_turns, settling)
    terms = polynomial_terms(places, line.twiss().W_matrix[0])
    before, after = (each.reshape(len(terms), -1) for each in (terms[:, :-1], terms[:, 1:]))
    back = before * factors.ravel().conj()
    field = np.linalg.solve(back @ after.T - before @ before.T, back @ drives.ravel())
    tilts = np.tensordot(field, terms, axes=1)
    rates = (np.abs(tilts[1:] - factors * tilts[:-1] - drives) ** 2 / 2).mean(axis=0)
    return rates.mean(), rates.std() / np.sqrt(len(rates))


def single_turns(line, n_particles, n_turns, settling):
    """The coordinates (6, turns + 1, n), and what each turn does to a spin's complex tilt from n0:
    it multiplies it by a factor, and adds a drive."""
    settled, n0 = settled_beam(line, n_particles, settling)
    places = [values(settled, COORDINATES)[:, settled.state > 0]]
    twins = dict(zip(COORDINATES, places[0].repeat(2, axis=1), strict=True))
    particles, tilts = line.build_particles(mode="set", **twins), []
    seeds = np.random.default_rng(2).integers(1, 4e9, places[0].shape[1], dtype=np.uint32)
    particles._init_random_number_generator(seeds=seeds.repeat(2))
    across = rotations.normalized(np.cross(n0, [0, 0, 1]))
    for _ in range(n_turns):
        spins = np.where(particles.particle_id % 2, across[:, None], n0[:, None])
        particles.spin_x, particles.spin_y, particles.spin_z = spins
        line.track(particles)
        order = np.argsort(particles.particle_id)
        places.append(values(particles, COORDINATES)[:, order[::2]])
        tilts.append((across + 1j * np.cross(n0, across)) @ values(particles, SPINS)[:, order])
    line.configure_radiation(None)
    kept, tilts = particles.state[order[::2]] > 0, np.array(tilts)
    factors = np.exp(1j * np.angle(tilts[:, 1::2]))
    return np.stack(places, axis=1)[..., kept], factors[:, kept], tilts[:, ::2][:, kept]


def polynomial_terms(places, w_matrix, degrees=(6, 4, 2, 0)):
    """`degrees[d]` is the highest synchrotron degree that goes with the betatron degree d."""
    modes = np.tensordot(np.linalg.inv(w_matrix), places, axes=1)
    modes = (modes - modes.mean(axis=(1, 2), keepdims=True)) / modes.std(axis=(1, 2), keepdims=True)
    return np.array(
        [
            modes[[*betatron, *synchrotron]].prod(axis=0)
            for degree, highest in enumerate(degrees)
            for betatron in combinations_with_replacement(range(4), degree)
            if sum(index > 1 for index in betatron) < 2  # the beam is flat
            for order in range(highest + 1)
            for synchrotron in combinations_with_replacement((4, 5), order)
        ]
    )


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
