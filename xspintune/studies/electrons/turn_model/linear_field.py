"""This module finds the field n to first order in the amplitudes, from the linearized turn."""

import numpy as np

from ....field.closed_orbit import spin_of_rotation
from ....numerics import rotations
from .photon_kicks import Frame, Transport, response, transports


def linear_turn(frame: Frame, transport: Transport) -> np.ndarray:
    """Return a turn's derivatives (9, 6), from a `transport` whose last stop ends the turn."""
    orbit = transport.orbit[-1, 0].copy()
    orbit[5] *= frame.ring.twiss.particle_on_co.rvv[0]  # from δ to pzeta
    return np.vstack([np.linalg.solve(frame.matrix, orbit), transport.turning[-1, 0]])


def linear_gradient(
    turn: np.ndarray, rotation: np.ndarray, n0: np.ndarray, damping: np.ndarray | None = None
) -> np.ndarray:
    """The gradient (3, 6) of n that a turn reproduces, with or without `damping` of the modes."""
    across = np.cross(n0, np.eye(3)[np.argmin(np.abs(n0))])
    across = rotations.normalized(across)
    across = across + 1j * np.cross(n0, across)
    factor = (rotation[0] + 1j * rotation[1:] @ n0) ** 2 / (rotation @ rotation)
    orbit = turn[:6] if damping is None else turn[:6] * np.exp(-np.repeat(damping, 2))
    drive = factor * across @ np.cross(turn[6:].T, n0).T
    return np.outer(across.conj(), np.linalg.solve((orbit - factor * np.eye(6)).T, drive)).real


def linear_tilts(frame: Frame, stops: np.ndarray) -> np.ndarray:
    """Return how far n tilts from n0 at each of the rising `stops`, at the frame's scales."""
    ring = frame.ring
    blocks = transports(frame, np.zeros((6, 1)), np.append(stops, ring.turn.n_elements))
    transport = Transport(*map(np.concatenate, zip(*blocks, strict=True)))
    n0 = spin_of_rotation(rotation := ring.closed_orbit_rotation(), None).n0
    matrix = response(n0, linear_gradient(linear_turn(frame, transport), rotation, n0))
    return np.linalg.norm(matrix[:, :6] + matrix[:, 6:] @ transport.turning[:-1, 0], axis=(1, 2))
