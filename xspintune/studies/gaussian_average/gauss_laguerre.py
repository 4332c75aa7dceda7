"""Gauss-Laguerre rules of rising order, for a function that is smooth in the actions.

The density is cut off a little further out with each node. No torus then lies far beyond the beam,
where it may not exist, and the change from one more node also shows what the cut leaves out.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from ...field.options import ACTIONS
from .interface import BeamAverage, Integrand

_SHARE_OF_A_MODE = 0.25  # of rtol, so that three modes leave room for the tori's own errors
_SLOW_FROM = 6  # from this order on, a single further node changes too little to show the error
_LEAST_REACH = 9  # in emittances, to which each node adds one; 1e-4 of a beam lies beyond
_RIM = 2  # in emittances: the outermost tori, by which the tail is judged
# How much further from the mean the values may lie in the tail than on the rim. The error is then
# about twice what moving the cut by one emittance does on LEP.
_GROWTH = 2


class GaussLaguerre(NamedTuple):
    """Adds nodes to one mode after another, until the mean is good to `rtol`.

    `relative_error(mean, change, mode)` says how much the change from more nodes in a mode matters.
    Each batch of tori is a whole product grid, in C order. Its orders are at most `max_order`, and
    are `affordable`. What lies beyond `reach`, in emittances, counts as missing.
    """

    rtol: float
    max_order: int
    relative_error: Callable[[np.ndarray, np.ndarray, int], float]
    first_orders: Sequence[int] = (1, 1, 2)
    reach: Sequence[float] = (np.inf,) * 3
    affordable: Callable[[np.ndarray], bool] = lambda orders: True

    def average(self, integrand: Integrand, emittances: np.ndarray) -> BeamAverage:
        modes = np.flatnonzero(emittances).tolist()
        orders = np.where(emittances > 0, self.first_orders, 1)
        by_rule = cache(lambda *orders: self._product_rule(integrand, emittances, orders))

        def raised(orders: np.ndarray, mode: int) -> np.ndarray:
            step = min(1 + orders[mode] // _SLOW_FROM, max(self.max_order - orders[mode], 1))
            return orders + step * (np.arange(3) == mode)

        def has_room(orders: np.ndarray) -> bool:
            checks = [raised(orders, mode) for mode in modes]
            return all(each.max() <= self.max_order and self.affordable(each) for each in checks)

        while orders.max() > 1 and not has_room(orders):
            orders[np.argmax(orders)] -= 1
        changes, sizes, finest = [], {}, by_rule(*orders)
        for mode in modes:
            while True:
                base, finest = by_rule(*orders), by_rule(*(finer := raised(orders, mode)))
                change = finest.mean - base.mean
                sizes[mode] = self.relative_error(base.mean, change, mode)
                if sizes[mode] < _SHARE_OF_A_MODE * self.rtol or not has_room(finer):
                    break
                orders = finer
            changes.append(change)
        base = by_rule(*orders)
        mean, missing = base.mean + sum(changes), max(finest.missing, base.missing)
        error = sum(map(np.abs, changes)) + finest.error + missing * np.abs(mean)
        worst = ACTIONS[max(sizes, key=sizes.__getitem__, default=0)]
        source = f"It is mostly from the average over {worst}. Raise max_order, max_memory or rtol."
        if finest.error.max() > error.max() / 2:
            source = "It is mostly from the tail of the beam, beyond the outermost tori."
        return BeamAverage(mean, error, missing, source)

    def cuts(self, orders: Sequence[int]) -> np.ndarray:
        return np.minimum(self.reach, np.add(orders, _LEAST_REACH))

    def _product_rule(
        self, integrand: Integrand, emittances: np.ndarray, orders: tuple[int, ...]
    ) -> BeamAverage:
        cuts = self.cuts(orders)
        nodes, factors = zip(*map(cut_rule, orders, cuts), strict=True)
        places, weights = np.array(list(product(*nodes))), np.prod(list(product(*factors)), axis=1)
        outcomes = list(integrand(places * emittances, weights))
        rows = [[*each.values, each.error] for each in outcomes if not isinstance(each, SpinError)]
        if not rows:
            raise SpinError(f"The beam's core lies on no torus. {outcomes[0]}")
        found = np.array([not isinstance(each, SpinError) for each in outcomes])
        mean = np.average(rows, axis=0, weights=weights[found])
        error, tails = np.full(len(mean), mean[-1]), np.exp(-cuts) * (emittances > 0)
        for actions, tail in zip(places[found].T, tails, strict=True):
            outermost = weights[found] * (actions > actions.max() - _RIM)
            error += _GROWTH * tail * np.abs(np.average(rows, axis=0, weights=outermost) - mean)
        missing = weights[~found].sum() + tails[cuts == self.reach].sum()
        return BeamAverage(mean[:-1], error[:-1], float(missing), "")


@lru_cache(maxsize=256)
def cut_rule(order: int, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights for the density exp(−x) between zero and the `cut`."""
    places, weights = np.polynomial.legendre.leggauss(order + 40)
    actions = cut * (places + 1) / 2
    legendre = np.polynomial.legendre.legvander(places, order - 1)
    orthonormal = np.linalg.qr(np.sqrt(weights * np.exp(-actions))[:, None] * legendre)[0]
    nodes, vectors = np.linalg.eigh(orthonormal.T @ (actions[:, None] * orthonormal))
    return nodes, vectors[0] ** 2
