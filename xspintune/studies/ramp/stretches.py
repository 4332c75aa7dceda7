"""Probes that are tracked at a few settings of a stretch of the ramp, and interpolated between.

The probes keep their variables from node to node. Then their ends, and their spins' rotations in
each short step of the turn, change slowly with the setting, although the one-turn map does not.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...errors import ParticleLostError
from ...maps.basis import Recipe, monomials, variables_of
from ...numerics import effort, rotations
from ...torus.smooth_optics import lagrange_weights
from .frames import SmoothFrames, Span
from .generating_function import GeneratingFunction
from .kernel import joined_sections
from .region import N_CHECKS, RampRegion
from .survey import Survey

_MOST_STEPS = 1024
_MOST_NODES, _MOST_HALVINGS = 19, 12
_FIRST_ORDER = (2, 6, 4, 3)  # by the number of modes; higher orders allow fewer sections
_HIGHEST_ORDER, _MOST_TERMS = 16, 650
_MOST_SECTIONS = 128
_NOISE_GAIN = 0.3  # an error that falls less than this with two more orders or nodes is rounding
_SMALL = 1e-5


class Polynomials(NamedTuple):
    """The `probes` (modes, n) that fix a `recipe`, and the matrices that fit and check values."""

    recipe: Recipe
    probes: np.ndarray
    solver: np.ndarray
    at_checks: np.ndarray
    generating_function: GeneratingFunction

    def fitted_spins(self, sections: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients (knots, sections, terms, 4) of `joined_sections`, and their error."""
        probes = sections[..., 1:]  # the first is the closed orbit
        coefficients = np.tensordot(probes[..., N_CHECKS:], self.solver, 1)
        pair = np.concatenate([coefficients @ self.at_checks, probes[..., :N_CHECKS]], axis=-1)
        fitted, true = np.split(whole_turn(pair), 2, axis=-1)
        return coefficients.swapaxes(2, 3), _root_mean_square(rotations.distance(fitted, true))


def whole_turn(sections: np.ndarray) -> np.ndarray:
    """The product (4, knots, probes) of (knots, sections, 4, probes)."""
    product = sections.transpose(2, 1, 0, 3)
    while product.shape[1] > 1:
        product = rotations.compose(product[:, 1::2], product[:, ::2])
    return rotations.normalized(product[:, 0])


class Node(NamedTuple):
    """The probes' variables before the linear advance, and their `steps` (steps, 4, 1 + n)."""

    ends: np.ndarray
    steps: np.ndarray


class Stretch(NamedTuple):
    """`steps` and `gradients` are those at the `nodes`. `errors` are those of the three modes'
    maps and of the interpolated spin maps."""

    span: Span
    frames: SmoothFrames
    polynomials: Polynomials
    nodes: np.ndarray
    steps: np.ndarray
    gradients: np.ndarray
    errors: np.ndarray

    def weights(self, places: np.ndarray) -> np.ndarray:
        return lagrange_weights(self.nodes, self.span.x(places))

    @property
    def most_sections(self) -> int:
        return min(self.steps.shape[1], _MOST_SECTIONS)


class StretchFitter:
    """Fits maps within `tol` in the `region`, or as well as polynomials of a fair size can."""

    def __init__(self, survey: Survey, region: RampRegion, tol: float) -> None:
        self.survey, self.region, self.tol = survey, region, tol
        self._polynomials = cache(self._new_polynomials)
        self._order = _FIRST_ORDER[np.count_nonzero(region.beam.excited)]
        self._is_settled = False

    def stretches(self, frames: SmoothFrames) -> Iterator[Stretch]:
        spans = [(frames.span, 0)]
        while spans:
            span, depth = spans.pop()
            # A step that turns the spins by more over the span needs more nodes than there are.
            turning = np.ptp(self.survey.schedule.g_gamma([span.first, span.last]))
            is_short = turning < 2 * min(len(self.survey.line.element_names) / 4, _MOST_STEPS)
            if is_short and (stretch := self._stretch(frames, span, depth >= _MOST_HALVINGS)):
                yield stretch
            else:
                depth += span.row(span.first) == span.row(span.last)
                spans += [(half, depth) for half in reversed(span.halves())]

    def _new_polynomials(self, order: int) -> Polynomials | None:
        recipe, region = self.region.recipe(order), self.region
        if order > _HIGHEST_ORDER or len(recipe[0]) > _MOST_TERMS:
            return None
        values = monomials(recipe, variables_of(probes := region.probes(recipe)))
        solver = scipy.linalg.pinv(values[:, N_CHECKS:])
        function = GeneratingFunction(recipe, region.radii, region.scales)
        return Polynomials(recipe, probes, solver, values[:, :N_CHECKS], function)

    def _tracked(self, frames: SmoothFrames, place: float, probes: np.ndarray) -> Node:
        (optics, tunes), n_modes = frames.at(place), len(probes)
        radii = self.region.radii[:, None] * self.survey.shrinkage(place)
        modes = np.zeros((3, probes.shape[1]), dtype=complex)
        modes[:n_modes] = probes * radii
        effort.spend_turns(effort.WITH_TWO_SPINS * probes.shape[1])
        with self.survey.ring_at(place) as ring:
            n_elements = ring.turn.n_elements
            n_steps = min(_MOST_STEPS, 2 ** int(np.ceil(np.log2(n_elements))))
            stops = np.linspace(0, n_elements, n_steps + 1).astype(int)
            starts = np.c_[ring.optics.closed_orbit, optics.coordinates(modes)]
            try:
                last, history = ring.turn.history(starts, stops)
            except ParticleLostError as error:
                where = self.survey.schedule.where(place)
                raise ParticleLostError(f"At {where}, the beam does not fit. {error}") from error
        steps = rotations.compose(history[:, 1:], rotations.inverse(history[:, :-1]))
        steps *= np.where((steps * steps[..., :1]).sum(axis=0) < 0, -1, 1)
        ends = optics.modes(last[:, 1:]) * np.exp(-2j * np.pi * tunes[:, None])
        return Node(variables_of(ends[:n_modes] / radii), steps.swapaxes(0, 1))

    def _fit(self, polynomials: Polynomials, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """The gradient at a node, and the errors there of the modes and of the spins."""
        function, starts = polynomials.generating_function, variables_of(polynomials.probes)
        gradient = function.fitted(starts[:, N_CHECKS:], node.ends[:, N_CHECKS:])
        errors = np.zeros(4)
        of_modes = function.errors(gradient, starts[:, :N_CHECKS], node.ends[:, :N_CHECKS])
        errors[: len(of_modes)] = of_modes
        n_sections = min(len(node.steps), _MOST_SECTIONS)
        sections = joined_sections(node.steps[None], np.ones((1, 1)), n_sections)
        errors[3] = polynomials.fitted_spins(sections)[1]
        return gradient, errors

    def _ends_of(self, frames: SmoothFrames, span: Span) -> tuple[Polynomials, dict[float, Node]]:
        """The lowest order that serves at both ends of the span, and the nodes there."""
        history: list[float] = []
        ends = [1.0, 0.0]
        while True:
            polynomials = self._polynomials(self._order)
            if polynomials is None:
                self._order, self._is_settled = self._order - 1, True
                continue
            nodes, worst = {}, 0.0
            for x in ends:
                nodes[x] = self._tracked(frames, span.place(x), polynomials.probes)
                if self._is_settled:
                    continue
                worst = max(worst, self._fit(polynomials, nodes[x])[1].max())
                stalls = len(history) > 1 and _NOISE_GAIN * history[-2] < worst < _SMALL
                self._is_settled = worst > self.tol and (
                    stalls or self._polynomials(self._order + 1) is None
                )
                if worst > self.tol and not self._is_settled:
                    ends = [x, 1 - x]
                    break
            else:
                return polynomials, nodes
            history.append(worst)
            self._order += 1

    def _stretch(self, frames: SmoothFrames, span: Span, must_serve: bool) -> Stretch | None:
        polynomials, nodes = self._ends_of(frames, span)
        units, checks = polynomials.generating_function.units, polynomials.probes[:, :N_CHECKS]
        checked = cache(lambda x: self._tracked(frames, span.place(x), checks))
        history: list[float] = []
        while True:
            xs = np.array(sorted(nodes))
            ends = np.array([nodes[x].ends[:, :N_CHECKS] for x in xs])
            steps = _with_common_signs(np.array([nodes[x].steps[..., : 1 + N_CHECKS] for x in xs]))
            misses = np.zeros(2)
            for x in (gaps := [_leja_point(len(nodes) + k) for k in range(2)]):
                weights, true = lagrange_weights(xs, np.array([x])), checked(x)
                off_orbit = (np.tensordot(weights[0], ends, 1) - true.ends) * units[:, None]
                turns = whole_turn(joined_sections(steps, weights, 1)), whole_turn(true.steps[None])
                found = np.abs(off_orbit).max(axis=0), rotations.distance(*turns)
                misses = np.maximum(misses, [_root_mean_square(each) for each in found])
                if misses.max() > self.tol / 2 and len(nodes) < _MOST_NODES - 1:
                    break
            history.append(misses.max())
            stalls = len(history) > 4 and _NOISE_GAIN * history[-5] < history[-1] < _SMALL
            if history[-1] <= self.tol / 2 or stalls or (must_serve and len(nodes) == _MOST_NODES):
                break
            if len(nodes) == _MOST_NODES:
                return None
            nodes[gaps[0]] = self._tracked(frames, span.place(gaps[0]), polynomials.probes)
        gradients, errors = zip(*(self._fit(polynomials, nodes[x]) for x in xs), strict=True)
        total = np.append(np.max(errors, axis=0)[:3], 0) + misses[[0, 0, 0, 1]]
        steps = _with_common_signs(np.array([nodes.pop(x).steps for x in xs]))
        return Stretch(span, frames, polynomials, xs, steps, np.array(gradients), total)


def _leja_point(index: int) -> float:
    """0, 1, 1/2 and so on: Chebyshev's points, each about where those before bind the least."""
    if index < 2:
        return float(index)
    level = (index - 1).bit_length()
    pair, side = divmod(index - 1 - 2 ** (level - 1), 2)
    mirrored = int(format(pair, f"0{max(level - 2, 1)}b")[::-1], 2)
    x = (1 - np.cos(np.pi * (2 * mirrored + 1) / 2**level)) / 2
    return 0.5 if index == 2 else float(1 - x if side else x)


def _with_common_signs(steps: np.ndarray) -> np.ndarray:
    """Changes `steps` (nodes, steps, 4, probes) in place."""
    steps *= rotations.continuing_signs(np.moveaxis(steps[..., 0], -1, 0))[..., None, None]
    return steps


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
