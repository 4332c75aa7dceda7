"""`spin_field`, the main entry."""

from collections.abc import Sequence

import xtrack as xt

from ..errors import SpinError, warn_if_unconverged, warn_of_models
from ..numerics import effort
from .closed_orbit import warn_of_ring
from .field_solver import FieldSolver
from .model_error import model_warning
from .options import Options, checked_actions
from .spin_field import SpinField


def spin_field(
    line: xt.Line,
    jx: float = 0.0,
    jy: float = 0.0,
    jzeta: float = 0.0,
    *,
    at: str | None = None,
    method: str | None = None,
    delta0: float | None = None,
    torus: str = Options.torus,
    maps: str = Options.maps,
    solver: str = Options.solver,
    corners: str = Options.corners,
    n_samples: int | Sequence[int] | None = None,
    tol: float = Options.tol,
    orientation: Sequence[float] | None = None,
    max_memory: float = Options.max_memory,
    energy_loss: bool = False,
    max_effort: float | None = None,
) -> SpinField:
    """The invariant spin field and the spin tune on the torus with the given actions.

    Parameters
    ----------
    jx, jy, jzeta : float
        The actions of the three normal modes, in metres.
    at : str
        The element at whose entry the field is given; by default the start of the line.
    method : "4d" or "6d"
        As for twiss. By default "6d" if the RF is on and there is no `delta0`.
    delta0 : float
        A fixed momentum offset, in 4D.
    torus : "nonlinear" or "linear"
        The true invariant torus, or the ellipse of the linear normal form.
    maps : "auto", "tracked" or "fitted"
        Where the one-turn maps come from. "auto" fits them if that is faster and meets `tol`.
    solver : "auto", "dense" or "sodom1"
        Newton's method with FFTs; the paper's matrix, which also gives ``field.spectrum``; or the
        first SODOM iteration.
    corners : "cyclic" or "zero"
        The form of the dense matrix.
    n_samples : int, or one for each mode
        Fixes the grid, which otherwise grows until `tol` is met. Even counts are raised by one.
    tol : float
        The bound on the residual, and on the errors of the torus and of fitted maps.
    orientation : three floats
        n0 gets a positive component along this. By default up; else forwards; else +x.
    max_memory : float
        Bytes that the grid may take. A growing grid stops there, and a fixed one is refused.
    energy_loss : bool
        Whether the beam sits at the synchronous phase, where the RF makes up for its radiation, as
        in `derbenev_kondratenko`. This lowers the synchrotron tune. It has no effect in 4D.
        A line with radiation on is always there in 6D, with its energy sawtooth and its taper.
    max_effort : float
        The most work that fits, torus, maps and solver may take together, as the number of
        particle-turns with spin that this line would track in about the same time. The best result
        so far is then returned, with its errors. By default 3e7 over the number of elements, which
        is tens of seconds, and at least 100,000. ``np.inf`` lifts the limit.

    Returns
    -------
    SpinField
        If it has ``converged=False``, a `ConvergenceWarning` has said why. A
        `SpinTransportWarning` says that the line's models move the result, and how to mend them.

    Raises
    ------
    SpinError
        For bad input, a lost particle, actions at which no torus exists, or a `max_effort` that
        ends before there is any result.
    """
    options = Options(
        *(at, method, delta0, torus, maps, solver, corners, n_samples, tol, orientation),
        max_memory=max_memory,
        energy_loss=energy_loss,
        max_effort=max_effort,
    )
    actions = checked_actions(jx, jy, jzeta)
    if actions.ndim > 1:
        raise SpinError("spin_field takes one number for each action. For many, use xst.scan.")
    field_solver = FieldSolver(line, options)
    with effort.limited(field_solver.limit, with_progress=True):
        field_solver.prepare(actions[None])
        field = field_solver.solve(actions)
    warn_of_ring(field_solver.ring, actions, torus)
    if field.converged:
        warn_of_models(model_warning(field_solver, actions, field.spin_tune, field))
    warn_if_unconverged(field.reason)
    return field
