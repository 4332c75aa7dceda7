"""Probe particles, and the rotations that they measure."""

from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements import SpinRotator

AMPLITUDES = {"x": 1e-3, "px": 1e-4, "y": 1e-3, "py": 1e-4, "zeta": 1e-2, "delta": 1e-3}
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

    @classmethod
    def of_line(cls, line: xt.Line) -> "Species":
        """Protons of 10 GeV/c stand in for a missing reference particle."""
        reference = _xtrack.reference_particle(line)
        return (
            cls(xt.PROTON_MASS_EV, 1.0, 1e10, 1.79284734463)
            if reference is None
            else cls.of(reference)
        )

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


def copies_of(line: xt.Line, elements: dict[str, Any]) -> dict[str, Any]:
    """Copies without radiation of the line's `elements`, and of the parents of any slices."""
    buffer, copies = _xtrack.new_buffer(), {}
    for name, element in elements.items():
        copies[name] = _xtrack.copy_without_radiation(element, buffer)
        if (whole := _xtrack.whole_of(line, element)) is not element:
            parent = copies[name].parent_name = f"whole {id(whole)}"
            if parent not in copies:
                copies[parent] = _xtrack.copy_without_radiation(whole, buffer)
    return copies


def trial_line(
    line: xt.Line,
    elements: dict[str, Any],
    names: list[str],
    length: float,
    our_kernel: bool = True,
) -> xt.Line:
    """These `names` with the settings of `line` and spin on. Two more follow, not for tracking.

    A drift of the ring's `length` gives a harmonic number its frequency. A rotator brings our
    cached kernel, unless that is not wanted.
    """
    buffer = _xtrack.buffer_of(elements[names[0]])
    last = SpinRotator if our_kernel else xt.Marker
    ending = {"rest": xt.Drift(length=length, _buffer=buffer), "last": last(_buffer=buffer)}
    trial = xt.Line(elements=elements | ending, element_names=[*names, *ending])
    trial.config.update(line.config)
    trial.configure_spin("auto")
    return trial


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
