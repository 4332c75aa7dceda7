"""Interpolation over a beam's tori, on a grid that grows where the beam and the error are."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from ...numerics.effort import EffortExhaustedError
from . import hierarchy
from .dips import Surroundings, hidden_share
from .hierarchy import ROOT, Node
from .series import Series

_ALWAYS_REFINED = 2  # levels, summed over the axes: enough to excite all three modes at once
_FINEST_LEVEL = 20
_SMOOTH_DECAY = 16  # from one level to the next. A surplus below that is small by chance.


class Sample(NamedTuple):
    """What is to be interpolated on one torus, and its error."""

    values: Series
    error: float
    surroundings: Surroundings


class SparseGrid:
    """Interpolates `sample`, which raises `SpinError` where there is none.

    `weight` gives the beam's mean of the absolute value of a node's basis.

    Attributes
    ----------
    surpluses : for each node, what its sample adds to the coarser ones.
    doubts : for each node that is not refined, an estimate of what the finer ones would add.
    failures : why a node has no sample. The coarser nodes stand in for it.
    given_up : the same, where a sample may exist but costs too much.
    """

    def __init__(
        self,
        sample: Callable[[Node], Sample],
        weight: Callable[[Node], float],
        first_places: list[tuple[float, ...]],
        tol: float,
    ) -> None:
        self.sample, self.weight, self.first_places, self.tol = sample, weight, first_places, tol
        self.surpluses: dict[Node, Series] = {}
        self.doubts: dict[Node, float] = {}
        self.failures: dict[Node, str] = {}
        self.given_up: dict[Node, str] = {}
        self._sizes: dict[Node, float] = {}  # the doubts, kept after refinement
        self.weights: dict[Node, float] = {}
        self._errors: dict[Node, float] = {}
        self._surroundings: dict[Node, Surroundings] = {}
        self._dips: dict[tuple[Node, int, int], float] = {}
        self._add(ROOT)

    def grow(self, max_tori: int) -> None:
        """Refine until the error is below `tol`, or as near as failures and `max_tori` allow."""
        while len(self.weights) < max_tori:
            shares = {n: self.weights[n] * d for n, d in self.doubts.items() if self._may_refine(n)}
            coarse = [n for n in shares if self._is_coarse(n)]
            lasting = self.error - sum(shares.values())
            # Aim below tol, since the beam's weights may be only a sample.
            if not coarse and sum(shares.values()) <= max(0.8 * self.tol - lasting, lasting / 4):
                return
            worst = max(coarse or shares, key=shares.__getitem__)
            del self.doubts[worst]
            for child in hierarchy.children(worst, self.first_places):
                for node in (*hierarchy.coarser_nodes(child), child):
                    if node not in self.weights:
                        self._add(node)

    @property
    def error(self) -> float:
        """The estimate of the beam's mean error."""
        return self.sample_error + sum(self.weights[n] * doubt for n, doubt in self.doubts.items())

    @property
    def sample_error(self) -> float:
        weights = [self.weights[node] for node in self._errors]
        return float(np.average(list(self._errors.values()), weights=weights))

    def obstacle(self) -> str:
        """What keeps the error from falling, with the remedy."""
        failed = {n: self.weights[n] for n in self.doubts if n in self.failures}
        if sum(failed.values()) > self.error / 4:
            worst = max(failed, key=failed.__getitem__)
            return f"Part of the beam has no spin field. {self.failures[worst]}"
        if sum(self.weights[n] * self.doubts[n] for n in self.given_up) > self.error / 4:
            return next(iter(self.given_up.values()))
        if self.sample_error > self.error / 4:
            return "The fields on the tori are too uncertain. Move the tunes, or raise tol."
        return (
            f"{len(self.weights)} tori do not resolve how n changes across the beam, as happens "
            "where resonances lie inside it. Raise max_tori or tol."
        )

    def _is_coarse(self, node: Node) -> bool:
        return sum(map(hierarchy.level, node)) <= _ALWAYS_REFINED and self.weights[node] > self.tol

    def _may_refine(self, node: Node) -> bool:
        if node in self.given_up or max(map(hierarchy.level, node)) >= _FINEST_LEVEL:
            return False
        # One failure may be chance. A second beside it marks a region without tori.
        parents = (hierarchy.parent(node, axis) for axis in hierarchy.axes_of(node))
        return node not in self.failures or not any(other in self.failures for other in parents)

    def _add(self, node: Node) -> None:
        self.weights[node] = self.weight(node)
        try:
            sample = self.sample(node)
        except EffortExhaustedError as error:
            # As if its parents had not been refined in this direction.
            parents = [hierarchy.parent(node, axis) for axis in hierarchy.axes_of(node)]
            self._sizes[node] = self.doubts[node] = max(self._sizes[other] for other in parents)
            self.given_up[node] = str(error)
            return
        except SpinError as error:
            if node == ROOT:
                raise
            self.failures[node], self.doubts[node] = str(error), 1.5  # the basis averages 2/3
            self._sizes[node] = self.doubts[node]
            return
        self._errors[node], self._surroundings[node] = sample.error, sample.surroundings
        known = [
            (-hierarchy.basis_at(other, node), self.surpluses[other])
            for other in hierarchy.coarser_nodes(node)
            if other in self.surpluses
        ]
        surplus = Series.total([(1.0, sample.values), *known])
        self.surpluses[node] = surplus.pruned(self.tol / 100)
        self.doubts[node] = max(surplus.rms, self._least_surplus(node)) + self._hidden_dips(node)
        self._sizes[node] = self.doubts[node]

    def _least_surplus(self, node: Node) -> float:
        axes = [axis for axis, place in enumerate(node) if hierarchy.level(place) > 1]
        parents = [hierarchy.parent(node, axis) for axis in axes]
        sizes = [self.surpluses[other].rms for other in parents if other in self.surpluses]
        return min(sizes, default=0.0) / _SMOOTH_DECAY

    def _hidden_dips(self, node: Node) -> float:
        """The dips on both sides of a node along each axis, beyond what the other axes foretell."""
        total = 0.0
        for axis, side in product(hierarchy.axes_of(node), (-1, 1)):
            end = hierarchy.moved(node, axis, node[axis] + side * hierarchy.half_width(node[axis]))
            if end in self._surroundings:
                foretold = sum(
                    hierarchy.basis_at(other, node) * self._dips.get((other, axis, side), 0.0)
                    for other in hierarchy.coarser_nodes(node)
                    if other[axis] == node[axis]
                )
                share = hidden_share(self._surroundings[node], self._surroundings[end])
                self._dips[node, axis, side] = share - foretold
                total += abs(share - foretold)
        return total
