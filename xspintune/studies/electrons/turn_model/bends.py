"""The radiating elements of a ring, and the closed orbit in them."""

from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy import constants

from ....errors import SpinError
from ....numerics.rotations import normalized
from ....torus.normal_form import Ring
from ....tracking.energy_loss import loss_per_turn, radiating_twiss
from ....tracking.turn import Turn
from ...around.element_by_element import row_stops

# The weakest elements are left out, up to this share of ∮|κ|³ds and of ∮κ²ds between them.
_FAINT = 1e-7
_MOST_OF = 0.95  # of the loss; tracking and the radiation integrals differ by far less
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
    """The elements in which the closed orbit of `ring` is curved, in the order of its turn.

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
        if ring.turn.losses is not None and ring.turn.losses.sum() < _MOST_OF * self.energy_loss:
            raise SpinError(
                "Some bends have their radiation off, and the polarization counts the photons of "
                "all. Call line.configure_radiation again, which gives its model to every element."
            )
        self.gammas = np.hypot(
            1, ring.turn.momenta * (1 + twiss.delta) / twiss.particle_on_co.mass0
        )
        curvature = np.column_stack([twiss.rad_int_kappa_x, twiss.rad_int_kappa_y])
        kappa = np.linalg.norm(curvature, axis=1)
        weight = self.gammas**5 * kappa**3 * twiss.length
        self.rows = rows = np.flatnonzero(_matters(weight) | _matters(kappa**2 * twiss.length))
        self.rate = _sokolov_ternov_rate(twiss, weight.sum())
        self.period = twiss.s[-1] / (twiss.particle_on_co.beta0[0] * constants.c)
        self.variance = 2 * DIFFUSION * self.rate * self.period

        angle, reference = (kappa * twiss.length)[rows], ring.turn.reference
        velocity = np.column_stack([twiss.rad_int_iv_x, twiss.rad_int_iv_y, twiss.rad_int_iv_z])
        velocity = normalized((velocity[rows] + velocity[rows + 1]).T).T
        outwards = np.column_stack([curvature[rows], 0 * angle])
        # ⟨Δδ²⟩ goes with (1 + δ)⁴, the cube of the field, and the length of the path.
        centre = np.column_stack([twiss.x, twiss.y, twiss.delta])
        gradient = (twiss.k1l * (twiss.angle != 0))[rows, None] * [1, -1]
        by_offset = curvature[rows] * (1 + 3 * gradient / (kappa[rows] * angle)[:, None])
        self.geometry = Geometry(
            weight=weight[rows] / weight[rows].sum(),
            axis=normalized(np.cross(velocity, outwards).T).T,
            velocity=velocity,
            precession=reference["anomalous_magnetic_moment"] * self.gammas[rows] * angle,
            sagitta=curvature[rows] * np.diff(twiss.s)[rows, None] ** 2 / 2,
            focusing=np.abs(twiss.k1l * twiss.length)[rows] + angle**2,
            centre=(centre[rows] + centre[rows + 1]) / 2,
            brightening=np.column_stack([by_offset, np.full(len(rows), 4)]),
        )
        self.start_with(ring.turn)

    def start_with(self, turn: Turn) -> None:
        """Put the elements in the order in which `turn` passes them."""
        order = np.argsort((self.rows - turn.start) % turn.n_elements)
        self.rows, self.geometry = self.rows[order], Geometry(*(c[order] for c in self.geometry))
        stops = row_stops(turn)[np.column_stack([self.rows, self.rows + 1])]
        stops[stops[:, 1] == 0, 1] = turn.n_elements
        self.stops = stops.ravel()


def _matters(parts: np.ndarray) -> np.ndarray:
    rising = np.sort(sizes := np.abs(parts[:-1]))
    return sizes >= rising[np.searchsorted(np.cumsum(rising), _FAINT * sizes.sum())]


def _sokolov_ternov_rate(twiss: xt.TwissTable, integral: float) -> float:
    particle = twiss.particle_on_co
    compton_length = constants.hbar * constants.c / (constants.e * particle.mass0)
    per_curvature = particle.get_classical_particle_radius0() * compton_length * constants.c
    return float(per_curvature * integral / twiss.s[-1] / SOKOLOV_TERNOV)
