"""The spin motion on the closed orbit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError, SpinTransportWarning, warn
from ..lines.frozen_knobs import stale_knobs
from ..numerics import rotations
from ..torus.normal_form import Ring
from ..torus.quiet_start import start_advice
from ..tracking.assumptions import closure_warning
from ..transport import transport_warning
from .options import Options

# Below this a component of n0 is rounding, or an imperfection that should not flip the sign.
_NEGLIGIBLE = 1e-6
# sin(πν) below which the errors of the tracked orbit, some 1e-8 in the tune, set n0.
_DEGENERATE = 1e-6


@dataclass(frozen=True, eq=False)
class ClosedOrbitSpin:
    """The periodic spin direction `n0` (x, y, s). Spins turn by −2π·`spin_tune` about it."""

    n0: np.ndarray
    spin_tune: float


def closed_orbit_spin(
    line: xt.Line,
    *,
    at: str | None = None,
    method: str | None = None,
    delta0: float | None = None,
    orientation: Sequence[float] | None = None,
    energy_loss: bool = False,
) -> ClosedOrbitSpin:
    """n0 and the spin tune on the closed orbit, from the tracked one-turn rotation.

    The options are those of `spin_field`. Unlike ``line.twiss(spin=True)``, this works for a
    horizontal n0, and the tune is not folded: it lies in [0, 1).
    """
    options = Options(at, method, delta0, orientation=orientation, energy_loss=energy_loss)
    ring = ring_for(line, options)
    warn_of_ring(ring, np.zeros(3))
    return spin_of_rotation(ring.closed_orbit_rotation(), options.orientation)


def ring_for(line: xt.Line, options: Options, like: Ring | None = None) -> Ring:
    return Ring(line, options.at, options.method, options.delta0, like, options.energy_loss)


def has_unique_n0(rotation: np.ndarray) -> bool:
    return bool(np.linalg.norm(rotation[1:]) >= _DEGENERATE)


def spin_of_rotation(rotation: np.ndarray, orientation: Sequence[float] | None) -> ClosedOrbitSpin:
    if not has_unique_n0(rotation):
        raise SpinError(
            "n0 is not unique: the closed-orbit spin tune is an integer (the resonance nu = k), so "
            "every spin on that orbit returns to itself. Ask spin_field for a finite action, "
            "change the energy a little, or insert a snake."
        )
    return spin_along(rotation[1:], rotation, orientation)


def spin_along(
    axis: np.ndarray, rotation: np.ndarray, orientation: Sequence[float] | None
) -> ClosedOrbitSpin:
    """±`axis` as n0, with the tune of the closed orbit's `rotation` about it."""
    axis = rotations.normalized(axis)
    n0 = _oriented(axis[:, None], orientation)[:, 0]
    if not n0.any():
        raise SpinError(
            f"orientation={orientation} is perpendicular to n0 = ±{np.round(axis, 6)}, so it picks "
            "neither sign. Give a direction that has a component along n0."
        )
    return ClosedOrbitSpin(n0 + 0.0, float(_tunes_about(n0, rotation)))


def spins_of_rotations(
    quaternions: np.ndarray, orientation: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the closed orbit's rotations (4, n): whether each has an n0, that n0, and the tune."""
    n0 = _oriented(rotations.normalized(quaternions[1:]), orientation)
    has_n0 = (np.linalg.norm(quaternions[1:], axis=0) >= _DEGENERATE) & n0.any(axis=0)
    return has_n0, n0, _tunes_about(n0, quaternions)


def _oriented(axes: np.ndarray, orientation: Sequence[float] | None) -> np.ndarray:
    """±`axes` (3, n) by the convention, and zero where that picks neither sign."""
    leanings = axes[[1, 2, 0]] if orientation is None else np.array([orientation]) @ axes
    signs = np.sign(leanings) * (np.abs(leanings) > _NEGLIGIBLE)
    return axes * signs[np.argmax(signs != 0, axis=0), np.arange(axes.shape[1])]


def _tunes_about(n0: np.ndarray, quaternions: np.ndarray) -> np.ndarray:
    return -np.arctan2((quaternions[1:] * n0).sum(axis=0), quaternions[0]) / np.pi % 1 % 1


def warn_of_ring(ring: Ring, actions: np.ndarray, torus: str = "nonlinear") -> None:
    """Warn if the line may not be the ring that the user means, or the `torus` not the beam."""
    if torus == "linear":
        warn(start_advice(ring, actions))
    warn(closure_warning(ring.line))
    warn(stale_knobs(ring.line))
    with _xtrack.spin_tracking(ring.line, ring.turn.kill_rf):
        shortfall = transport_warning(ring.line, ring.twiss, tuple(actions))
    warn(shortfall, SpinTransportWarning)
