"""The radiating elements of a ring, and the Derbenev-Kondratenko integrals over them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy import constants

from ....errors import SpinError
from ....torus.normal_form import Ring
from ....tracking.energy_loss import loss_per_turn, radiating_twiss
from ...around.element_by_element import row_stops
from ..gradient import Slopes

# The weakest elements are left out, up to this share of ∮|κ|³ds and of ∮κ²ds between them.
_FAINT = 1e-7
_STRAIGHT = 1e-6  # in radians: a closed orbit that bends less in all is only rounding
# Gauss's rule on [0, 1], which is exact for the square of a parabola.
PLACES = (1 + np.sqrt(3 / 5) * np.array([-1, 0, 1])) / 2
PLACE_WEIGHTS = np.array([5, 8, 5]) / 18
SOKOLOV_TERNOV = 8 / (5 * np.sqrt(3))
DIFFUSION = 11 / 18  # the factor of |∂n/∂δ|² in the rate


class Geometry(NamedTuple):
    """One row for each radiating element. Vectors are (x, y, s) on the last axis."""

    weight: np.ndarray  # γ⁵|κ|³L, which sums to one
    axis: np.ndarray  # b: spins polarize along it, and the orbit turns about −b
    velocity: np.ndarray
    precession: np.ndarray  # G·γ times the bending angle
    sagitta: np.ndarray  # κL²/2 in x and y; zero for a thin element
    focusing: np.ndarray  # the square of the betatron phase that the element itself adds
    centre: np.ndarray  # x, y and δ of the closed orbit, as the mean of both ends
    brightening: np.ndarray  # the derivatives by those of the logarithm of ⟨Δδ²⟩


class Bends:
    """The elements in which the closed orbit of `ring` is curved. The turn starts with the line.

    Attributes
    ----------
    twiss : the optics, with the radiation integrals.
    rows, geometry : the elements, as rows of `twiss`, and the closed orbit in them.
    stops : the entry and the exit of each element in turn, as counts of elements.
    energy_loss : in eV a turn.
    gammas : the Lorentz factor on the closed orbit, at twiss's rows.
    rate : 1/τ in 1/s of the Sokolov-Ternov effect alone, for spins across the velocity.
    period, variance : the time of a turn in seconds, and the ⟨Δδ²⟩ that its photons add.
    """

    def __init__(self, ring: Ring) -> None:
        self.twiss = twiss = radiating_twiss(
            ring.line, ring.turn, ring.method, ring.delta0, particle_on_co=ring.twiss.particle_on_co
        )
        self.energy_loss = loss_per_turn(twiss, ring.turn.momenta)
        if not np.abs(twiss.rad_int_kappa * twiss.length).sum() > _STRAIGHT:
            raise SpinError("The closed orbit is not curved, so nothing radiates. Use real bends.")
        self.gammas = np.hypot(
            1, ring.turn.momenta * (1 + twiss.delta) / twiss.particle_on_co.mass0
        )
        curvature = np.column_stack([twiss.rad_int_kappa_x, twiss.rad_int_kappa_y])
        kappa = np.linalg.norm(curvature, axis=1)
        weight = self.gammas**5 * kappa**3 * twiss.length
        self.rows = rows = np.flatnonzero(_matters(weight) | _matters(kappa**2 * twiss.length))
        self.stops = row_stops(ring.turn)[np.column_stack([rows, rows + 1]).ravel()]
        self.rate = _sokolov_ternov_rate(twiss, weight.sum())
        self.period = twiss.s[-1] / (twiss.particle_on_co.beta0[0] * constants.c)
        self.variance = 2 * DIFFUSION * self.rate * self.period

        angle, reference = (kappa * twiss.length)[rows], ring.turn.reference
        velocity = np.column_stack([twiss.rad_int_iv_x, twiss.rad_int_iv_y, twiss.rad_int_iv_z])
        velocity = _unit(velocity[rows] + velocity[rows + 1])
        outwards = np.column_stack([curvature[rows], 0 * angle])
        # ⟨Δδ²⟩ goes with (1 + δ)⁴, the cube of the field, and the length of the path.
        centre = np.column_stack([twiss.x, twiss.y, twiss.delta])
        gradient = (twiss.k1l * (twiss.angle != 0))[rows, None] * [1, -1]
        by_offset = curvature[rows] * (1 + 3 * gradient / (kappa[rows] * angle)[:, None])
        self.geometry = Geometry(
            weight=weight[rows] / weight[rows].sum(),
            axis=_unit(np.cross(velocity, outwards)),
            velocity=velocity,
            precession=reference["anomalous_magnetic_moment"] * self.gammas[rows] * angle,
            sagitta=curvature[rows] * np.diff(twiss.s)[rows, None] ** 2 / 2,
            focusing=np.abs(twiss.k1l * twiss.length)[rows] + angle**2,
            centre=(centre[rows] + centre[rows + 1]) / 2,
            brightening=np.column_stack([by_offset, np.full(len(rows), 4)]),
        )

    def integrals(self, blocks: Iterator[Slopes]) -> np.ndarray:
        """The integrals (6, n), over ∮|κ|³ds, of samples whose slopes at `stops` come in `blocks`.

        They are of b·n, 1 − (2/9)(n·v)², b·∂n/∂δ and (11/18)|∂n/∂δ|². Then come the errors of the
        last two from the inside of the bends.
        """
        sums, done = [], 0
        for slopes in blocks:
            rows = slice(done, done + len(slopes.n) // 2)
            geometry = Geometry(*(column[rows, None] for column in self.geometry))
            sums.append((geometry.weight * _means_inside(geometry, slopes)).sum(axis=1))
            done = rows.stop
        return np.sum(sums, axis=0)


def _matters(parts: np.ndarray) -> np.ndarray:
    rising = np.sort(sizes := np.abs(parts[:-1]))
    return sizes >= rising[np.searchsorted(np.cumsum(rising), _FAINT * sizes.sum())]


def _means_inside(geometry: Geometry, slopes: Slopes) -> np.ndarray:
    """The integrands' means (6, elements, n) over each element, from the slopes at its ends.

    In the frame that turns with the spins, n stands still in a bend, and ∂n/∂δ is close to a
    parabola. Its second derivative is κ·∂n/∂x, since the bend turns a step in δ into one in x.
    """
    n, entry, leaving = slopes.n[::2], slopes.by_delta[::2], slopes.by_delta[1::2]
    leaving = _turned_back(geometry, leaving)
    bow, bow_out = (
        np.einsum("enik,enk->eni", slopes.gradient[side::2, ..., 0:3:2], geometry.sagitta)
        for side in (0, 1)
    )
    bow_out = _turned_back(geometry, bow_out)
    bow, twist = (bow + bow_out) / 2, (bow_out - bow) / 6

    t = PLACES[:, None, None, None]
    straight = (1 - t) * entry + t * leaving
    parabola = straight - t * (1 - t) * bow
    cubic = parabola - t * (1 - t) * (2 * t - 1) * twist
    linear, quadratic, third = (_coupling(geometry, path) for path in (straight, parabola, cubic))
    errors = np.abs(third - quadratic) + np.abs(quadratic - linear) * geometry.focusing / 8
    errors += _error_from_slope(geometry, n, (entry + leaving) / 2)
    flipping = 1 - 2 / 9 * _mean_square_along_velocity(geometry, n)
    return np.array([_dot(geometry.axis, n), flipping, *quadratic, *errors])


def _error_from_slope(geometry: Geometry, n: np.ndarray, by_delta: np.ndarray) -> np.ndarray:
    """On a sloping orbit δ also tips the axis of precession, which adds a wave to the parabola."""
    slope = np.linalg.norm(geometry.velocity[..., :2], axis=-1)
    wave = slope * np.minimum(geometry.precession**2 / 12, 2)
    tilt = np.linalg.norm(np.cross(geometry.axis, n), axis=-1)
    return wave * np.array([tilt, 11 / 9 * np.linalg.norm(by_delta, axis=-1)])


def _coupling(geometry: Geometry, by_delta: np.ndarray) -> np.ndarray:
    integrands = np.array([_dot(geometry.axis, by_delta), DIFFUSION * _dot(by_delta, by_delta)])
    return np.einsum("p,kpen->ken", PLACE_WEIGHTS, integrands)


def _mean_square_along_velocity(geometry: Geometry, n: np.ndarray) -> np.ndarray:
    """⟨(n·v)²⟩ while n, which is given at the entry, precesses about −b."""
    phasor = _dot(n, geometry.velocity) + 1j * _dot(n, np.cross(geometry.axis, geometry.velocity))
    swing = phasor**2 * np.exp(-1j * geometry.precession) * np.sinc(geometry.precession / np.pi)
    return (np.abs(phasor) ** 2 + swing.real) / 2


def _turned_back(geometry: Geometry, vectors: np.ndarray) -> np.ndarray:
    along = _dot(geometry.axis, vectors)[..., None] * geometry.axis
    angle = geometry.precession[..., None]
    return (
        along + np.cos(angle) * (vectors - along) + np.sin(angle) * np.cross(geometry.axis, vectors)
    )


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", one, other)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _sokolov_ternov_rate(twiss: xt.TwissTable, integral: float) -> float:
    particle = twiss.particle_on_co
    compton_length = constants.hbar * constants.c / (constants.e * particle.mass0)
    per_curvature = particle.get_classical_particle_radius0() * compton_length * constants.c
    return float(per_curvature * integral / twiss.s[-1] / SOKOLOV_TERNOV)
