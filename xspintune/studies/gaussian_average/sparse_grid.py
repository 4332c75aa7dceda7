"""Interpolation over a beam's tori, on a grid that grows where the beam and the error are."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from ...errors import SpinError
from ...numerics.effort import MaxEffortError
from . import cubic_basis
from .crossed_resonances import SpinSpectrum, p_lim_lost_between
from .cubic_basis import ROOT, Node
from .fourier_series import FourierSeries

_ALWAYS_REFINED = 2  # levels, summed over the axes: enough to excite all three modes at once
_FINEST_LEVEL = 20
_SMOOTH_DECAY = 16  # from one level to the next. A surplus below that is small by chance.
_AIM = 0.8  # of tol, since the beam's weights may be only a sample
_NOTABLE = 0.25  # of an error: a smaller part of it is not worth reducing or naming
_REMAINDER_OF_FAILURE = 1.5  # the basis averages 2/3, so a node's whole share counts as error
NEGLIGIBLE = 0.01  # of tol: Fourier terms that add up to less are dropped


class Sample(NamedTuple):
    """What is to be interpolated on one torus, and its error."""

    values: FourierSeries
    error: float
    spectrum: SpinSpectrum | None


class SparseGrid:
    """Interpolates `sample`, which is given a batch of nodes (n, 3) and their weights.

    `weight` gives the beam's mean of the absolute value of a node's basis. `first_places` is as
    for `cubic_basis.children`.

    Attributes
    ----------
    surpluses : for each node, what its sample adds to the coarser ones.
    remainders : for each node that is not refined, an estimate of what the finer ones would add.
    failures : why a node has no sample. The coarser nodes stand in for it.
    given_up : the same, where a sample may exist but costs too much.
    """

    def __init__(
        self,
        sample: Callable[[np.ndarray, np.ndarray], Iterable[Sample | SpinError]],
        weight: Callable[[Node], float],
        first_places: list[tuple[float, ...]],
        tol: float,
    ) -> None:
        self.sample, self.weight, self.first_places, self.tol = sample, weight, first_places, tol
        self.surpluses: dict[Node, FourierSeries] = {}
        self.remainders: dict[Node, float] = {}
        self.failures: dict[Node, str] = {}
        self.given_up: dict[Node, str] = {}
        self.weights: dict[Node, float] = {}
        self._first_remainders: dict[Node, float] = {}  # kept after refinement
        self._errors: dict[Node, float] = {}
        self._spectra: dict[Node, SpinSpectrum] = {}
        self._dips: dict[tuple[Node, int, int], float] = {}
        self._add([ROOT])

    def grow(self, max_tori: int) -> None:
        """Refine until the error is below `tol`, or as near as failures and `max_tori` allow."""
        while len(self.weights) < max_tori and (worst := self._next_to_refine()):
            del self.remainders[worst]
            needed = (
                node
                for child in cubic_basis.children(worst, self.first_places)
                for node in (*cubic_basis.coarser_nodes(child), child)
            )
            self._add([node for node in dict.fromkeys(needed) if node not in self.weights])

    def _next_to_refine(self) -> Node | None:
        """The node that adds most to the error, or None if refinement has done what it can."""
        shares = {n: self.weights[n] * r for n, r in self.remainders.items() if self._may_refine(n)}
        coarse = [node for node in shares if self._is_coarse(node)]
        reducible = sum(shares.values())
        lasting = self.error - reducible
        if not coarse and reducible <= max(_AIM * self.tol - lasting, _NOTABLE * lasting):
            return None
        return max(coarse or shares, key=shares.__getitem__)

    @property
    def error(self) -> float:
        """The estimate of the beam's mean error."""
        return self.sample_error + sum(self.weights[n] * r for n, r in self.remainders.items())

    @property
    def sample_error(self) -> float:
        weights = [self.weights[node] for node in self._errors]
        return float(np.average(list(self._errors.values()), weights=weights))

    @property
    def missing(self) -> float:
        """The share of the beam without samples, as the interpolant of 1 there and 0 elsewhere.

        A failure whose children all have samples was chance, and does not count. The edge may lie
        anywhere in an unrefined node, so such a node never lowers the share. It errs upwards.
        """
        lost = {node for node in self.failures if node in self.remainders}
        lost |= {up for node in lost for up in cubic_basis.parents(node) if up in self.failures}
        surpluses: dict[Node, float] = {}
        for node in self.weights if lost else ():
            surpluses[node] = (node in lost) - sum(
                cubic_basis.basis_at(other, node) * surpluses[other]
                for other in cubic_basis.coarser_nodes(node)
            )
            if node in self.remainders:
                surpluses[node] = max(surpluses[node], float(node in lost))
        return float(np.clip(sum(self.weights[node] * s for node, s in surpluses.items()), 0, 1))

    def error_source(self) -> str:
        """What keeps the error from falling, with the remedy."""
        notable = _NOTABLE * self.error
        if self.missing > notable:
            failed = (node for node in self.remainders if node in self.failures)
            worst = max(failed, key=self.weights.__getitem__)
            return f"Part of the beam has no spin field. {self.failures[worst]}"
        if sum(self.weights[n] * self.remainders[n] for n in self.given_up) > notable:
            return next(iter(self.given_up.values()))
        if self.sample_error > notable:
            return "The fields on the tori are too uncertain. Move the tunes, or raise tol."
        return (
            f"{len(self.weights)} tori do not resolve how n changes across the beam, as happens "
            "where resonances lie inside it. Raise max_tori or tol."
        )

    def _is_coarse(self, node: Node) -> bool:
        return (
            sum(map(cubic_basis.level, node)) <= _ALWAYS_REFINED and self.weights[node] > self.tol
        )

    def _may_refine(self, node: Node) -> bool:
        if node in self.given_up or max(map(cubic_basis.level, node)) >= _FINEST_LEVEL:
            return False
        # One failure may be chance. A second beside it marks a region without tori.
        return node not in self.failures or not self.failures.keys() & cubic_basis.parents(node)

    def _add(self, nodes: list[Node]) -> None:
        """Each of the `nodes` comes after its coarser ones."""
        if not nodes:
            return
        weights = [self.weight(node) for node in nodes]
        self.weights.update(zip(nodes, weights, strict=True))
        for node, sample in zip(
            nodes, self.sample(np.array(nodes), np.array(weights)), strict=True
        ):
            if isinstance(sample, Sample):
                remainder = self._interpolate(node, sample)
            elif node == ROOT:
                raise sample
            elif isinstance(sample, MaxEffortError):
                # As if its parents had not been refined in this direction.
                remainder = max(self._first_remainders[n] for n in cubic_basis.parents(node))
                self.given_up[node] = str(sample)
            else:
                remainder, self.failures[node] = _REMAINDER_OF_FAILURE, str(sample)
            self._first_remainders[node] = self.remainders[node] = remainder

    def _interpolate(self, node: Node, sample: Sample) -> float:
        """Make the interpolation pass through `sample`, and return the node's remainder."""
        known = [
            (-cubic_basis.basis_at(other, node), self.surpluses[other])
            for other in cubic_basis.coarser_nodes(node)
            if other in self.surpluses
        ]
        surplus = FourierSeries.total([(1.0, sample.values), *known])
        self.surpluses[node] = surplus.pruned(NEGLIGIBLE * self.tol)
        self._errors[node] = sample.error
        remainder = max(surplus.rms, self._least_surplus(node))
        if sample.spectrum is None:
            return remainder
        self._spectra[node] = sample.spectrum
        return remainder + self._hidden_dips(node)

    def _least_surplus(self, node: Node) -> float:
        axes = [axis for axis, place in enumerate(node) if cubic_basis.level(place) > 1]
        parents = [cubic_basis.parent(node, axis) for axis in axes]
        sizes = [self.surpluses[other].rms for other in parents if other in self.surpluses]
        return min(sizes, default=0.0) / _SMOOTH_DECAY

    def _hidden_dips(self, node: Node) -> float:
        """The dips on both sides of a node along each axis, beyond what the other axes foretell."""
        total = 0.0
        for axis, side in product(cubic_basis.axes_of(node), (-1, 1)):
            place = node[axis] + side * cubic_basis.half_width(node[axis])
            end = cubic_basis.with_place(node, axis, place)
            if end in self._spectra:
                foretold = sum(
                    cubic_basis.basis_at(other, node) * self._dips.get((other, axis, side), 0.0)
                    for other in cubic_basis.coarser_nodes(node)
                    if other[axis] == node[axis]
                )
                share = p_lim_lost_between(self._spectra[node], self._spectra[end])
                self._dips[node, axis, side] = share - foretold
                total += abs(share - foretold)
        return total
