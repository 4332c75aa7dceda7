"""`depolarization_sources`: which bends depolarize, and through which modes."""

from typing import Any

import numpy as np
import xtrack as xt

from ...files.tables import Table
from ...numerics.fourier import MODES
from ...numerics.status import status_line
from ..long_runs.progress import shows_progress
from .beam_field.integrator import Accuracy
from .equilibrium import Equilibrium, linear_features
from .polarization import MAX_ORDER, checked_accuracy, solved_with_warnings
from .turn_model.bends import DIFFUSION, PLACE_WEIGHTS
from .turn_model.linear_theory import constants_of
from .turn_model.photon_kicks import MOMENT_STARTS, in_bends, kicks_inside
from .turn_model.tracked_model import RadiatingRing, checked_sizes


def depolarization_sources(
    line: xt.Line,
    gemitt_x: float | None = None,
    gemitt_y: float | None = None,
    sigma_delta: float | None = None,
    *,
    rtol: float = 1e-2,
    max_order: int = MAX_ORDER,
    energy_loss: bool = True,
    with_progress: bool = True,
    **options: Any,
) -> xt.Table:
    """The depolarization by the photons of each bend. The arguments are `derbenev_kondratenko`'s.

    Returns
    -------
    xt.Table
        A row for each element that radiates. Columns:

        - `name`, and `s` in metres at its entry
        - `rate`: its part of 1/`depolarization_time`, in 1/s, and `share`: that over the sum
        - `rate_x`, `rate_y`, `rate_zeta`: the rate if its photons excited only that mode. The
          modes interfere, so these need not add up to `rate`.
        - `dn_ddelta_rms`: the size of ∂n/∂δ that `rate` stands for

        ``table.polarization``, ``table.depolarization_time``, ``table.resonance``,
        ``table.converged`` and ``table.reason`` are as in `RadiativePolarization`.
    """
    accuracy = checked_accuracy(line, rtol, max_order, {**options, "energy_loss": energy_loss})
    sizes = checked_sizes(gemitt_x, gemitt_y, sigma_delta)
    with status_line("Depolarization", shows_progress(with_progress)):
        radiating = RadiatingRing(line, accuracy.options, sizes)
        found, bends = solved_with_warnings(radiating, accuracy), radiating.bends
        total, *by_mode = _rates(radiating, found, accuracy)
    columns = {
        "name": bends.twiss.name[bends.rows],
        "s": bends.twiss.s[bends.rows],
        "rate": total,
        "share": total / (total.sum() or 1),
        **{f"rate_{mode}": rates for mode, rates in zip(MODES, by_mode, strict=True)},
        "dn_ddelta_rms": np.sqrt(total / np.abs(DIFFUSION * bends.rate * bends.geometry.weight)),
    }
    columns = {name: column[np.argsort(bends.rows)] for name, column in columns.items()}
    kept = ("polarization", "depolarization_time", "resonance", "converged", "reason")
    scalars = {name: getattr(found.result, name) for name in kept}
    # As in twiss's table, "::" is part of a repeated element's name and no count of rows.
    return Table(columns | scalars, col_names=list(columns), sep_count="::::")


def _rates(radiating: RadiatingRing, found: Equilibrium, accuracy: Accuracy) -> np.ndarray:
    """The rates (4, bends) of all modes together and of each.

    The mean over the beam is linear in the moments at the points of their polynomials. So each
    bend's kicks at those points give its own part of that mean.
    """
    bends, unresolved = radiating.bends, np.zeros(3)
    if found.integrator is None:
        points = np.zeros((6, 1))
        weights = linear_features(constants_of(radiating), accuracy.options)[None]
    else:
        field, polynomials = found.integrator.last, found.integrator.model.polynomials[1]
        points, weights = polynomials.points, polynomials.on_points(field.features)
        unresolved = field.unresolved * bends.rate
    forms, blocks = weights[:, MOMENT_STARTS[-1] :].reshape(-1, 9, 9), []
    for block in in_bends(radiating.frame, bends, points):
        kicks = np.array([kicks_inside(*block, mode) for mode in (None, 0, 1, 2)])
        squares = ((kicks[..., None, :] @ forms)[..., 0, :] * kicks).sum(axis=(-2, -1))
        blocks.append(PLACE_WEIGHTS @ squares)
    rates = DIFFUSION * bends.rate * bends.geometry.weight * np.hstack(blocks)
    # What the grid does not resolve depolarizes in proportion to how a bend excites each mode.
    added = radiating.excitation_by_row[bends.rows] * unresolved
    added /= radiating.radiation.excitation + 1e-300
    rates = np.maximum(rates + np.vstack([added.sum(axis=1), added.T]), 0)
    # The result combines several grids, and these rates are from the last.
    return rates / (found.result.depolarization_time * rates[0].sum() if rates[0].any() else 1)
