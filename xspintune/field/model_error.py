"""Whether the orbit models that are right only to first order have moved a spin tune."""

from dataclasses import replace

import numpy as np

from ..errors import SpinError
from ..numerics import fourier, rotations
from ..numerics.resonance_names import harmonics_up_to, wrapped
from ..torus.normal_form import Ring
from ..torus.torus import Torus
from ..transport import transport_warning
from ..transport.first_order import FirstOrderModel, first_order_models
from ..transport.layout import Layout
from ..transport.orbit_models import needs_copy, with_second_order
from .field_solver import FieldSolver
from .spin_field import SpinField, data_of

NOTICEABLE_SHARE = 0.01  # of the tune's shift from the closed orbit's
# The second solve has only to tell the effect from the limit, so its tolerance is a share of that.
_TOL_PER_LIMIT = 0.1
_LOOSEST_TOL = 1e-4
_MOST_REMEDIES = 8
_N_SAMPLES = 3
_FURTHEST_MOVE = 1e-5  # of a sample, in √m, so that it is not lost
_SAFETY = 3  # on a bound from so few samples
_HIGHEST_ORDER = 3  # of the terms by which the models differ, with a quadrupole's fringe


def model_warning(
    field_solver: FieldSolver, actions: np.ndarray, spin_tune: float, near: SpinField | None = None
) -> str | None:
    """A warning's text if first-order models move the converged `spin_tune` noticeably, or None.

    That is by more than `tol` and than 1% of its shift. Unless a few tracked samples rule that out,
    the torus is solved again, roughly, with second-order models. The line is left as it was.
    `near` is the field, if it is at hand to start from.
    """
    ring, options = field_solver.ring, field_solver.options
    layout = Layout(ring.line)
    if not (found := first_order_models(layout)) or lacks_transport(ring, layout, actions):
        return None
    shift = wrapped(spin_tune - (field_solver.closed_orbit.spin_tune if field_solver.has_n0 else 0))
    limit = max(options.tol, NOTICEABLE_SHARE * abs(shift))
    tol = max(options.tol, min(_TOL_PER_LIMIT * limit, _LOOSEST_TOL))
    rough = replace(options, tol=tol, solver="auto", corners="cyclic")
    try:
        torus = data_of(near).torus if near else Torus.linear(actions, ring.tunes)
        if _SAFETY * _largest_effect(ring, torus, layout, found) < limit:
            return None
        with with_second_order(layout, found) as line:
            second = FieldSolver(line, rough, like=field_solver)
            second.prepare(actions[None])
            right = second.solve(actions, near, check_by_tracking=False)
    except SpinError as error:
        return model_message(layout, found, f"With second-order models the solve fails ({error})")
    effect = wrapped(spin_tune - right.spin_tune)
    if right.spin_tune_error > max(limit, abs(effect)):
        return model_message(layout, found, "With second-order models the solve does not converge")
    if abs(effect) <= limit:
        return None
    return model_message(
        layout,
        found,
        f"The spin tune is off by {effect:.1e} at the actions {tuple(actions.tolist())}: its shift "
        f"from the closed orbit's is {shift:.3e}, and with second-order models "
        f"{wrapped(right.spin_tune - right.closed_orbit_spin_tune):.3e}",
    )


def solved_model_warning(field_solver: FieldSolver, actions: np.ndarray, tol: float) -> str | None:
    """For studies that only track. A tracked tune differs from a solved one for other reasons too,
    so the torus is solved to `tol` with both kinds of models."""
    if not first_order_models(Layout(field_solver.ring.line)):
        return None
    rough = field_solver.with_tolerance(max(field_solver.options.tol, tol))
    try:
        rough.prepare(actions[None])
        field = rough.solve(actions)
    except SpinError:  # such a study needs no solve, and so does not fail with one
        return None
    return model_warning(rough, actions, field.spin_tune, field) if field.converged else None


def _largest_effect(
    ring: Ring, torus: Torus, layout: Layout, found: list[FirstOrderModel]
) -> float:
    """A bound on the change of the spin tune, or infinity if there is no quick one.

    An eigenvalue of a unitary operator moves no more than the operator does. This one changes with
    the spin maps, with the torus on which they are taken, and with the orbit tunes.
    """
    if needs_copy(layout, found):
        return np.inf
    angles = fourier.off_grid_angles(_N_SAMPLES)
    modes = torus.at(angles)
    starts = ring.optics.coordinates(modes)
    ends, maps = ring.turn.orbit_and_spin(starts)
    with with_second_order(layout, found):
        new_ends, new_maps = ring.turn.orbit_and_spin(starts)
    kicks = np.abs(ring.optics.modes(new_ends) - ring.optics.modes(ends)).max(axis=1)

    # A kick each turn moves the torus by itself over the gap to the harmonic that it has.
    numbers = harmonics_up_to(_HIGHEST_ORDER, torus.excited)
    gaps = 2 * np.abs(np.sin(np.pi * ((numbers @ torus.tunes)[:, None] - torus.tunes)))
    gaps[(numbers[:, None] == np.eye(3)).all(axis=2)] = np.inf  # a mode's own moves its tune
    moves = kicks / np.maximum(gaps.min(axis=0), 1e-12)
    if moves.max() > _FURTHEST_MOVE:
        return np.inf
    moved_maps = ring.spin_map(modes + moves[:, None] * np.exp(3j * angles[::-1]))
    change = sum(rotations.distance(maps, other).max() for other in (new_maps, moved_maps))

    amplitudes = np.sqrt(2 * torus.actions[torus.excited])
    detuning = (kicks[torus.excited] / amplitudes).sum()
    return float(change + detuning) / np.pi


def lacks_transport(ring: Ring, layout: Layout, actions: np.ndarray) -> bool:
    """That has a warning of its own, and no comparison means much before it is mended."""
    if not layout.misplaced and layout.mendable.keys() <= layout.corrections.keys():
        return False
    with ring.turn.tracking():
        return bool(transport_warning(ring.line, ring.twiss, tuple(actions)))


def model_message(layout: Layout, found: list[FirstOrderModel], outcome: str) -> str:
    examples: dict[str, str] = {}
    for each in found:
        examples.setdefault(each.reason, layout.whole_name(each.place))
    causes = "; ".join(f"in {name!r}, {reason}" for reason, name in examples.items())
    remedies = list(dict.fromkeys(each.remedy for each in found))
    if more := len(remedies[_MOST_REMEDIES:]):
        remedies[_MOST_REMEDIES:] = [f"and {more} more that xst.check_spin_transport(line) lists"]
    steps = "".join(f"\n    {each}" for each in (*remedies, "xst.complete_spin_transport(line)"))
    return (
        f"The line has orbit models that are right only to first order ({causes}). {outcome}. "
        f"The remedy:{steps}"
    )
