"""From emittances and numbers of sigmas to actions."""

from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...errors import SpinError
from ...field.options import ACTIONS
from ...numerics.arguments import broadcast, not_negative
from ...torus.normal_form import Ring
from ...tracking.turn import Turn


def actions(
    line: xt.Line,
    *,
    nemitt_x: ArrayLike = 0.0,
    nemitt_y: ArrayLike = 0.0,
    nemitt_zeta: ArrayLike | None = None,
    sigma_z: ArrayLike | None = None,
    n_sigma_x: ArrayLike = 1.0,
    n_sigma_y: ArrayLike = 1.0,
    n_sigma_zeta: ArrayLike = 1.0,
    energy_loss: bool = False,
) -> dict[str, Any]:
    """The actions of a particle at so many sigmas, for ``spin_field(line, **actions(...))``.

    A particle at n sigma reaches n times the rms beam size, and has J = n²ε/2.

    Parameters
    ----------
    nemitt_x, nemitt_y, nemitt_zeta : normalized rms emittances β₀γ₀ε in metres, as in xtrack.
    sigma_z : the rms bunch length in metres at the start of the line, in place of `nemitt_zeta`.
    n_sigma_x, n_sigma_y, n_sigma_zeta : the amplitudes.
    energy_loss : as for `spin_field`; it changes the action that goes with `sigma_z`.

    Returns
    -------
    dict
        `jx`, `jy` and `jzeta` in metres: floats, or arrays if any argument is one.
    """
    emittances = geometric_emittances(line, nemitt_x, nemitt_y, nemitt_zeta, sigma_z, energy_loss)
    given = {"n_sigma_x": n_sigma_x, "n_sigma_y": n_sigma_y, "n_sigma_zeta": n_sigma_zeta}
    sigmas = {name: not_negative(name, value) for name, value in given.items()}
    broadcast({**emittances, **sigmas})
    values = (n**2 * e / 2 for n, e in zip(sigmas.values(), emittances.values(), strict=True))
    return {name: j if j.ndim else float(j) for name, j in zip(ACTIONS, values, strict=True)}


def geometric_emittances(
    line: xt.Line,
    nemitt_x: ArrayLike,
    nemitt_y: ArrayLike,
    nemitt_zeta: ArrayLike | None,
    sigma_z: ArrayLike | None,
    energy_loss: bool,
) -> dict[str, np.ndarray]:
    """The three modes' mean actions, by the name of the argument that gave each."""
    if nemitt_zeta is not None and sigma_z is not None:
        raise SpinError("nemitt_zeta and sigma_z each set the bunch length. Give only one of them.")
    reference = Turn(line).reference
    beta_gamma = reference["p0c"] / reference["mass0"]
    given = {"nemitt_x": nemitt_x, "nemitt_y": nemitt_y}
    if sigma_z is None:
        given["nemitt_zeta"] = 0.0 if nemitt_zeta is None else nemitt_zeta
    emittances = {name: not_negative(name, value) / beta_gamma for name, value in given.items()}
    if sigma_z is not None:
        length = not_negative("sigma_z", sigma_z)
        emittances["sigma_z"] = (
            length**2 / _longitudinal_beta(line, energy_loss) if length.any() else length
        )
    return emittances


def _longitudinal_beta(line: xt.Line, energy_loss: bool) -> float:
    return float((Ring(line, method="6d", radiates=energy_loss).optics.w_matrix[4, 4:] ** 2).sum())
