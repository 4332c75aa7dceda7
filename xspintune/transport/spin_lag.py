"""Whether the gaps in a line's spin transport matter at a given amplitude."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from . import kinds
from .edits import spoilt_corrections
from .layout import Layout
from .probes import Species, lag, snapshot, spin_pairs

# Radians a turn. This much moves a spin tune by about 1e-6.
NOTICEABLE_ERROR = 1e-5
# The phases of the probes in the three modes, in turns.
_PHASES = np.array([[0, 0, 0], [0.25, 0.25, 0.5], [0.5, 0.125, 0.25], [0.125, 0.625, 0.75]])


def transport_warning(line: xt.Line, twiss: Any, actions: Sequence[float]) -> str | None:
    """A warning's text if the spin transport falls noticeably short at `actions`, or else None.

    `line` must have a tracker with spin switched on, and `twiss` be its periodic solution. The
    actions (jx, jy, jzeta) are in metres. At most one turn of a few particles is tracked.
    """
    layout = Layout(line)
    if complaint := spoilt_corrections(layout):
        return complaint
    indices = np.array(layout.uncorrected(), dtype=int)
    if len(indices) == 0:
        return None
    species = _species(line, twiss)
    probes = _probes(species, twiss, actions)
    probes.at_turn = _xtrack.IDLE_TURN
    line.track(probes, turn_by_turn_monitor="ONE_TURN_EBE")
    record = line.record_last_track
    errors = species.leverage * _lags(record, indices)
    if np.linalg.norm(errors) <= NOTICEABLE_ERROR:
        twists = _edge_twists(layout, record, indices)
        errors = np.hypot(errors, abs(1 + species.anomalous_magnetic_moment) * twists)
    if np.linalg.norm(errors) <= NOTICEABLE_ERROR:
        return None
    return _message(layout, indices, errors)


def _species(line: xt.Line, twiss: Any) -> Species:
    """The anomalous moment may have been filled in on the twiss's particle alone."""
    particles = (getattr(twiss, "particle_on_co", None), _xtrack.reference_particle(line))
    found = [Species.of(particle) for particle in particles if particle is not None]
    return max(found, key=lambda species: abs(species.anomalous_magnetic_moment))


def _probes(species: Species, twiss: Any, actions: Sequence[float]) -> xt.Particles:
    """Particles on the linear torus without an anomalous moment, whose spins should follow them."""
    angles = 2 * np.pi * _PHASES
    pairs = np.stack([np.cos(angles), -np.sin(angles)], axis=-1)
    normalized = (np.sqrt(2 * np.asarray(actions, dtype=float))[:, None] * pairs).reshape(-1, 6)
    offsets = normalized @ twiss.W_matrix[0].T
    offsets[:, 5] *= species.p0c / np.hypot(species.p0c, species.mass0)  # from pzeta to ptau
    names = ("x", "px", "y", "py", "zeta", "ptau")
    values = {name: twiss[name][0] + offsets[:, column] for column, name in enumerate(names)}
    return spin_pairs(species._replace(anomalous_magnetic_moment=0.0), **values)


def _lags(record: Any, indices: np.ndarray) -> np.ndarray:
    """For each element, the largest lag among the probes that came through it."""
    probes = snapshot(record)
    angles = lag(probes.rows(np.s_[:, indices]), probes.rows(np.s_[:, indices + 1]))
    survived = record.state[::2, indices + 1] > 0
    return np.where(survived & np.isfinite(angles), angles, 0.0).max(axis=0)


def _edge_twists(layout: Layout, record: Any, indices: np.ndarray) -> np.ndarray:
    """The field along the path in dipole edges, which deflects nothing and so leaves no lag."""
    x, y = record.x, record.y
    twists = np.zeros(len(indices))
    for row, index in enumerate(indices):
        element = layout.elements[index]
        if isinstance(element, xt.DipoleEdge):
            whole, strength = element, element.k * (element.model != "suppressed")
        elif kinds.family(element) and isinstance(whole := layout.whole(index), kinds.BENDS):
            strength = kinds.dipole_field(whole) * np.sqrt(sum(kinds.active_edges(element, whole)))
        else:
            continue
        cosine, sine = np.cos(whole.rot_s_rad), np.sin(whole.rot_s_rad)
        height = (y[:, index] - whole.shift_y) * cosine - (x[:, index] - whole.shift_x) * sine
        twists[row] = abs(strength) * np.abs(height).max()
    return np.nan_to_num(twists)


def _message(layout: Layout, indices: np.ndarray, errors: np.ndarray) -> str:
    mendable = np.isin(indices, list(layout.mendable))
    remedy = "Call xst.complete_spin_transport(line) first."
    if np.linalg.norm(errors[mendable]) < np.linalg.norm(errors[~mendable]) / 10:
        remedy = (
            "xst.complete_spin_transport cannot mend that; xst.check_spin_transport lists it. "
            "If it is meant to leave spins alone, use xst.declare_spin_transparent."
        )
    worst = indices[np.argmax(errors)]
    return (
        f"The line's spin transport is off by about {np.linalg.norm(errors):.0e} rad a turn here, "
        f"most in {layout.names[worst]!r} ({type(layout.elements[worst]).__name__}). {remedy}"
    )
