"""What goes into an average over a beam, and what comes out of it, whatever the rule."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ...errors import SpinError
from .crossed_resonances import SpinSpectrum


class TorusValue(NamedTuple):
    """The real `values` on one torus, and a bound on the length of their error.

    With the `spectrum` of its field, a grid also finds the resonances that lie between its tori.
    """

    values: np.ndarray
    error: float = 0.0
    spectrum: SpinSpectrum | None = None


# Takes a batch of actions (n, 3), and about what share of the beam each torus stands for (n,), by
# which it may ration its effort. Gives for each torus its value, or the reason why it has none.
Integrand = Callable[[np.ndarray, np.ndarray], Iterable[TorusValue | SpinError]]


class BeamAverage(NamedTuple):
    """The `mean` of the values, and the `error` of each, which counts the tori's own errors too.

    `missing` is the share of the beam that was found to have no value, which counts as error too.
    `error_source` says what keeps the error from falling, and gives the remedy.
    """

    mean: np.ndarray
    error: np.ndarray
    missing: float
    error_source: str
    n_tori: int = 0


class Rule(Protocol):
    def average(self, integrand: Integrand, emittances: np.ndarray) -> BeamAverage: ...


def beam_average(integrand: Integrand, emittances: np.ndarray, rule: Rule) -> BeamAverage:
    """The mean over the beam with these three mean actions, any of which may be zero."""
    batch_sizes = []

    def counted(actions: np.ndarray, shares: np.ndarray) -> Iterable[TorusValue | SpinError]:
        batch_sizes.append(len(actions))
        return integrand(actions, shares)

    average = rule.average(counted, emittances)
    return average._replace(n_tori=sum(batch_sizes))


def torus_by_torus(function: Callable[[np.ndarray, float], TorusValue]) -> Integrand:
    """The integrand from a function of one torus, which raises `SpinError` if it has no value."""

    def integrand(actions: np.ndarray, shares: np.ndarray) -> Iterator[TorusValue | SpinError]:
        for row, share in zip(actions, shares, strict=True):
            try:
                yield function(row, share)
            except SpinError as error:
                yield error

    return integrand
