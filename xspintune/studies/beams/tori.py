"""Solving the tori of a beam, at the nodes of a sparse grid or through single particles."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ... import fourier, rotations
from ...errors import SpinError
from ...field.options import Options
from ...field.result import SpinField, parts_of
from ...resonances import likeliest_orbital_resonance
from ...torus.locate import torus_through
from .budget import ThriftyWorkbench
from .dips import Surroundings
from .hierarchy import Node
from .series import Series

_USELESS = 0.1  # an error of n above which a field is no better than its neighbours' guess
_ON_ORBITAL_RESONANCE = 1e-7
_TYPICAL_TORI = 60
_MARGIN = 100  # the error of n is the residual over the distance to resonances


def solver_options(tol: float, max_tori: int, keywords: dict[str, Any]) -> Options:
    """The options for each torus of a study that is to be within `tol`."""
    checked = Options.from_keywords({**keywords, "tol": tol})
    if not isinstance(max_tori, int | np.integer) or max_tori < 1:
        raise SpinError(f"max_tori={max_tori!r} is no count. Give a whole number, 1 or more.")
    return replace(checked, tol=float(np.clip(tol / _MARGIN, 1e-9, 1e-4)))


class BeamTori:
    """The tori with amplitudes √(2J) up to `reach`.

    In 4D the third entry of `reach` is the largest momentum offset from that of `workbench`.
    """

    def __init__(self, workbench: ThriftyWorkbench, reach: np.ndarray) -> None:
        self.centre, self.reach = workbench, reach
        self.has_offsets = workbench.ring.method == "4d"
        self.amplitudes = reach * [1, 1, not self.has_offsets]
        self.first_places: list[tuple[float, ...]] = [(0.5,) if size else () for size in reach]
        if self.has_offsets and reach[2]:
            self.first_places[2] = (-0.5, 0.5)
        self._workbenches = {(0.0, False): self._prepared(workbench)}

    def offset_at(self, node: Node) -> float:
        return node[2] * self.reach[2] if self.has_offsets else 0.0

    def field_at(self, node: Node, weight: float) -> SpinField:
        """The field at a node that stands for this share of the beam."""
        actions, offset = (self.amplitudes * node) ** 2 / 2, self.offset_at(node)
        workbench = self._workbench(offset, precise=False)
        workbench.allow(weight)
        field = workbench.solve(actions)
        harm = weight * (field.n_error if field.n_error < _USELESS else 1)
        if harm > _MARGIN * self.centre.options.tol / 4:
            with suppress(SpinError):
                workbench = self._workbench(offset, precise=True)
                workbench.allow(weight)
                again = workbench.solve(actions, field)
                field = min(field, again, key=lambda each: each.n_error)
        if not field.n_error < _USELESS:
            raise SpinError(field.reason or f"The error of n is {field.n_error:.1e}. Lower tol.")
        return _off_orbital_resonance(field)

    def _workbench(self, offset: float, precise: bool) -> ThriftyWorkbench:
        if (offset, precise) not in self._workbenches:
            if precise:
                workbench = sharpened(self._workbench(offset, precise=False))
            else:
                workbench = off_momentum(self.centre, offset)
            self._workbenches[offset, precise] = self._prepared(workbench)
        return self._workbenches[offset, precise]

    def _prepared(self, workbench: ThriftyWorkbench) -> ThriftyWorkbench:
        # A fit for three modes is dear out to the corner, and tracking serves the few tori beyond.
        outermost = self.amplitudes * (0.76 if self.amplitudes.all() else 1)
        workbench.prepare(np.linspace(0, 1, _TYPICAL_TORI)[:, None] * outermost**2 / 2)
        return workbench


def sharpened(workbench: ThriftyWorkbench) -> ThriftyWorkbench:
    """A workbench for the same ring, whose solves are more precise."""
    sharp = copy(workbench)
    sharp.options, sharp.fitted = replace(workbench.options, tol=workbench.options.tol / 30), None
    return sharp


def off_momentum(centre: ThriftyWorkbench, offset: float) -> ThriftyWorkbench:
    """The 4D workbench at this much more `delta`, with n0 on the same side."""
    if abs(offset) < 1e-13:
        return centre
    options = replace(
        centre.options,
        delta0=float((centre.options.delta0 or 0.0) + offset),
        orientation=tuple(centre.closed_orbit.n0),
    )
    return ThriftyWorkbench(centre.ring.line, options)


def surroundings_of(field: SpinField, negligible: float) -> Surroundings:
    spinor = fourier.synthesize(parts_of(field).solution.harmonics)
    n = Series.of(fourier.analyze(rotations.direction(spinor)))
    return Surroundings(field.spin_tune, field.orbit_tunes, field.p_lim, n.pruned(negligible))


def n_through(workbench: ThriftyWorkbench, coordinates: np.ndarray) -> tuple[np.ndarray, float]:
    """n at one point of phase space and its error, from the torus through that very point."""
    ring, tol = workbench.ring, workbench.options.tol
    point = ring.optics.modes(coordinates[:, None])[:, 0]
    if workbench.options.torus == "linear":
        point[np.abs(point) < 1e-9 * np.abs(point).max() + 1e3 * ring.noise] = 0
        field = _off_orbital_resonance(workbench.solve(np.abs(point) ** 2 / 2))
        return field.n(*np.angle(point)), field.n_error
    if workbench.fitted is not None:
        with suppress(SpinError):  # the torus may only leave the fit, so tracking decides
            torus, angles = torus_through(point, workbench.torus_finder(workbench.fitted))
            field = _off_orbital_resonance(workbench.solve_on(torus, workbench.fitted))
            if max(field.map_error, field.torus_error) <= tol:
                return field.n(*angles), field.n_error
    torus, angles = torus_through(point, workbench.torus_finder())
    field = _off_orbital_resonance(workbench.solve_on(torus))
    return field.n(*angles), field.n_error


def _off_orbital_resonance(field: SpinField) -> SpinField:
    """Any other flaw of a field shows in its `n_error`."""
    if not field.converged and field.actions.any():
        nearest = likeliest_orbital_resonance(field.orbit_tunes, field.actions > 0, 8)
        if abs(nearest.distance) < _ON_ORBITAL_RESONANCE:
            raise SpinError(field.reason)
    return field
