"""The limiting polarization of a Gaussian beam."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import SpinError, warn_if_unconverged, warn_of_models
from ...field.closed_orbit import warn_of_ring
from ...field.field_solver import FieldSolver
from ..gaussian_average import AdaptiveGrid, SpinSpectrum, TorusValue, beam_average, torus_by_torus
from ..gaussian_average.sparse_grid import NEGLIGIBLE
from .amplitudes import geometric_emittances
from .beam_solver import NO_FIELD, BeamSolver, solver_options
from .typical_field import TypicalField


@dataclass(frozen=True, eq=False)
class BeamPolarization:
    """The polarization of a Gaussian beam whose spins all lie along their n.

    Attributes
    ----------
    p_lim : the length of `mean_n`.
    mean_n : ⟨n⟩ over the beam, as (x, y, s).
    error : an estimate of the error of both.
    converged : whether `error` is within `tol`. If not, `reason` says why.
    n_tori : how many tori were solved.
    """

    p_lim: float
    mean_n: np.ndarray
    error: float
    converged: bool
    reason: str
    n_tori: int


def beam_polarization(
    line: xt.Line,
    *,
    nemitt_x: float = 0.0,
    nemitt_y: float = 0.0,
    nemitt_zeta: float | None = None,
    sigma_z: float | None = None,
    tol: float = 1e-3,
    max_tori: int = 1000,
    **options: Any,
) -> BeamPolarization:
    """The highest polarization that a matched Gaussian beam can keep.

    ⟨n⟩ is averaged over the actions with the density exp(−J/ε). The quadrature adds tori where
    ⟨n⟩ changes, and where the tunes show that a resonance lies between two of them. Where
    resonances run across several modes, it goes over to quasi-random tori.

    Parameters
    ----------
    nemitt_x, nemitt_y, nemitt_zeta, sigma_z : the beam, as for `actions`.
    tol : the error to reach.
    max_tori : no refinement starts after this many tori.
    **options : as for `spin_field`.
    """
    checked = solver_options(tol, max_tori, options)
    given = geometric_emittances(
        line, nemitt_x, nemitt_y, nemitt_zeta, sigma_z, checked.energy_loss
    )
    for name in (name for name, emittance in given.items() if emittance.ndim):
        raise SpinError(f"{name} is an array. beam_polarization takes one beam at a time.")
    emittances = np.array(list(given.values()))
    field_solver = FieldSolver(line, checked)
    field_solver.require_modes(emittances)
    rule, typical = AdaptiveGrid(tol, max_tori), TypicalField(2 * emittances)
    beam_solver = BeamSolver(field_solver, rule.n_sigma * np.sqrt(emittances), typical)

    def mean_n(actions: np.ndarray, share: float) -> TorusValue:
        field = beam_solver.solve(actions, share)
        return TorusValue(field.mean_n, field.n_error, SpinSpectrum.of(field, NEGLIGIBLE * tol))

    average = beam_average(torus_by_torus(mean_n), emittances, rule)
    warn_of_ring(field_solver.ring, typical.actions, checked.torus)
    warn_of_models(typical.model_warning())
    error, reason = min(NO_FIELD, float(average.error.max())), ""
    if error > tol:
        reason = f"The error is {error:.1e}, above tol = {tol:g}. {average.error_source}"
    warn_if_unconverged(reason)
    p_lim = min(1.0, float(np.linalg.norm(average.mean)))
    return BeamPolarization(p_lim, average.mean, error, not reason, reason, average.n_tori)
