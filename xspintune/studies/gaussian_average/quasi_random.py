"""The mean from quasi-random tori, which needs no smoothness at all."""

from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from .interface import BeamAverage, Integrand
from .sampled_beam import N_SETS, SampledBeam, sampling_error

FEWEST_TORI = 8 * N_SETS
TAIL = 0.01  # of tol, for the share of the beam that lies beyond the outermost tori


class QuasiRandom(NamedTuple):
    """Doubles the sets of a `SampledBeam` until their scatter is within `tol`.

    The values are a vector no longer than one, and each gets the error of the whole vector. The
    first batch has `FEWEST_TORI`, and no further one goes past `max_tori`.
    """

    tol: float
    max_tori: int

    def average(self, integrand: Integrand, emittances: np.ndarray) -> BeamAverage:
        beam = SampledBeam.with_tail(np.zeros(3), emittances, TAIL * self.tol)
        sums: np.ndarray | float = 0.0
        n_tori, own_errors, failures = 0, 0.0, []
        while True:
            first, n_tori = n_tori, 2 * n_tori or FEWEST_TORI
            actions, _, sets = beam.sample(first, n_tori)
            outcomes = integrand(actions.T, np.full(len(sets), 1 / n_tori))
            for own_set, outcome in zip(sets, outcomes, strict=True):
                if isinstance(outcome, SpinError):
                    failures.append(outcome)
                else:
                    sums += np.outer(outcome.values, np.eye(N_SETS)[own_set])
                    own_errors += outcome.error
            if len(failures) == n_tori:
                raise SpinError(f"The beam's core lies on no torus. {failures[0]}")
            means = np.asarray(sums) * N_SETS / n_tori
            scatter = np.linalg.norm(sampling_error(means))
            # A torus without a value counts as zero. A dip that no point hit holds about one point.
            error = scatter + (own_errors + len(failures) + 1) / n_tori + 2 * beam.tail
            if error <= self.tol or 2 * n_tori > self.max_tori:
                break
        missing = len(failures) / n_tori
        source = "Resonances lie inside the beam. Raise max_tori or tol."
        if missing > error / 2:
            source = f"Part of the beam has no spin field. {failures[0]}"
        return BeamAverage(means.mean(axis=1), np.full(len(means), error), missing, source)
