"""Going through the schemes by their estimates: first a grid, and then around the best so far."""

from collections.abc import Callable

import numpy as np

from .arcs import Arcs
from .estimates import Estimator
from .objectives import Objective
from .space import CUSTOMARY_STEP, Schemes, Space

_SCHEMES_A_BATCH, _LEAST_ROUNDS = 80, 8
_MOST_PARENTS = 10  # at first. Their number falls as the steps shrink
_FIRST_STEP, _LAST_STEP = 0.4, 0.015  # radians; no snake is set more finely than the last
_MOVED_ANGLES = 2.5  # on average, in one step. Steps in many at once seldom gain
_TRIES = 6  # steps drawn for each that is wanted, since some lead to known or forbidden schemes
_MOST_CANDIDATES, _ALIKE_CANDIDATES = 300, 6
_MOST_SCHEMES, _SCHEMES_A_SQUARED_ANGLE = 8000, 150


def usual_number(n_angles: int) -> int:
    """Of schemes to estimate, if so many angles are free."""
    return max(1, min(_SCHEMES_A_SQUARED_ANGLE * n_angles**2, _MOST_SCHEMES))


class Search:
    """`schemes` has all that were estimated, with their `losses` (schemes, energies) and `costs`.

    `advance` is told of the schemes that are done.
    """

    def __init__(
        self, arcs: Arcs, space: Space, objective: Objective, advance: Callable[[int], object]
    ) -> None:
        self.space, self.objective, self.advance = space, objective, advance
        self._estimator, self._rng = Estimator(arcs), np.random.default_rng(0)
        none = np.zeros((0, len(space.angles)))
        self.schemes, self.costs = Schemes(none, none, space.angles), np.zeros(0)
        self.losses: list[np.ndarray] = []
        self._seen: set[bytes] = set()
        self._n_unrefined = 0

    def vary_axes(self, present: Schemes, most: int) -> None:
        space, step, share = self.space, self.space.step, most
        if step is None:
            step, share = CUSTOMARY_STEP, most // 2
            while space.n_free_axes and (2 * np.pi / step) ** space.n_free_axes <= share:
                step /= 2
        is_whole = round(np.pi / step) ** space.n_free_axes <= most
        grid = space.grid(step, most if is_whole else max(most // 2, 1), self._rng)
        self._add(grid, most)
        self._add(present, 1)
        if not self.schemes.size:
            raise space.refusal(grid)
        self._n_unrefined = self.schemes.size
        if space.step is None or not is_whole:
            self._refine(most - self.schemes.size, 0.0)

    def vary_phases(self, largest: float, most: int) -> None:
        """From the better schemes so far, with phases at random."""
        parents = self.schemes.leaders(np.argsort(self.costs), CUSTOMARY_STEP / 2, most // 30 + 1)
        axes = self.schemes.axes[self._rng.choice(parents, _TRIES * most // 3 + 1)]
        advances = self._rng.uniform(-largest, largest, axes.shape)
        if largest < np.pi:  # so that the last one, which closes the sum, is seldom too large
            advances -= advances.mean(axis=1, keepdims=True)
        size = self.schemes.size + most
        self._add(self.space.closed(axes, advances), most // 3, largest)
        self._refine(size - self.schemes.size, largest)

    def candidates(self, among: np.ndarray) -> np.ndarray:
        """The first grid, and of the many refined schemes that are alike only the best few."""
        order = among[np.argsort(self.costs[among], kind="stable")]
        unlike = self.schemes.leaders(order, self.space.apart, _MOST_CANDIDATES)
        finest = self.schemes.leaders(order, 2 * _LAST_STEP, _ALIKE_CANDIDATES)
        return np.unique(np.r_[among[among < self._n_unrefined], unlike, finest])

    def _refine(self, most: int, largest_phase: float) -> None:
        n_rounds = min(most, max(_LEAST_ROUNDS, most // _SCHEMES_A_BATCH))
        for done in np.linspace(0, 1, max(n_rounds, 0)):
            step = max(_FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** done, self.space.step or 0)
            n_parents = round(_MOST_PARENTS - (_MOST_PARENTS - 3) * done**2)
            leaders = self.schemes.leaders(np.argsort(self.costs), CUSTOMARY_STEP / 2, n_parents)
            # The better ones get more tries.
            ranks = self._rng.random(_TRIES * (most // n_rounds)) ** 2 * len(leaders)
            parents = self.schemes.only(leaders[ranks.astype(int)])
            n_kinds = 2 if largest_phase else 1
            moves = step * self._rng.standard_normal((n_kinds, *parents.axes.shape))
            moves *= self._rng.random(moves.shape) < _MOVED_ANGLES / moves[:, 0].size
            # Turning an axis by an angle turns the spins by twice that.
            advances = parents.advances + 2 * moves[-1] * bool(largest_phase)
            advances = np.clip(advances, -largest_phase, largest_phase)
            children = self.space.closed(parents.axes + moves[0], advances)
            self._add(children, most // n_rounds, largest_phase)

    def _add(self, schemes: Schemes, most: int, largest_phase: float = 0.0) -> None:
        """Estimate the first `most` that are new and allowed."""
        new: list[int] = []
        waves = np.exp(1j * np.c_[2 * schemes.axes, schemes.advances]).round(7) + 0
        for number in np.flatnonzero(np.abs(schemes.advances).max(axis=1) <= largest_phase + 1e-9):
            if len(new) < most and (key := waves[number].tobytes()) not in self._seen:
                self._seen.add(key)
                new.append(int(number))
        for part in np.array_split(new, len(new) // _SCHEMES_A_BATCH or 1) if new else ():
            batch = schemes.only(part)
            if (batch := batch.only(self.space.holds(batch))).size:
                losses = self._estimator.losses(batch, self.objective.of_tune)
                self.losses.extend(losses)
                self.costs = np.r_[self.costs, self.objective.cost(losses)]
                self.schemes = self.schemes.joined(batch)
                self.advance(batch.size)
