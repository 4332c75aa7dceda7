"""What the method assumes of a ring, tested by what the line does to probe particles.

`turn.require_trackable` has refused what cannot be tracked at all. Every analysis then comes
through here: each turn must be the same, and particles must be of the line's own kind.
"""

import functools
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import xtrack as xt
from scipy import constants

from .. import _xtrack
from ..errors import SpinError
from ..numerics import rotations
from ..transport import kinds
from .line_with_loss import cavity_indices
from .turn import COORDINATES, Turn, stacked

# Off the axis, where every multipole acts, and inside any usual aperture.
_PROBE = np.array([[1e-4], [1e-6], [2e-4], [-1e-6], [1e-3], [1e-5]])
_TURNS = np.unique(np.concatenate([np.arange(64), np.geomspace(64, 1e9, 200).astype(int)]))
_LATER = 0.0123456789  # in seconds, and no multiple of any usual period
_SAME_KICK = 1e-13
_SAME_RF_PHASE = 1e-8  # in radians a turn; rounding gives 1e-16 times the harmonic number
_RF_STRENGTHS = ("voltage", "crab_voltage", "knl", "ksl")
_SAME_ENERGY = 1e-10  # relative
# In radians. Rounded bend angles leave some 1e-5, and one missing bend of a large ring 3e-3.
_OPEN_RING = 1e-3


def checked_turn(line: xt.Line, at: str | None, losses: np.ndarray | None = None) -> Turn:
    """The turn from `at`, with the reference energy of that place, if every turn is the same."""
    turn = Turn(line, at, losses=losses)
    names = turn.line.element_names
    # Magnets and cavities are xtrack's own, and are known to heed neither the turn nor p0c.
    elements = {name: _xtrack.resolved(turn.line, name) for name in set(names)}
    unknown = {n for n, e in elements.items() if not (kinds.needs_no_check(e) or kinds.family(e))}
    with turn.tracking():
        for name in unknown:
            _require_same_at_all_turns(turn, names.index(name), elements[name])
        _follow_reference_energy(turn, [i for i, name in enumerate(names) if name in unknown])
    return turn


def _require_same_at_all_turns(turn: Turn, index: int, element: Any) -> None:
    # An element that acts for a few turns only has the first of them among its fields.
    marks = np.array([n for n in _numbers_in(element) if 1 <= n < 1e9], dtype=int)
    turns = np.union1d(_TURNS, (marks[:100, None] + np.arange(4)).ravel())
    probes = turn.probes(np.repeat(_PROBE, len(turns) + 1, axis=1))
    probes.at_turn[1:] = turns
    later = turn.probes(_PROBE)
    later.time_s = _LATER
    for particles in (probes, later):
        turn.line.track(particles, ele_start=index, num_elements=1)
    ends = np.hstack([stacked(particles, COORDINATES) for particles in (probes, later)])
    if (probes.state > 0).all() and np.ptp(ends, axis=1).max() > _SAME_KICK:
        raise SpinError(
            f"The element {turn.line.element_names[index]!r} ({type(element).__name__}) acts "
            "differently from turn to turn, so the ring has no invariant spin field. Set its "
            "strength to zero for this analysis; you can switch it on again for tracking."
        )


def _numbers_in(element: Any) -> Iterable[float]:
    for name in _xtrack.c_fields(type(element))[0].keys() | {"ramp"}:
        value = getattr(element, name, ())
        yield from (n for n in np.ravel(value).tolist() if isinstance(n, Real))  # type: ignore[misc]


def _follow_reference_energy(turn: Turn, indices: list[int]) -> None:
    if not indices:
        return
    first, probe = turn.momenta[0], turn.probes(np.zeros((6, 1)))
    rewind = _xtrack.rewinder(probe)
    for index in indices:
        rewind()
        if turn.momenta[index] != first:
            probe.p0c = turn.momenta[index]
        turn.line.track(probe, ele_start=index, num_elements=1)
        turn.momenta[index + 1 :] = probe.p0c[0]
    if abs(turn.momenta[-1] / first - 1) > _SAME_ENERGY:
        changer = turn.line.element_names[np.flatnonzero(np.diff(turn.momenta))[-1]]
        raise SpinError(
            f"The reference momentum starts the turn at p0c = {first:.9g} eV and ends it at "
            f"{turn.momenta[-1]:.9g} eV, so no two turns are the same. Set {changer!r} so that it "
            "comes back to its first value."
        )
    turn.reference["p0c"] = float(turn.momenta[turn.start])


def require_rf_in_step(turn: Turn) -> None:
    """Cavities on an absolute clock are the same each turn only at a harmonic of the turn."""
    length = _xtrack.tracked_length(turn.line)
    period = length / constants.c * np.hypot(1, turn.reference["mass0"] / turn.momenta[0])
    for name in set(turn.line.element_names):
        element = _xtrack.resolved(turn.line, name)
        cavity = _xtrack.magnet_of(element) if kinds.family(element) == "RF" else None
        if cavity is None or not getattr(cavity, "absolute_time", False):
            continue
        if not any(np.any(getattr(cavity, field, 0)) for field in _RF_STRENGTHS):
            continue
        harmonic = cavity.frequency * period + getattr(cavity, "harmonic", 0)
        if 2 * np.pi * abs(harmonic - round(harmonic)) > _SAME_RF_PHASE:
            raise SpinError(
                f"The cavity {name!r} runs on absolute time at "
                f"{harmonic:.12g} times the revolution frequency, so its phase slips from turn to "
                "turn. Give it a whole harmonic number, or set its absolute_time to False."
            )


def require_no_zeta_dependence(turn: Turn, start: np.ndarray) -> None:
    """In 4D zeta slips from turn to turn, so the motion from `start` must not depend on it."""
    starts = np.repeat(start, 3, axis=1)
    starts[4] += 0, 0.013, 0.29
    probes = turn.probes(starts)
    with turn.tracking(ignore_apertures=True):
        turn.advance(probes)
    if np.ptp(stacked(probes, COORDINATES[:4]), axis=1).max() > 1e-11:
        raise SpinError(
            "The transverse motion depends on zeta, as with a crab cavity or an RF multipole, "
            "so it has no 4D tori. Switch those off, or use method='6d' with the main RF on."
        )


def cavity_gains(
    turn: Turn, cavities: list[int], zetas: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The energy in eV (cavities, offsets) gained at each `offset` from the elements' `zetas`."""
    probes = turn.probes(np.zeros((6, len(offsets))))
    rewind, gains = _xtrack.rewinder(probes), []
    with _xtrack.spin_tracking(turn.line):
        for index in cavities:
            rewind()
            probes.zeta, probes.s = zetas[index] + offsets, _xtrack.entry_position(turn.line, index)
            turn.line.track(probes, ele_start=index, num_elements=1)
            gains.append(probes.ptau * probes.p0c)
    return np.reshape(gains, (-1, len(offsets)))


def require_idle_cavities(turn: Turn, rf_focuses: bool) -> None:
    """Refuse 4D motion where cavities hold a part of the ring at another energy."""
    reference_varies = np.ptp(turn.momenta) > 0
    if rf_focuses and not reference_varies:
        return
    gains = cavity_gains(turn, cavity_indices(turn.line), np.zeros(turn.n_elements), np.zeros(1))
    largest = np.abs(gains).max(initial=0)
    cancel = abs(gains.sum()) < 1e-6 * largest
    if largest > _SAME_ENERGY * turn.momenta[0] and (reference_varies or cancel):
        raise SpinError(
            "Cavities hold a part of this ring at another energy, and in 4D they give no energy. "
            "Use method='6d', with a cavity that focuses."
        )


def require_own_kind(turn: Turn, particles: xt.Particles) -> None:
    """`particles` stand at the start of `turn`."""
    for name, own in turn.reference.items():
        if name != "pdg_id" and not np.allclose(getattr(particles, name), own, rtol=1e-9, atol=0):
            raise SpinError(
                f"The particles' {name} is not the line's, which is {own!r} where they stand, so "
                "they would follow another field. Make them with line.build_particles."
            )


def closure_warning(line: xt.Line) -> str | None:
    """A warning's text if the bends do not bring the beam back to its first direction."""
    angles, tilts = line.attr["angle"], line.attr["rot_s_rad"]
    bends = (angles * np.array([np.sin(tilts), -np.cos(tilts), 0 * tilts]))[:, angles != 0]
    total = np.array([1.0, 0, 0, 0])
    if bends[0].any():
        total = functools.reduce(rotations.compose, rotations.from_vector(bends).T)
    elif bends.size:
        total = rotations.from_vector(bends.sum(axis=1))
    if np.linalg.norm(rotations.to_vector(total)) < _OPEN_RING:
        return None
    # The survey is slow, but it also knows the elements that turn the frame.
    frames = line.survey().E_matrix
    opening = np.arccos(np.clip((np.trace(frames[0].T @ frames[-1]) - 1) / 2, -1, 1))
    if opening < _OPEN_RING:
        return None
    return (
        f"The line does not close: it bends by {np.degrees(angles.sum()):.6g} degrees, and ends "
        f"{np.degrees(opening):.3g} degrees from its first direction. The spin tune is that of "
        "this piece and not of the ring. If it is a superperiod, repeat it to make the whole ring."
    )
