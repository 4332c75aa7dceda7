"""Probe particles, and the rotations that they measure."""

from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

_ROUNDING = 1e-15


class Species(NamedTuple):
    """A reference particle, in the keywords of ``xt.Particles``."""

    mass0: float
    q0: float
    p0c: float
    anomalous_magnetic_moment: float

    @classmethod
    def of(cls, particle: xt.Particles) -> "Species":
        return cls(*(float(np.ravel(getattr(particle, name))[0]) for name in cls._fields))

    @property
    def leverage(self) -> float:
        """The most that a spin turns for each radian of deflection."""
        return 1 + abs(self.anomalous_magnetic_moment) * float(np.hypot(1, self.p0c / self.mass0))


class Snapshot(NamedTuple):
    """Probes at one place: directions (..., 3), and the rotations (..., 3, 3) of their spins."""

    direction: np.ndarray
    rotation: np.ndarray

    def rows(self, rows: Any) -> "Snapshot":
        return Snapshot(self.direction[rows], self.rotation[rows])


def spin_pairs(species: Species, **values: np.ndarray) -> xt.Particles:
    """Each particle twice in a row, with its spin along x and along y."""
    doubled = {name: np.repeat(value, 2) for name, value in values.items()}
    along_x = np.tile([1.0, 0.0], len(values["x"]))
    return xt.Particles(**{**species._asdict(), **doubled}, spin_x=along_x, spin_y=1 - along_x)


def snapshot(record: Any) -> Snapshot:
    """Reads the `spin_pairs`, or a monitor's record of them."""
    spins = np.stack([record.spin_x, record.spin_y, record.spin_z], axis=-1)
    first, second = spins[::2], spins[1::2]
    momentum = 1 + record.delta[::2]
    x = (record.px[::2] - record.ax[::2]) / momentum
    y = (record.py[::2] - record.ay[::2]) / momentum
    with np.errstate(invalid="ignore"):
        direction = np.stack([x, y, np.sqrt(1 - x**2 - y**2)], axis=-1)
    return Snapshot(direction, np.stack([first, second, np.cross(first, second)], axis=-1))


def deflection(before: Snapshot, after: Snapshot) -> np.ndarray:
    return np.linalg.norm(after.direction - before.direction, axis=-1)


def lag(before: Snapshot, after: Snapshot) -> np.ndarray:
    """The angle by which a spin that set out along the direction of motion ends up off it.

    Without an anomalous moment it is zero in any magnetic field. An element that does not deflect
    has none either: if it turns spins, it is meant to.
    """
    at_start = np.einsum("...ji,...j->...i", before.rotation, before.direction)
    spin = np.einsum("...ij,...j->...i", after.rotation, at_start)
    angle = np.linalg.norm(spin - after.direction, axis=-1)
    return np.where(deflection(before, after) < _ROUNDING, 0.0, angle)


def angle_between(first: Snapshot, second: Snapshot) -> np.ndarray:
    """The angle of the rotation from one snapshot's spins to the other's."""
    chord = np.linalg.norm(second.rotation - first.rotation, axis=(-2, -1)) / np.sqrt(8)
    return 2 * np.arcsin(np.minimum(chord, 1))
