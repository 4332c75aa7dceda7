"""The mean of ⟨n⟩ over a Gaussian beam from quasi-random tori.

A sparse grid cannot follow dips that run across its axes. This needs no smoothness at all.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ...errors import SpinError
from .tori import BeamTori

_N_SETS = 8
_CONFIDENCE = 3.5  # Student's t for 99%, with that many sets
_SHARE = 0.02  # sets the effort for each torus
FEWEST_TORI = 8 * _N_SETS


class Estimate(NamedTuple):
    mean_n: np.ndarray
    error: float
    obstacle: str
    n_tori: int


def random_mean(tori: BeamTori, n_sigma: float, tol: float, max_tori: int) -> Estimate:
    """From independent sets of Sobol points, which double. The axes end at `n_sigma`."""
    sets = [qmc.Sobol(3, seed=index) for index in range(_N_SETS)]
    sums, flaws, failures = np.zeros((_N_SETS, 3)), 0.0, []
    count, further = 0, FEWEST_TORI // _N_SETS
    while True:
        for total, points in zip(sums, sets, strict=True):
            places = np.minimum(np.sqrt(-2 * np.log1p(-points.random(further))) / n_sigma, 1)
            for place in places:
                try:
                    field = tori.field_at(tuple(place), _SHARE)
                except SpinError as error:
                    failures.append(str(error))
                else:
                    total += field.mean_n
                    flaws += field.n_error
        count = further = count + further
        n_tori, means = count * _N_SETS, sums / count
        scatter = _CONFIDENCE * np.linalg.norm(means.std(axis=0, ddof=1)) / np.sqrt(_N_SETS)
        # A torus without a field counts as zero. A dip that no point hit holds about one point.
        uncertainty = float(scatter + (flaws + len(failures) + 1) / n_tori)
        if uncertainty <= tol or 2 * n_tori > max_tori:
            break
    obstacle = "Resonances lie inside the beam. Raise max_tori or tol."
    if len(failures) / n_tori > uncertainty / 2:
        obstacle = f"Part of the beam has no spin field. {failures[0]}"
    return Estimate(means.mean(axis=0), uncertainty, obstacle, n_tori)
