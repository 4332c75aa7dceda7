"""What a step in δ at each bend does, seen from the start of the turn.

Followed back to the start, the step is an offset v of the orbit and a small rotation ω of the spin.
These nine numbers are its kick. With the gradient G of n at the start, ∂n/∂δ is G·v + ω × n in the
frame that turns with the spins. The kicks know nothing of resonances, so their sums over the bends,
the moments, are smooth in phase space. The formula's integrals are the moments times `features`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....numerics.status import report
from ....torus.normal_form import Ring
from ....tracking.mode_names import mode_areas, ring_average
from ....tracking.turn import COORDINATES, SPINS
from .bends import DIFFUSION, PLACE_WEIGHTS, PLACES, Bends, Geometry

_RECORDED = (*COORDINATES[:5], "delta", *SPINS)
N_NEIGHBOURS = 7  # particles at a start: itself, and one for each derivative
_STEP = 2e-8  # in √m and in δ: far above rounding, and far below where nonlinearity shows
_PAIRS_A_BLOCK = 4096  # of a stop and a start, so that the arrays stay in the processor's cache
# Where the moments of b·n, 1 − (2/9)(n·v)², b·∂n/∂δ and (11/18)|∂n/∂δ|² begin.
MOMENT_STARTS = (0, 3, 12, 39)


class Frame(NamedTuple):
    """Six variables for phase space at the start: `matrix` takes them to offsets from the orbit.

    They are the normal coordinates over each mode's `scales`. In 4D the last two are zeta and δ.
    """

    ring: Ring
    scales: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        matrix, twiss = np.array(self.ring.optics.w_matrix), self.ring.twiss
        if self.ring.method == "4d":
            matrix[4:], matrix[:, 4:] = np.eye(6)[4:], np.eye(6)[:, 4:]
            matrix[:4, 5] = [twiss[f"d{name}"][self.ring.turn.start] for name in COORDINATES[:4]]
        return matrix * np.repeat(self.scales, 2)

    def coordinates(self, variables: np.ndarray) -> np.ndarray:
        return self.ring.optics.closed_orbit[:, None] + self.matrix @ variables

    def variables(self, coordinates: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix, coordinates - self.ring.optics.closed_orbit[:, None])


def delta_per_mode(ring: Ring) -> float:
    """Return the amplitude of δ for a synchrotron mode of 1 √m, as the rms along the ring."""
    if ring.method == "4d":
        return 1.0
    w_matrix, momenta = ring.twiss.W_matrix, ring.turn.momenta
    areas = np.abs(mode_areas(w_matrix)[..., 2].sum(axis=1))
    squares = (w_matrix[:, 5, 4:] ** 2).sum(axis=1) / areas * momenta[0] / momenta
    return float(np.sqrt(ring_average(ring.twiss, squares)))


class Transport(NamedTuple):
    """From the start to some stops; the first two axes are the stops and the starting points.

    `rotation` (3, 3) is that of the spins. `orbit` (6, 6) and `turning` (3, 6) are the derivatives
    by the variables of the coordinates, and of the rotation as a vector at the start. `place` (3)
    has x, y and δ.
    """

    rotation: np.ndarray
    orbit: np.ndarray
    turning: np.ndarray
    place: np.ndarray

    def kicks(self, columns: list[int], mode: int | None = None) -> np.ndarray:
        """The kicks (9, columns) of steps in these coordinates, or their part in one `mode`."""
        offsets = np.linalg.solve(self.orbit, np.eye(6)[:, columns])
        if mode is not None:
            offsets *= (np.arange(6) // 2 == mode)[:, None]
        return np.concatenate([offsets, self.turning @ offsets], axis=-2)


def transports(
    frame: Frame, starts: np.ndarray, stops: np.ndarray, side: int = 1
) -> Iterator[Transport]:
    """For the `starts` (6, n) in blocks of stops, from differences to one `side`."""
    turn, count = frame.ring.turn, starts.shape[1]
    steps = side * _STEP / np.repeat(frame.scales * [1, 1, delta_per_mode(frame.ring)], 2)
    variables = starts[..., None] + np.c_[np.zeros(6), np.diag(steps)][:, None]
    particles = turn.probes(frame.coordinates(variables.reshape(6, -1)), with_spins=True)
    size, reached = 2 * max(1, _PAIRS_A_BLOCK // count // 2), 0
    for block in np.split(stops, range(size, len(stops), size)):
        records = turn.recorded(particles, block, _RECORDED, reached)
        records = records.reshape(len(block), 9, count, N_NEIGHBOURS, 2).transpose(4, 0, 2, 1, 3)
        reached, first, second = int(block[-1]), records[0], records[1, :, :, 6:]
        changes, of_second = ((each[..., 1:] - each[..., :1]) / steps for each in (first, second))
        x, y = first[:, :, 6:, 0], second[..., 0]
        images = np.stack([x, y, np.cross(x, y)], axis=-2)
        seen = images[..., 1:, :] @ changes[:, :, 6:]
        turning = np.concatenate(
            [images[..., 2:, :] @ of_second, -seen[..., 1:, :], seen[..., :1, :]], axis=-2
        )
        yield Transport(
            images.swapaxes(-1, -2), changes[:, :, :6], turning, first[:, :, [0, 2, 5], 0]
        )


def in_bends(
    frame: Frame, bends: Bends, starts: np.ndarray
) -> Iterator[tuple[Geometry, Transport]]:
    """Blocks of the bends, and the transport to the entry and the exit of each in turn."""
    done = 0
    for transport in transports(frame, starts, bends.stops):
        rows = slice(done, done := done + len(transport.orbit) // 2)
        report(f"tracking {starts.shape[1]} probes: {done} of {len(bends.rows)} bends")
        yield Geometry(*(column[rows] for column in bends.geometry)), transport


def kicks_inside(geometry: Geometry, transport: Transport, mode: int | None = None) -> np.ndarray:
    """The kicks (places, bends, n, 9), on the parabola of `paths_inside`.

    They are scaled to each particle's own photons, which matters since ∂n/∂δ changes with δ too.
    """
    offsets = (transport.place[::2] + transport.place[1::2]) / 2 - geometry.centre[:, None]
    sizes = 1 + (offsets * geometry.brightening[:, None]).sum(axis=-1, keepdims=True) / 2
    return sizes * paths_inside(geometry, transport, mode)[1]


def paths_inside(
    geometry: Geometry, transport: Transport, mode: int | None = None
) -> list[np.ndarray]:
    """A line, a parabola and a cubic through the kicks at the ends of each bend.

    Their second derivative is κ times the kick of a step in x, which the bend makes of one in δ.
    """
    kicks, t = transport.kicks([5, 0, 2], mode), PLACES[:, None, None, None]
    entry, leaving = (
        np.einsum("enik,ek->eni", kicks[k::2, ..., 1:], geometry.sagitta) for k in (0, 1)
    )
    straight = (1 - t) * kicks[::2, ..., 0] + t * kicks[1::2, ..., 0]
    parabola = straight - t * (1 - t) * (entry + leaving) / 2
    return [straight, parabola, parabola - t * (1 - t) * (2 * t - 1) * (leaving - entry) / 6]


def moments(frame: Frame, bends: Bends, starts: np.ndarray) -> np.ndarray:
    """The moments (n, 120) of the particles that begin the turn at `starts` (6, n)."""
    return np.sum([block_moments(*block) for block in in_bends(frame, bends, starts)], axis=0)


def block_moments(geometry: Geometry, transport: Transport) -> np.ndarray:
    def summed(weights: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        products = (weights[:, None, None] * one).transpose(1, 2, 0) @ other.swapaxes(0, 1)
        return products.reshape(len(products), -1)

    weight, kicks = geometry.weight, kicks_inside(geometry, transport)
    phasor = geometry.velocity + 1j * np.cross(geometry.axis, geometry.velocity)
    axis, phasor = (
        (v[:, None, None] @ transport.rotation[::2])[:, :, 0] for v in (geometry.axis, phasor)
    )
    swing = np.exp(-1j * geometry.precession) * np.sinc(geometry.precession / np.pi)
    along = summed(weight, phasor, phasor.conj()) + summed(weight * swing, phasor, phasor)
    every = kicks.reshape(-1, *kicks.shape[2:])
    return np.hstack(
        [
            np.tensordot(weight, axis, axes=1),
            weight.sum() * np.eye(3).ravel() - along.real / 9,
            summed(weight, axis, np.tensordot(PLACE_WEIGHTS, kicks, axes=1)),
            DIFFUSION * summed(np.outer(PLACE_WEIGHTS, weight).ravel(), every, every),
        ]
    )


def response(n: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The matrices (..., 3, 9) that take a kick to ∂n/∂δ."""
    return np.concatenate([gradient, np.cross(n[..., None, :], np.eye(3))], axis=-1)


def features(n: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The factors (samples, 120) of the moments, from n (samples, 3) and its gradient."""
    matrix = response(n, gradient)
    parts = n, n[:, None] * n[..., None], matrix, matrix.swapaxes(1, 2) @ matrix
    return np.hstack([part.reshape(len(n), -1) for part in parts])
