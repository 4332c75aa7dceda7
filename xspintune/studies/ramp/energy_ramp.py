"""`ramp`, which checks what it is asked, and joins the steps."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from tqdm import tqdm

from ... import _xtrack
from ...errors import ConvergenceWarning, SpinError, warn, warn_if_unconverged, warn_of_models
from ...field.closed_orbit import spin_of_rotation, warn_of_ring
from ...field.field_solver import FieldSolver
from ...field.model_error import solved_model_warning
from ...field.options import ACTIONS, Options, checked_actions
from ...files.safe_writing import PathLike
from ...lines.frozen_knobs import stale_knobs, stale_knobs_among
from ...maps.kernel import thread_count
from ...numerics.arguments import require_count, require_fraction
from ...numerics.threads import single_threaded_blas
from ...torus.quiet_start import advising, start_advice
from ...tracking.turn import Turn
from ..beams.amplitudes import geometric_emittances
from ..gaussian_average import N_SETS
from ..long_runs.progress import shows_progress
from ..long_runs.workers import Workers
from ..scan.plan import checked_variables
from .beam import Beam
from .checkpoint import Checkpoint
from .corners import with_corners
from .flight import Crew
from .moving_bucket import WeakCavitiesError
from .passage import Goal, Passage
from .schedule import Schedule
from .survey import Survey
from .table import RESERVED_NAMES, table_of

_OPTIONS = ("at", "method", "delta0", "torus", "orientation", "max_effort")
_TURNS_A_ROW, _FEWEST_ROWS, _MOST_ROWS, _MOST_GIVEN_ROWS = 4096, 100, 2000, 100_000
_MOST_GIVEN_PARTICLES = 10_000_000
_NOTICEABLE_TUNE = 1e-7  # an error of the spin tune from first-order orbit models
_TAIL = 0.05  # of tol, for the share of a Gaussian beam that lies beyond its outermost particles


def ramp(
    line: xt.Line,
    jx: float = 0.0,
    jy: float = 0.0,
    jzeta: float = 0.0,
    *,
    nemitt_x: float = 0.0,
    nemitt_y: float = 0.0,
    nemitt_zeta: float | None = None,
    sigma_z: float | None = None,
    g_gamma: ArrayLike | None = None,
    energy0: ArrayLike | None = None,
    p0c: ArrayLike | None = None,
    turns: ArrayLike | None = None,
    seconds: ArrayLike | None = None,
    variables: Mapping[str, ArrayLike] | None = None,
    tol: float = 0.005,
    n_particles: int | None = None,
    max_particles: int | None = None,
    n_rows: int | None = None,
    moving_bucket: bool | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    with_progress: bool = True,
    **options: Any,
) -> xt.Table:
    """Track spins that start along n through a ramp, and tell how much polarization arrives.

    Parameters
    ----------
    jx, jy, jzeta : the actions of one torus at the start of the ramp, in metres. They then damp.
    nemitt_x, nemitt_y, nemitt_zeta, sigma_z : a Gaussian beam instead, as for `actions`. The bunch
        length is that at the start.
    g_gamma, energy0, p0c : one of these gives the energy, as (first, last) or as the rows of a
        table. It may rise or fall, and is linear between the rows. Strengths are normalized, so
        the magnets follow it.
    turns, seconds : one of these gives the duration, or the moment of each row.
    variables : values for line variables by name, each as one number, as (first, last) or for each
        row. They may drive the energy too, as ``t_turn_s`` does through an ``xt.EnergyProgram``.
        The line is restored afterwards.
    tol : the error of `transmission` to reach. The particles double until it is reached.
    n_particles : fixes their number instead. It is rounded up to a multiple of 8, and may be ten
        million at the most.
    max_particles : the most to use. By default, what takes a few minutes, and at least 64.
    n_rows : of the result. By default there are 101 to 2001, by the length of the ramp.
    moving_bucket : whether the line's cavities accelerate, at a synchronous phase, when there is
        synchrotron motion. If False, all particles gain energy alike and the bucket stays as the
        line has it. By default that is done only if the cavities are too weak, with a warning.
    executor : a ``concurrent.futures`` executor or a Dask client, which shares the particles out.
        It does not change the table.
    checkpoint : a file that keeps the particles. The same call again goes on from there.
    with_progress : whether to show a progress bar. xtrack's own settings can hide it too.
    **options : `at`, `method`, `delta0`, `torus`, `orientation` and `max_effort`, as for
        `spin_field`. Without a longitudinal action, `method` is "4d" unless it is given.

    Returns
    -------
    xt.Table
        Rows at evenly spaced turns, with the columns:

        - `turn`, `time`, `g_gamma`, `energy0`, `p0c` and the variables
        - `s_dot_n`, the mean of S·n, and its `error`
        - `polarization`, which the beam would keep if the ramp stopped there, and its limit `p_lim`
        - `spin_x`, `spin_y`, `spin_z`: the mean spin at that very turn
        - `lost`: the share of the particles that have left the bucket or the stable region
        - `closed_orbit_spin_tune`
        - `loss`, `resonance`, `resonance_g_gamma`: the largest losses, each in its row

        Its attributes are:

        - `transmission`, the last `s_dot_n`, and `transmission_error`, for a confidence of 99%
        - `converged`: whether that error is within `tol`. If not, `reason` says why
        - `n_particles`, and `map_error`, the largest error of the fitted maps in one turn
        - `losses`: a table of the largest losses, with their energies and resonances
    """
    workers = Workers(executor, checkpoint)
    checked = _checked_options(options)
    Turn(line, checked.at)
    energies = {"g_gamma": g_gamma, "energy0": energy0, "p0c": p0c}
    variables = checked_variables(line, variables, RESERVED_NAMES, "ramp")
    schedule = Schedule.checked(line, checked, energies, variables, turns, seconds)
    schedule = with_corners(schedule, line, any(each is not None for each in energies.values()))
    goal = _goal(tol, n_particles, max_particles, n_rows, schedule.n_turns)
    sizes = nemitt_x, nemitt_y, nemitt_zeta, sigma_z

    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        survey = Survey(line, schedule, checked, moving_bucket=False)
        beam = _beam(survey, (jx, jy, jzeta), sizes, tol)
        survey = _with_its_acceleration(survey, beam, moving_bucket)
        if sigma_z:
            beta = (survey.frame_at(0).optics.w_matrix[4, 4:] ** 2).sum()
            beam = replace(beam, emittances=np.append(beam.emittances[:2], sigma_z**2 / beta))
        _warn_of_line(survey, beam.actions + 2 * beam.emittances)
        with survey.ring_at(0) as ring:
            # A beam that is off its tori by this share is larger by about its square.
            advice = start_advice(ring, beam.actions + beam.emittances, np.sqrt(tol))
        flaw = advice if beam.gaussian.any() or checked.torus == "linear" else ""
        warn(flaw and f"The ramp will not converge. {flaw}", ConvergenceWarning)
        stack.enter_context(advising(lambda: advice))
        saved = None
        if checkpoint is not None:
            how = [getattr(survey.options, name) for name in _OPTIONS[:-1]]
            given = [jx, jy, jzeta, *sizes, tol, goal.rows, survey.moving_bucket, how]
            saved = Checkpoint(checkpoint, line, schedule, given)
        # Python's threads and not OpenMP's, which hang in a forked worker.
        workers.executor = executor or stack.enter_context(ThreadPoolExecutor(thread_count()))
        is_shown = shows_progress(with_progress)
        layout = {"unit": "turn", "unit_scale": True, "leave": False, "disable": not is_shown}
        bar = stack.enter_context(tqdm(desc="Spin ramp", total=schedule.n_turns, **layout))
        passage = Passage(survey, beam, goal, Crew(workers), saved, bar, flaw)
        table = table_of(passage, passage.run())
    warn_if_unconverged(table.reason)
    return table


def _warn_of_line(survey: Survey, actions: np.ndarray) -> None:
    """It looks at both ends of the ramp, and at the whole range of the variables."""
    line, schedule, options, of_knobs = survey.line, survey.schedule, survey.options, None
    for place in (0, len(schedule.clock) - 1)[: 1 + bool(schedule.plan.variables)]:
        with survey.ring_at(place) as ring:
            warn_of_ring(ring, actions)
            of_knobs = of_knobs or stale_knobs(line)  # `warn_of_ring` has told of that
            if options.orientation:  # it is an error if that picks no sign
                spin_of_rotation(ring.closed_orbit_rotation(), options.orientation)
    if _xtrack.radiation_is_on(line):
        warn(
            "The line has radiation on, and a ramp leaves out its damping and its noise. The "
            "result holds only for a ramp that is shorter than the damping time."
        )
    if not of_knobs:
        warn(stale_knobs_among(line, schedule.sampled_variables))
    with survey.line_at(0), suppress(SpinError):
        warn_of_models(solved_model_warning(FieldSolver(line, options), actions, _NOTICEABLE_TUNE))


def _checked_options(options: dict[str, Any]) -> Options:
    checked = Options.from_keywords(options)
    for name in options.keys() - _OPTIONS:
        raise SpinError(f"A ramp has no option {name!r}. It takes {', '.join(_OPTIONS)}.")
    return checked


def _goal(
    tol: float, n_particles: int | None, max_particles: int | None, n_rows: int | None, n_turns: int
) -> Goal:
    require_fraction("tol", tol)
    if n_particles is not None:
        require_count("n_particles", n_particles, 1, _MOST_GIVEN_PARTICLES)
    if max_particles is not None:
        require_count("max_particles", max_particles, N_SETS)
    if n_particles and max_particles:
        raise SpinError("n_particles and max_particles each limit the particles. Give only one.")
    if n_rows is None:
        n_rows = int(np.clip(n_turns // _TURNS_A_ROW // 100 * 100, _FEWEST_ROWS, _MOST_ROWS)) + 1
    require_count("n_rows", n_rows, 2, _MOST_GIVEN_ROWS)
    rows = np.unique(np.linspace(0, n_turns, n_rows).round().astype(int))
    fixed = n_particles and -(-n_particles // N_SETS) * N_SETS
    return Goal(tol, fixed, max_particles and max_particles // N_SETS * N_SETS, rows)


def _beam(survey: Survey, given: tuple[float, ...], sizes: tuple[Any, ...], tol: float) -> Beam:
    actions = checked_actions(*given)
    try:
        with survey.line_at(0):
            by_name = geometric_emittances(survey.line, *sizes, False)  # type: ignore[call-arg]
    except SpinError:
        if np.any(sizes[3]):  # a bunch length needs a bucket, and no one RF phase may serve
            survey.require_one_side_of_transition()
        raise
    if actions.ndim > 1 or any(each.ndim for each in by_name.values()):
        raise SpinError("A ramp takes one torus or one beam. Give numbers, and no arrays.")
    for action, value, (name, emittance) in zip(ACTIONS, actions, by_name.items(), strict=True):
        if value and emittance:
            raise SpinError(f"{action} and {name} each set the same mode. Give only one of them.")
    return Beam.with_tail(actions, np.array(list(by_name.values())), _TAIL * tol)


def _with_its_acceleration(survey: Survey, beam: Beam, moving_bucket: bool | None) -> Survey:
    """In 4D all particles gain alike. In 6D the cavities do the work, if they can."""
    line, schedule, options = survey.line, survey.schedule, survey.options
    if not (moving_bucket is None or isinstance(moving_bucket, bool | np.bool_)):
        raise SpinError(f"moving_bucket={moving_bucket!r} is neither True nor False.")
    has_synchrotron_motion = beam.excited[2] or moving_bucket
    if has_synchrotron_motion and (options.method == "4d" or options.delta0 is not None):
        raise SpinError(
            "A longitudinal action and a moving bucket need synchrotron motion, and method='4d' "
            "or delta0 was given. Leave those out."
        )
    if not has_synchrotron_motion and options.method != "6d":
        return Survey(line, schedule, replace(options, method="4d"), moving_bucket=False)
    survey = Survey(line, schedule, replace(options, method="6d"), moving_bucket in (None, True))
    survey.require_one_side_of_transition()
    try:
        survey.frames_for(beam)
    except WeakCavitiesError as error:
        remedy = "Raise their voltage, ramp more slowly, or give moving_bucket=False."
        if moving_bucket:
            raise WeakCavitiesError(f"{error} {remedy}") from None
        warn(f"{error} So all particles gain energy alike, in a bucket at rest. {remedy}")
        return Survey(line, schedule, survey.options, moving_bucket=False)
    return survey
