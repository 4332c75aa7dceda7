"""The mean from quasi-random tori, which needs no smoothness at all."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ...errors import SpinError
from .interface import BeamAverage, Integrand

_N_SETS = 8
_CONFIDENCE = 3.5  # Student's t for 99%, with that many sets
FEWEST_TORI = 8 * _N_SETS


class QuasiRandom(NamedTuple):
    """Doubles independent sets of Sobol points until their scatter is within `tol`.

    The values are a vector no longer than one, and each gets the error of the whole vector. The
    first batch has `FEWEST_TORI`, and no further one goes past `max_tori`. Amplitudes beyond
    `n_sigma` are moved there.
    """

    tol: float
    max_tori: int
    n_sigma: float = np.inf

    def average(self, integrand: Integrand, emittances: np.ndarray) -> BeamAverage:
        sets = [qmc.Sobol(3, seed=index) for index in range(_N_SETS)]
        sums: np.ndarray | float = 0.0
        n_tori, own_errors, failures = 0, 0.0, []
        while True:
            count = n_tori or FEWEST_TORI
            n_tori += count
            uniform = np.vstack([points.random(count // _N_SETS) for points in sets])
            actions = emittances * np.minimum(-np.log1p(-uniform), self.n_sigma**2 / 2)
            for index, outcome in enumerate(integrand(actions, np.full(count, 1 / n_tori))):
                if isinstance(outcome, SpinError):
                    failures.append(outcome)
                else:
                    sums += np.outer(np.eye(_N_SETS)[index * _N_SETS // count], outcome.values)
                    own_errors += outcome.error
            if len(failures) == n_tori:
                raise SpinError(f"The beam's core lies on no torus. {failures[0]}")
            means = np.asarray(sums) * _N_SETS / n_tori
            scatter = _CONFIDENCE * np.linalg.norm(means.std(axis=0, ddof=1)) / np.sqrt(_N_SETS)
            # A torus without a value counts as zero. A dip that no point hit holds about one point.
            error = scatter + (own_errors + len(failures) + 1) / n_tori
            if error <= self.tol or 2 * n_tori > self.max_tori:
                break
        missing = len(failures) / n_tori
        source = "Resonances lie inside the beam. Raise max_tori or tol."
        if missing > error / 2:
            source = f"Part of the beam has no spin field. {failures[0]}"
        return BeamAverage(means.mean(axis=0), np.full(means.shape[1], error), missing, source)
