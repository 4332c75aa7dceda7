"""The radiating elements of a ring, and the Derbenev-Kondratenko integrals over them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy import constants

from ...errors import SpinError
from ...torus.normal_form import Ring
from ...tracking.energy_loss import loss_per_turn, require_no_helix
from ...tracking.periodic_solution import periodic_twiss
from ..around.element_by_element import row_stops
from .gradient import Slopes

# Elements that radiate less than this share of the strongest one are left out.
_FAINT = 1e-12
_STRAIGHT = 1e-6  # in radians: a closed orbit that bends less in all is only rounding
# Gauss's rule on [0, 1], which is exact for the square of a parabola.
_PLACES = (1 + np.sqrt(3 / 5) * np.array([-1, 0, 1])) / 2
_PLACE_WEIGHTS = np.array([5, 8, 5]) / 18
SOKOLOV_TERNOV = 8 / (5 * np.sqrt(3))


class _Geometry(NamedTuple):
    """One row for each radiating element. Vectors are (x, y, s) on the last axis."""

    weight: np.ndarray  # γ⁵|κ|³L, which sums to one
    axis: np.ndarray  # b: spins polarize along it, and the orbit turns about −b
    velocity: np.ndarray
    precession: np.ndarray  # G·γ times the bending angle
    sagitta: np.ndarray  # κL²/2 in x and y; zero for a thin element
    focusing: np.ndarray  # the square of the betatron phase that the element itself adds


class Bends:
    """The elements in which the closed orbit of `ring` is curved. The turn starts with the line.

    Attributes
    ----------
    twiss : the optics, with the radiation integrals.
    stops : the entry and the exit of each element in turn, as counts of elements.
    energy_loss : in eV a turn.
    gammas : the Lorentz factor on the closed orbit, at twiss's rows.
    rate : 1/τ in 1/s of the Sokolov-Ternov effect alone, for spins across the velocity.
    """

    def __init__(self, ring: Ring) -> None:
        require_no_helix(ring.line)
        self.twiss = twiss = periodic_twiss(
            ring.turn,
            ring.method,
            ring.delta0,
            radiation_integrals=True,
            particle_on_co=ring.twiss.particle_on_co,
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
        rows = np.flatnonzero(np.abs(weight[:-1]) > _FAINT * weight.max())
        self.stops = row_stops(ring.turn)[np.column_stack([rows, rows + 1]).ravel()]
        self.rate = _sokolov_ternov_rate(twiss, weight.sum())

        angle, reference = (kappa * twiss.length)[rows], ring.turn.reference
        velocity = np.column_stack([twiss.rad_int_iv_x, twiss.rad_int_iv_y, twiss.rad_int_iv_z])
        velocity = _unit(velocity[rows] + velocity[rows + 1])
        outwards = np.column_stack([curvature[rows], 0 * angle])
        self._geometry = _Geometry(
            weight=weight[rows] / weight.sum(),
            axis=_unit(np.cross(velocity, outwards)),
            velocity=velocity,
            precession=reference["anomalous_magnetic_moment"] * self.gammas[rows] * angle,
            sagitta=curvature[rows] * np.diff(twiss.s)[rows, None] ** 2 / 2,
            focusing=np.abs(twiss.k1l * twiss.length)[rows] + angle**2,
        )

    def natural_beam(self) -> dict[str, float]:
        """The sizes from the radiation integrals, at the energy of the line's start."""
        twiss, scale = self.twiss, self.gammas / self.gammas[0]

        def mean(power: int, integrand: np.ndarray) -> float:
            total = (integrand * twiss.length).sum()
            return (scale**power * integrand * twiss.length).sum() / total if total else 1.0

        # Where the energy is higher, both the excitation and the damping are stronger.
        i2, sizes = twiss.rad_int_i2_integrand, {}
        for plane in "xy":
            i4, i5 = (twiss[f"rad_int_i{number}{plane}_integrand"] for number in (4, 5))
            emittance = twiss[f"rad_int_eq_gemitt_{plane}"]
            sizes[f"gemitt_{plane}"] = emittance * mean(6, i5) / mean(3, i2 - i4)
        growth = mean(7, twiss.rad_int_i3_integrand) / mean(3, 2 * i2 + twiss.rad_int_i4_integrand)
        return {**sizes, "sigma_delta": twiss.rad_int_sigma_delta * np.sqrt(growth)}

    def integrals(self, blocks: Iterator[Slopes]) -> np.ndarray:
        """The integrals (6, n), over ∮|κ|³ds, of samples whose slopes at `stops` come in `blocks`.

        They are of b·n, 1 − (2/9)(n·v)², b·∂n/∂δ and (11/18)|∂n/∂δ|². Then come the errors of the
        last two from the inside of the bends.
        """
        sums, done = [], 0
        for slopes in blocks:
            rows = slice(done, done + len(slopes.n) // 2)
            geometry = _Geometry(*(column[rows, None] for column in self._geometry))
            sums.append((geometry.weight * _means_inside(geometry, slopes)).sum(axis=1))
            done = rows.stop
        return np.sum(sums, axis=0)


def _means_inside(geometry: _Geometry, slopes: Slopes) -> np.ndarray:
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

    t = _PLACES[:, None, None, None]
    straight = (1 - t) * entry + t * leaving
    parabola = straight - t * (1 - t) * bow
    cubic = parabola - t * (1 - t) * (2 * t - 1) * twist
    linear, quadratic, third = (_coupling(geometry, path) for path in (straight, parabola, cubic))
    errors = np.abs(third - quadratic) + np.abs(quadratic - linear) * geometry.focusing / 8
    errors += _error_from_slope(geometry, n, (entry + leaving) / 2)
    flipping = 1 - 2 / 9 * _mean_square_along_velocity(geometry, n)
    return np.array([_dot(geometry.axis, n), flipping, *quadratic, *errors])


def _error_from_slope(geometry: _Geometry, n: np.ndarray, by_delta: np.ndarray) -> np.ndarray:
    """On a sloping orbit δ also tips the axis of precession, which adds a wave to the parabola."""
    slope = np.linalg.norm(geometry.velocity[..., :2], axis=-1)
    wave = slope * np.minimum(geometry.precession**2 / 12, 2)
    tilt = np.linalg.norm(np.cross(geometry.axis, n), axis=-1)
    return wave * np.array([tilt, 11 / 9 * np.linalg.norm(by_delta, axis=-1)])


def _coupling(geometry: _Geometry, by_delta: np.ndarray) -> np.ndarray:
    integrands = np.array([_dot(geometry.axis, by_delta), 11 / 18 * _dot(by_delta, by_delta)])
    return np.einsum("p,kpen->ken", _PLACE_WEIGHTS, integrands)


def _mean_square_along_velocity(geometry: _Geometry, n: np.ndarray) -> np.ndarray:
    """⟨(n·v)²⟩ while n, which is given at the entry, precesses about −b."""
    phasor = _dot(n, geometry.velocity) + 1j * _dot(n, np.cross(geometry.axis, geometry.velocity))
    swing = phasor**2 * np.exp(-1j * geometry.precession) * np.sinc(geometry.precession / np.pi)
    return (np.abs(phasor) ** 2 + swing.real) / 2


def _turned_back(geometry: _Geometry, vectors: np.ndarray) -> np.ndarray:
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
