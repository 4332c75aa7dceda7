"""Ranking by full fields, of which only as many are solved as it takes.

A scheme is credited with a part of each loss that is only estimated. The schemes that lead by that
hopeful cost get fields in place of estimates, the worst energies first, until the leaders have no
estimates left. One poor field is enough to put a scheme out of the race for the best worst case.
"""

from collections.abc import Callable

import numpy as np

from .fields import Point
from .search import Search
from .space import Schemes

# An average over n energies is estimated too poorly by much less than this share over √n. One
# estimate near a resonance can be anything, so the worst cases of a grid are all looked at if the
# limit leaves room. Their estimates then only set the order.
_CREDIT_OF_AN_AVERAGE, _FULL_CREDIT, _SPARING_CREDIT = 0.08, 0.999, 0.4
_ROOM_FOR_ALL = 16_000  # fields
_FIRST_ENERGIES, _GROWTH = 6, 4
_POINTS_A_ROUND = 400

Solver = Callable[[Schemes, np.ndarray], list[Point]]


class Ranking:
    """`points` has the fields that are solved so far, by scheme and energy."""

    def __init__(self, search: Search, solve: Solver, most_fields: int) -> None:
        self.search, self.solve, self.objective = search, solve, search.objective
        self.n_energies, self.n_fields = len(search.losses[0]), 0
        self.points: dict[int, dict[int, Point]] = {}
        self._share = 1 - (_FULL_CREDIT if most_fields >= _ROOM_FOR_ALL else _SPARING_CREDIT)
        if self.objective.is_average:
            self._share = 1 - _CREDIT_OF_AN_AVERAGE / np.sqrt(self.n_energies)
        self._hopes, self._costs = self._share * search.costs, search.costs.copy()

    def best(self, among: np.ndarray, count: int, most_fields: float) -> tuple[np.ndarray, bool]:
        """The best `count` schemes that are not alike, with all their fields solved, and whether
        the others were ruled out before `most_fields` were spent."""
        among, is_settled = self.search.candidates(among), True
        while True:
            # At the limit, the table is filled with those that lead without any credit.
            has_room = self.n_fields < most_fields
            costs = (self._hopes if has_room else self._costs)[among]
            order = among[np.argsort(costs, kind="stable")]
            whole = order[[self._is_whole(each) for each in order]]
            if not (unsolved := self._unsolved(self._leaders(order, count))):
                return self._leaders(order, count), is_settled
            if not (is_settled := has_room) and len(self._leaders(whole, count)) == count:
                return self._leaders(whole, count), False
            if has_room:
                most = count + _POINTS_A_ROUND // len(self._next_energies(unsolved[0]))
                self._solve_next(self._unsolved(self._contenders(order, count, most)))
            while not (has_room or self._is_whole(unsolved[0])):
                self._solve_next(unsolved[:1])

    def curve(self, scheme: int) -> list[Point]:
        return [self.points[scheme][energy] for energy in range(self.n_energies)]

    def _leaders(self, order: np.ndarray, most: int) -> np.ndarray:
        return self.search.schemes.leaders(order, self.search.space.apart, most)

    def _contenders(self, order: np.ndarray, count: int, most: int) -> np.ndarray:
        """The leaders up to the last place in the table that a whole scheme holds."""
        leaders = self._leaders(order, most)
        return leaders[np.cumsum([self._is_whole(each) for each in leaders]) < count]

    def _is_whole(self, scheme: int) -> bool:
        return len(self.points.get(scheme, ())) == self.n_energies

    def _unsolved(self, schemes: np.ndarray) -> list[int]:
        return [scheme for scheme in schemes.tolist() if not self._is_whole(scheme)]

    def _next_energies(self, scheme: int) -> np.ndarray:
        known = self.points.get(scheme, {})
        worst_first = np.argsort(-np.abs(self.search.losses[scheme]), kind="stable")
        count = max(_FIRST_ENERGIES, _GROWTH * len(known))
        return np.sort(worst_first[len(known) : None if self.objective.is_average else count])

    def _solve_next(self, schemes: list[int]) -> None:
        """For as many of the `schemes` as make a round."""
        pairs: list[tuple[int, int]] = []
        for scheme in schemes:
            if len(pairs) < _POINTS_A_ROUND:
                pairs += [(scheme, energy) for energy in self._next_energies(scheme).tolist()]
        numbers, energies = np.array(pairs).T
        points = self.solve(self.search.schemes.only(numbers), energies)
        self.n_fields += len(pairs)
        for (scheme, energy), point in zip(pairs, points, strict=True):
            self.points.setdefault(scheme, {})[energy] = point
        if self.objective.is_average:
            self._widen_credit()
        for scheme in set(numbers.tolist()):
            known = self.points[scheme]
            losses = np.outer([self._share, 1], self.search.losses[scheme])
            losses[:, list(known)] = [each.loss(self.objective.of_tune) for each in known.values()]
            self._hopes[scheme], self._costs[scheme] = self.objective.cost(losses)

    def _widen_credit(self) -> None:
        """To as much as the estimates prove to be off. Near an orbital resonance of low order, a
        trajectory does not cover its torus in the turns that they take."""
        ratios = [
            np.mean([point.loss(False) for point in points.values()]) / self.search.costs[scheme]
            for scheme, points in self.points.items()
            if self.search.costs[scheme] and not any(point.reason for point in points.values())
        ]
        share = max(min(ratios) - np.ptp(ratios), 1 - _SPARING_CREDIT) if ratios else 1
        if share < self._share:
            unsolved = np.delete(np.arange(len(self._hopes)), list(self.points))
            self._share, self._hopes[unsolved] = share, share * self.search.costs[unsolved]
