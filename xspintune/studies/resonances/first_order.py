"""The strengths of the first-order resonances ν = k ± Q in a range of energy.

On a resonance, the small rotations that an oscillation adds to the closed orbit's spin motion add
up turn after turn. One tracked turn there gives the Fourier integral 2πε, whatever the elements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import ConvergenceWarning, SpinError, warn
from ...field.closed_orbit import spin_of_rotation, warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.options import Options, checked_actions
from ...files.tables import Table
from ...lines.settings import momenta
from ...numerics import rotations
from ...numerics.arguments import real_array
from ...numerics.resonance_names import Resonance, wrapped
from ...torus.normal_form import Ring
from ...tracking.turn import Turn
from .columns import naming_columns
from .energy_sweep import Crossing, EnergySweep

_PROBE = 2e-7  # in √m: linear even at G·γ of thousands, and far above rounding
_WIDEST_RANGE = 10_000
_FOUND = 1e-6


class _Row(NamedTuple):
    resonance: Resonance
    g_gamma: float
    energy0: float
    tune: float
    tune_slope: float
    strength: float
    strength_error: float


def resonance_strengths(
    line: xt.Line,
    jx: float = 0.0,
    jy: float = 0.0,
    jzeta: float = 0.0,
    *,
    g_gamma: ArrayLike | None = None,
    energy0: ArrayLike | None = None,
    p0c: ArrayLike | None = None,
    adiabatic_damping: bool = False,
    at: str | None = None,
    method: str | None = None,
    delta0: float | None = None,
    orientation: Sequence[float] | None = None,
) -> xt.Table:
    """The first-order resonances that the closed-orbit spin tune crosses, and their strengths.

    The normalized strengths of the elements stay fixed, as in `scan`. Full snakes hold the tune
    at 1/2, so nothing is crossed: the table is then empty, and a `SpinWarning` says so. Switch them
    off to get the strengths that they have to overcome. Partial snakes are taken as they are.

    Parameters
    ----------
    jx, jy, jzeta : actions in metres. Only modes with an action are listed; ε grows as √J.
    g_gamma, energy0, p0c : one of these gives the range as (first, last), energies in eV.
    adiabatic_damping : if set, the actions hold at the line's own energy and shrink as 1/βγ.
    at, method, delta0, orientation : as for `spin_field`.

    Returns
    -------
    xt.Table
        A row for each resonance, by rising energy:

        - `name`, `k`, `mx`, `my`, `mzeta`, `order`: ν = k + m·Q, with the full orbit tune, and
          the whole part of ν that brings it nearest to G·γ
        - `g_gamma`, `energy0`: where it lies; `tune`: the mode's full tune there
        - `tune_slope`: d(ν − m·Q)/d(G·γ), which is 1 on a flat ring
        - `strength`, `strength_error`, `converged`
    """
    options = Options(at=at, method=method, delta0=delta0, orientation=orientation)
    actions = checked_actions(jx, jy, jzeta)
    if actions.ndim > 1 or not actions.any():
        raise SpinError("Give one number for each action, and at least one above zero, as jy=1e-8.")
    own_momentum = Turn(line, at).momenta[0]
    ends = _g_gamma_range(line, {"g_gamma": g_gamma, "energy0": energy0, "p0c": p0c})
    if actions[2] and Ring(line, at, method, delta0).method == "4d":
        FieldSolver(line, options).require_modes(actions)
    sweep = EnergySweep(line, options, *ends)
    rows = []
    for crossing in (c for mode in np.flatnonzero(actions) for c in sweep.crossings(int(mode))):
        crossing, gap = sweep.polished(crossing)
        with sweep.ring_at(crossing.g_gamma) as ring:
            damping = own_momentum / ring.turn.momenta[0] if adiabatic_damping else 1
            amplitude = np.sqrt(2 * actions[crossing.mode] * damping)
            rows.append(_row(ring, options, crossing, gap, amplitude))
    with sweep.ring_at(max(ends, key=abs)) as ring:
        damping = own_momentum / ring.turn.momenta[0] if adiabatic_damping else 1
        warn_of_ring(ring, actions * damping)
    table = _table(sorted(rows, key=lambda row: row.energy0))
    _warn(table, sweep)
    return table


def _g_gamma_range(line: xt.Line, energies: dict[str, ArrayLike | None]) -> list[float]:
    given = {name: real_array(name, v) for name, v in energies.items() if v is not None}
    if len(given) != 1 or any(v.shape != (2,) or v[0] == v[1] for v in given.values()):
        raise SpinError(
            "Give one of g_gamma, energy0 and p0c, as the two ends of a range: g_gamma=(40, 50)."
        )
    particle, p0c = line.particle_ref, momenta(line, *given.popitem())
    ends = (particle.anomalous_magnetic_moment[0] * np.hypot(1, p0c / particle.mass0)).tolist()
    if abs(ends[1] - ends[0]) > _WIDEST_RANGE:
        raise SpinError(
            f"The range goes from G*gamma = {ends[0]:.6g} to {ends[1]:.6g}. Check its unit, or "
            f"split it into parts of at most {_WIDEST_RANGE}."
        )
    return sorted(ends)


def _row(ring: Ring, options: Options, crossing: Crossing, gap: float, amplitude: float) -> _Row:
    orbit, mode = spin_of_rotation(ring.closed_orbit_rotation(), options.orientation), crossing.mode
    sign = min((1, -1), key=lambda m: abs(wrapped(orbit.spin_tune - m * ring.tunes[mode])))
    fine, coarse = (_drive(ring, orbit.n0, mode, sign, size) for size in (_PROBE, 2 * _PROBE))
    strength = abs(4 * fine - coarse) / 3 * amplitude
    # A detuning turns the terms of the integral against each other by up to 2π times itself.
    error = abs(fine - coarse) * amplitude + 2 * np.pi * abs(gap) * strength
    slope = crossing.slope * np.sign(wrapped(orbit.spin_tune))
    tune = _full_tune(ring, mode)
    # Where the bends turn the other way about n0, ν is −G·γ.
    k = round((-1 if slope < -0.5 else 1) * crossing.g_gamma - sign * tune)
    m = tuple(sign * (axis == mode) for axis in range(3))
    energy = float(np.hypot(ring.turn.momenta[0], ring.turn.reference["mass0"]))
    return _Row(Resonance(m, k, gap), crossing.g_gamma, energy, tune, slope, strength, error)


def _drive(ring: Ring, n0: np.ndarray, mode: int, sign: int, size: float) -> complex:
    """The complex strength of ν = k + `sign`·Q for a unit amplitude, from probes of this `size`."""
    phasors = np.array([1, 1j, -1, -1j])
    maps = ring.spin_map(np.outer(np.eye(3)[mode], [0, *(size * phasors)]))
    extra = rotations.to_vector(rotations.compose(rotations.inverse(maps[:, :1]), maps[:, 1:]))
    first = rotations.normalized(np.cross(n0, np.eye(3)[np.argmin(np.abs(n0))]))
    across = (first + 1j * np.cross(n0, first)) @ extra
    return complex((across * phasors**sign).mean() / (2 * np.pi * size))


def _full_tune(ring: Ring, mode: int) -> float:
    whole = round(ring.twiss[("qx", "qy")[mode]] - ring.tunes[mode]) if mode < 2 else 0
    return float(whole + ring.tunes[mode])


def _table(rows: list[_Row]) -> xt.Table:
    numbers = {name: np.array([getattr(row, name) for row in rows]) for name in _Row._fields[1:]}
    resonances = [row.resonance for row in rows]
    found = np.array([abs(resonance.distance) < _FOUND for resonance in resonances], dtype=bool)
    # A strength that symmetry cancels is rounding, and is known well enough.
    known = numbers["strength_error"] <= 1e-3 * numbers["strength"] + 1e-7
    return Table({**naming_columns(resonances), **numbers, "converged": found & known})


def _warn(table: xt.Table, sweep: EnergySweep) -> None:
    if not table.converged.all():
        warn(
            f"Not converged: {', '.join(table.name[~table.converged][:5])}. Either the spin tune "
            "only grazes the orbit tune there, or the spin motion is not linear at the smallest "
            "amplitudes. Look at a scan of g_gamma around it.",
            ConvergenceWarning,
        )
    tunes = sweep.folded_spin_tunes()
    if not len(table) and np.ptp(tunes) < min(0.1, np.ptp(sweep.g_gammas) / 5):
        warn(
            f"No first-order resonance is crossed, since the closed-orbit spin tune stays near "
            f"±{tunes.mean():.3f}, as with snakes. Switch them off to get the strengths of the "
            "bare ring, or use xst.jump_strengths on a scan of the action."
        )
