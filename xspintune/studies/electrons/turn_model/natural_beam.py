"""The damping and the quantum excitation of the three normal modes of a coupled ring.

A photon takes away momentum along the direction of motion. The inverse of twiss's W turns that step
into one of the normal modes: its square excites them, and its change with the modes damps them.
"""

from typing import NamedTuple

import numpy as np
import xtrack as xt

from ....torus.normal_form import Ring
from ....tracking.mode_names import mode_areas
from .bends import PLACE_WEIGHTS, PLACES, Bends

_MEAN_CUBE = np.sqrt(8 / np.pi)  # ⟨|x|³⟩/σ³ of a flat Gaussian beam; a round one has 17% less


class Radiation(NamedTuple):
    """For each mode, the share of its amplitude that a turn damps away, and the action in metres
    that a turn adds. In 4D the third mode is δ, and its action is δ²/2."""

    damping: np.ndarray
    excitation: np.ndarray


def radiation_of(ring: Ring, bends: Bends) -> tuple[Radiation, np.ndarray]:
    """Return the sums, and the part (rows, 3) of the excitation from each row of twiss."""
    twiss, rows, momenta = bends.twiss, bends.rows, ring.turn.momenta
    w_matrix, length = _carried_modes(twiss), twiss.length[rows]
    kappa = np.column_stack([twiss.rad_int_kappa_x, twiss.rad_int_kappa_y])
    ends = np.array([rows, rows + 1])
    inverse = np.linalg.inv(w_matrix[ends])
    steps = _photon_steps(twiss, inverse, ends)
    slopes = -np.einsum("seik,ek->sei", inverse[..., 1:4:2], kappa[rows] * length[:, None])
    inside = _cubic(steps, slopes)

    squares = np.tensordot(PLACE_WEIGHTS, _by_mode(inside**2), axes=1) / 2
    variances = bends.variance * bends.geometry.weight * momenta[rows] / momenta[0]
    excitation = np.zeros((len(twiss), 3))
    excitation[rows] = variances[:, None] * squares

    # The share of its momentum that a particle loses is `strength` times (1 + δ)∫κ²ds.
    strength = 2 / 3 * twiss.particle_on_co.get_classical_particle_radius0() * bends.gammas**3
    loss = (strength * twiss.rad_int_kappa**2 * twiss.length)[rows, None]
    momentum_parts = np.einsum("eik,eki->ei", inverse[0, ..., 1::2], w_matrix[rows, 1::2])
    trace = loss * (momentum_parts + steps[0] * w_matrix[rows, 5])
    trace += strength[rows, None] * _from_fields(twiss, w_matrix, kappa[rows], rows, steps, inside)
    total = trace.sum(axis=0) + _from_thin_edges(twiss, w_matrix, strength[:, None] * kappa)
    return Radiation(_by_mode(total) / 2, excitation.sum(axis=0)), excitation


def quadrupole_share(bends: Bends, emittances: np.ndarray) -> float:
    """Return what the beam's width in the quadrupoles adds to ∮|κ|³ds, as a share of it."""
    twiss = bends.twiss
    squares = (twiss.W_matrix[:, 0:3:2] ** 2 * emittances.repeat(2)).sum(axis=(1, 2))
    rows = np.flatnonzero((twiss.k1l != 0) & (twiss.angle == 0) & (twiss.length > 0))
    widths, lengths = np.sqrt((squares[rows] + squares[rows + 1]) / 2), twiss.length[rows]
    added = _MEAN_CUBE * (np.abs(twiss.k1l[rows]) * widths / lengths) ** 3 @ lengths
    return float(added / (np.abs(twiss.rad_int_kappa) ** 3 @ twiss.length))


def _from_fields(
    twiss: xt.TwissTable,
    w_matrix: np.ndarray,
    kappa: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    inside: np.ndarray,
) -> np.ndarray:
    """The photon's step times the change of ∫κ²ds, for each element and normal coordinate.

    The deflection shows how the field integral changes. In a bend, what the gradient and the longer
    path do not explain of that comes from the pole faces.
    """
    mean_step = np.tensordot(PLACE_WEIGHTS, inside, axes=1)
    by_deflection = _field_integral_change(twiss, w_matrix, kappa, rows)
    entry, leaving = (np.einsum("ek,eki->ei", kappa, w_matrix[r, 0:3:2]) for r in (rows, rows + 1))
    t = PLACES[:, None, None]
    along = np.tensordot(PLACE_WEIGHTS, inside * ((1 - t) * entry + t * leaving), axes=1)
    middle = (entry + leaving) / 2

    gradient, length = twiss.k1l[rows, None], twiss.length[rows, None]
    path = (_reference_curvature(twiss)[rows] * kappa).sum(axis=1, keepdims=True) * length
    faces = by_deflection - (path + gradient) * middle
    focusing = (faces * middle)[:, :4].sum(axis=1) / ((middle[:, :4] ** 2).sum(axis=1) + 1e-300)
    at_faces = steps.mean(axis=0) * faces
    at_faces += focusing[:, None] * (steps[1] - steps[0]) * (leaving - entry) / 4
    in_bends = (path + 2 * gradient) * along + at_faces
    return np.where(twiss.angle[rows, None] != 0, in_bends, 2 * mean_step * by_deflection)


def _from_thin_edges(twiss: xt.TwissTable, w_matrix: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """The same for pole faces that are elements of their own, with the nearest bend's `kappa`."""
    kinds = twiss.element_type.astype(str)
    is_edge = (np.char.find(kinds, "Edge") >= 0) | (np.char.find(kinds, "BendE") >= 0)
    rows, bent = np.flatnonzero(is_edge), np.flatnonzero(twiss.angle)
    if not rows.size or not bent.size:
        return np.zeros(6)
    after = np.searchsorted(bent, rows)
    beside = bent[np.clip([after - 1, after], 0, len(bent) - 1)]
    gaps = np.abs([twiss.s[rows] - twiss.s[beside[0] + 1], twiss.s[beside[1]] - twiss.s[rows]])
    nearest = np.where(gaps[0] <= gaps[1], *beside)
    steps = _photon_steps(twiss, np.linalg.inv(w_matrix[rows]), rows)
    return (steps * _field_integral_change(twiss, w_matrix, kappa[nearest], rows)).sum(axis=0)


def _field_integral_change(
    twiss: xt.TwissTable, w_matrix: np.ndarray, kappa: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Its component along `kappa`, times the length of that, for each normal coordinate."""
    angle = (_reference_curvature(twiss) * twiss.length[:, None])[rows, :, None]
    change = w_matrix[rows, 1:4:2] - w_matrix[rows + 1, 1:4:2] + angle * w_matrix[rows, 5:]
    return np.einsum("ek,eki->ei", kappa, change)


def _reference_curvature(twiss: xt.TwissTable) -> np.ndarray:
    return np.column_stack([twiss.rad_int_kappa0_x, twiss.rad_int_kappa0_y])


def _photon_steps(twiss: xt.TwissTable, inverse: np.ndarray, rows: np.ndarray) -> np.ndarray:
    momentum = np.stack([twiss.kin_px[rows], twiss.kin_py[rows], 1 + twiss.delta[rows]], axis=-1)
    return np.einsum("...ik,...k->...i", inverse[..., 1::2], momentum)


def _cubic(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """At `PLACES`, from the values and the slopes at both ends."""
    t, rise = PLACES[:, None, None], values[1] - values[0]
    bow = (1 - t) * (slopes[0] - rise) - t * (slopes[1] - rise)
    return values[0] + t * rise + t * (1 - t) * bow


def _carried_modes(twiss: xt.TwissTable) -> np.ndarray:
    """W at each row with the phase advance, which twiss takes out, and with unit areas, which it
    lacks where the reference energy has changed."""
    phases = np.exp(2j * np.pi * np.column_stack([twiss.mux, twiss.muy, twiss.muzeta]))
    modes = (twiss.W_matrix[..., 0::2] + 1j * twiss.W_matrix[..., 1::2]) * phases[:, None]
    w_matrix = np.stack([modes.real, modes.imag], axis=-1).reshape(-1, 6, 6)
    areas = mode_areas(w_matrix).sum(axis=1)
    return w_matrix / np.repeat(np.sqrt(np.abs(areas)), 2, axis=1)[:, None]


def _by_mode(pairs: np.ndarray) -> np.ndarray:
    return pairs[..., 0::2] + pairs[..., 1::2]
