"""Averages over the actions of a Gaussian beam, by Gauss-Laguerre rules of rising order."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Takes the actions (n, 3) and the weights (n,) of a rule. Returns the weighted sum.
RuleSummer = Callable[[np.ndarray, np.ndarray], np.ndarray]
# The sidebands lie in the synchrotron mode, so it is settled while the others are still cheap.
_MODES_IN_TURN = (2, 0, 1)
_FIRST_ORDERS = (1, 1, 2)


class BeamAverage(NamedTuple):
    """`changes` has a row for each mode: what one more node in it has added to `mean`."""

    mean: np.ndarray
    changes: np.ndarray


def beam_average(
    summer: RuleSummer,
    emittances: np.ndarray,
    is_small: Callable[[np.ndarray, np.ndarray], bool],
    max_order: int,
) -> BeamAverage:
    """Add nodes to each mode until `is_small(change, mean)`, or until it has `max_order`."""

    @functools.cache
    def by_rule(*orders: int) -> np.ndarray:
        return summer(*rule(emittances, orders))

    def change(mode: int) -> np.ndarray:
        return by_rule(*(orders + (np.arange(3) == mode))) - by_rule(*orders)

    orders = np.where(emittances > 0, np.minimum(_FIRST_ORDERS, max_order - 1), 1)
    modes = [mode for mode in _MODES_IN_TURN if emittances[mode] > 0]
    while True:
        growing = (mode for mode in modes if orders[mode] + 1 < max_order)
        mode = next((m for m in growing if not is_small(change(m), by_rule(*orders))), None)
        if mode is None:
            break
        orders[mode] += 1
    changes = np.array([change(m) if m in modes else 0 * by_rule(*orders) for m in range(3)])
    return BeamAverage(by_rule(*orders) + changes.sum(axis=0), changes)


def rule(emittances: np.ndarray, orders: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The actions (n, 3) and weights for the density exp(−J/ε)/ε in each mode."""
    nodes, weights = zip(*map(np.polynomial.laguerre.laggauss, orders), strict=True)
    actions = np.array(list(itertools.product(*nodes))) * emittances
    return actions, np.prod(list(itertools.product(*weights)), axis=1)
