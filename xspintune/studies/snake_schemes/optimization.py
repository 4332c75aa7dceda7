"""`optimize_snakes`, which checks its arguments and joins the steps of the search."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import ConvergenceWarning, SpinError, warn, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.model_error import model_warning
from ...field.options import Options, checked_actions
from ...numerics.arguments import require_between, require_count, require_limit
from ...numerics.threads import single_threaded_blas
from ...tracking.turn import Turn
from ..scan.plan import Plan
from ..scan.size import MAX_POINTS, count_points, require_few_enough
from .named_snakes import named_snakes
from .objectives import OBJECTIVES
from .scheme_table import require_free_names, scheme_table
from .study import Study, Wishes

_STEP_ROUNDING = 1e-4  # relative, so that 0.3927 stands for π/8
_MOST_ESTIMATES = 1_000_000  # all of them are made, and kept


def optimize_snakes(
    line: xt.Line,
    snakes: Iterable[str],
    jx: float = 0.0,
    jy: float = 0.0,
    jzeta: float = 0.0,
    *,
    g_gamma: ArrayLike | None = None,
    energy0: ArrayLike | None = None,
    p0c: ArrayLike | None = None,
    objective: str = "mean_p_lim",
    spin_tune: float = 0.5,
    tune_tolerance: float = 1e-3,
    angle_step: float | None = None,
    max_phase_shift: float = 0.0,
    adiabatic_damping: bool = False,
    n_schemes: int = 5,
    max_estimates: int | None = None,
    max_fields: int | None = None,
    with_progress: bool = True,
    **options: Any,
) -> xt.Table:
    """The best horizontal axes for these snakes over a range of energy. The line is not changed.

    Parameters
    ----------
    snakes : names of `SpinRotator` elements. They keep their angles, and other rotators their axes.
    jx, jy, jzeta : the actions in metres of the torus on which the schemes are judged.
    g_gamma, energy0, p0c : one of these gives the energies. By default it is the line's own.
    objective : the largest ``"mean_p_lim"`` or ``"min_p_lim"``, or the least ``"tune_spread"``.
    spin_tune, tune_tolerance : on the closed orbit, each scheme keeps this close to that tune at
        all the energies.
    angle_step : keeps the axes and phases to its multiples, such as ``np.pi / 8``.
    max_phase_shift : lets the vertical phase advance of each arc between the snakes change by up to
        this many radians, while Qy stays. ``np.pi`` allows any.
    adiabatic_damping : if set, the actions hold at the line's own energy and shrink as 1/βγ.
    n_schemes : the most rows of the table.
    max_estimates : how many schemes are tried by a quick estimate. By default 150 times the square
        of the number of free angles, up to 8000. You may give up to a million.
    max_fields : after so many fields, the ranking only finishes the schemes that lead. By default
        it is enough for about 100 schemes in one mode, and fewer in more.
    **options : as for `spin_field`. `max_effort` also limits each point that is hard to solve.

    Returns
    -------
    xt.Table
        The best scheme first. `apply_snake_scheme` sets a line to a row. Columns:

        - one for each snake: its axis, in radians from x towards s
        - ``<snake>_phase_y``, with `max_phase_shift`: the phase in radians that is added there
        - `mean_p_lim`, `min_p_lim`: over the energies, and `mean_p_lim_error`
        - `tune_spread`: the width of the band that holds the tune at all energies, on the torus and
          on the closed orbit
        - `closed_orbit_tune_error`: the largest distance from `spin_tune`
        - `converged`, `n_unconverged`, `reason`: a point that has not converged counts as badly as
          its error allows, down to P_lim = 0

        ``table.present`` has the same for the line's own scheme. ``table.curves[name]`` has
        `p_lim`, `tune_shift` and `converged` at ``table.energies``, for rows and ``"present"``.
    """
    delta0 = options.pop("delta0", None)
    checked = _checked_options(options)
    start = Turn(line, checked.at).start
    found = named_snakes(line, snakes)
    require_free_names([snake.name for snake in found])
    energies = {"g_gamma": g_gamma, "energy0": energy0, "p0c": p0c}
    plan = _plan(line, checked, (jx, jy, jzeta), energies, delta0, adiabatic_damping)
    wishes = Wishes(
        objective,
        spin_tune,
        tune_tolerance,
        _checked_step(angle_step),
        max_phase_shift,
        n_schemes,
        max_estimates,
        max_fields,
    )
    _check_wishes(wishes, len(found), bool(jy))

    with single_threaded_blas():
        study = Study(line, found, start, plan, with_progress)
        results, counts, is_settled = study.best(wishes)
        present = study.present(spin_tune)
    table = scheme_table(
        results,
        present,
        snakes=[snake.name for snake in found],
        objective=objective,
        tune_tolerance=float(tune_tolerance),
        energies={plan.names[0]: plan.settings[:, 0].tolist()},
        **counts,
    )
    index = int(study.arcs.indices[-1])
    with suppress(SpinError), plan.applied(line, index) as own:
        solver, point = FieldSolver(line, own), present.points[index]
        warn_of_ring(solver.ring, plan.actions.max(axis=0))
        tune = solver.closed_orbit.spin_tune + point.shift
        if not point.reason:
            warn_of_models(model_warning(solver, plan.actions[index], tune))
    if (flagged := np.flatnonzero(~table.converged)).size:
        warn(
            f"In {flagged.size} of {len(table)} schemes some points have not converged, and count "
            f"as badly as their errors allow. Row {flagged[0]}: {table.reason[flagged[0]]}",
            ConvergenceWarning,
        )
    if not is_settled:
        warn(
            f"The ranking stopped after {table.n_fields} fields. The table's figures hold, but "
            "other schemes may be better. Raise max_fields.",
            ConvergenceWarning,
        )
    return table


def _checked_options(keywords: dict[str, Any]) -> Options:
    options, usual = Options.from_keywords(keywords), Options()
    for name in ("solver", "n_samples", "energy_loss"):
        if getattr(options, name) != getattr(usual, name):
            raise SpinError(
                f"optimize_snakes does not take {name}. Leave it out, and give it to a scan of the "
                "scheme that you choose."
            )
    return options


def _plan(
    line: xt.Line,
    options: Options,
    actions: tuple[float, float, float],
    energies: dict[str, ArrayLike | None],
    delta0: float | None,
    adiabatic_damping: bool,
) -> Plan:
    if (by_mode := checked_actions(*actions)).ndim > 1 or not by_mode.any():
        raise SpinError(
            "Schemes are compared on one torus, and on the closed orbit all are alike. Give one "
            "number above zero for jy, and maybe for jx or jzeta."
        )
    if delta0 is not None:
        require_between("delta0", delta0, -1, np.inf)
    if all(values is None for values in energies.values()):
        energies = {"p0c": line.particle_ref.p0c[0]}
    require_few_enough(count_points(list(energies.values())), MAX_POINTS)
    parameters = {**energies, "delta0": delta0}
    return Plan.checked(line, options, actions, parameters, {}, adiabatic_damping)


def _checked_step(step: float | None) -> float | None:
    if step is None:
        return None
    require_between("angle_step", step, 0, np.inf)
    count = round(np.pi / step)
    if abs(count * step / np.pi - 1) > _STEP_ROUNDING:
        raise SpinError(
            f"angle_step={step:g} does not divide half a turn. Give radians, such as np.pi / 8."
        )
    return np.pi / count


def _check_wishes(wishes: Wishes, n_snakes: int, has_vertical_motion: bool) -> None:
    if not isinstance(wishes.objective, str) or wishes.objective not in OBJECTIVES:
        known = ", ".join(map(repr, OBJECTIVES))
        raise SpinError(f"objective={wishes.objective!r} is not known. Use one of {known}.")
    require_between("spin_tune", wishes.spin_tune, 0, 1)
    require_between("tune_tolerance", wishes.tune_tolerance, 0, np.inf)
    require_limit("max_phase_shift", wishes.max_phase_shift, 0, np.pi)
    require_count("n_schemes", wishes.n_schemes)
    for name, most in (("max_estimates", _MOST_ESTIMATES), ("max_fields", np.iinfo(int).max)):
        if getattr(wishes, name) is not None:
            require_limit(name, getattr(wishes, name), most=most)
    if wishes.max_phase_shift and not (n_snakes > 1 and has_vertical_motion):
        raise SpinError(
            "The vertical phase advances matter only between two or more snakes, and with jy. "
            "Leave max_phase_shift out."
        )
    if 0 < wishes.max_phase_shift < (wishes.angle_step or 0) * (1 - _STEP_ROUNDING):
        raise SpinError("max_phase_shift is less than one angle_step. Raise it, or leave one out.")
