"""Gauss-Laguerre rules of rising order, for a function that is smooth in the actions."""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from ...field.options import ACTIONS
from .interface import BeamAverage, Integrand

# The sidebands lie in the synchrotron mode, so it is settled while the others are still cheap.
_MODES_IN_TURN = (2, 0, 1)
_FIRST_ORDERS = (1, 1, 2)
_SHARE_OF_A_MODE = 0.2  # of rtol, so that three modes leave room for the tori's own errors


class GaussLaguerre(NamedTuple):
    """Adds nodes to each mode until the mean is good to `rtol`, or the mode has `max_order`.

    `relative_error(mean, change)` says how much a change of the mean matters.
    """

    rtol: float
    max_order: int
    relative_error: Callable[[np.ndarray, np.ndarray], float]

    def average(self, integrand: Integrand, emittances: np.ndarray) -> BeamAverage:
        orders = np.where(emittances > 0, np.minimum(_FIRST_ORDERS, self.max_order - 1), 1)
        modes = [mode for mode in _MODES_IN_TURN if emittances[mode] > 0]
        by_rule = cache(lambda *orders: _product_rule(integrand, emittances, orders))

        def change(mode: int) -> np.ndarray:
            """What one more node in this mode adds."""
            return by_rule(*(orders + (np.arange(3) == mode))) - by_rule(*orders)

        def size(mode: int) -> float:
            return self.relative_error(by_rule(*orders)[:-2], change(mode)[:-2])

        def needs_node(mode: int) -> bool:
            has_room = orders[mode] + 1 < self.max_order
            return has_room and not size(mode) < _SHARE_OF_A_MODE * self.rtol

        while (mode := next(filter(needs_node, modes), None)) is not None:
            orders[mode] += 1
        changes = [change(mode) for mode in modes]
        total = by_rule(*orders) + sum(changes)
        mean, (own_error, missing) = total[:-2], np.abs(total[-2:])
        error = sum(np.abs(each[:-2]) for each in changes) + own_error + missing * np.abs(mean)
        source = (
            f"It is mostly from the average over {ACTIONS[max(modes, key=size, default=0)]}. A "
            "resonance may cross the beam: change the energy a little, or raise max_order or rtol."
        )
        return BeamAverage(mean, error, float(missing), source)


def _product_rule(
    integrand: Integrand, emittances: np.ndarray, orders: tuple[int, ...]
) -> np.ndarray:
    """The means of the values and of their error, and then the weight of the tori without any."""
    nodes, factors = zip(*map(np.polynomial.laguerre.laggauss, orders), strict=True)
    weights = np.prod(list(product(*factors)), axis=1)
    outcomes = list(integrand(np.array(list(product(*nodes))) * emittances, weights))
    rows = [[*each.values, each.error] for each in outcomes if not isinstance(each, SpinError)]
    if not rows:
        raise SpinError(f"The beam's core lies on no torus. {outcomes[0]}")
    failed = np.array([isinstance(each, SpinError) for each in outcomes])
    return np.append(np.average(rows, axis=0, weights=weights[~failed]), weights[failed].sum())
