"""The spin maps of the arcs between the snakes, which all schemes share."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...maps import sampling
from ...maps.along_parameter import MapsAlongParameter
from ...maps.sections import section_ends
from ...numerics import effort, fourier, rotations
from ..scan import bulk_rows
from ..scan.interpolation import Nodes, PathSolver
from ..scan.paths import Path
from ..scan.plan import Plan

_BYTES_A_HARMONIC = 3 * 4 * 16  # a complex quaternion, and the copies that the search makes
_MOST_TRACKED_SAMPLES = 10_000


class Arcs(NamedTuple):
    """From the start of the turn to the first snake, from there to the next, and on to the end.

    Attributes
    ----------
    indices : (energies,), the points of the plan that have a torus.
    tunes, errors : (3, energies), and (2, energies) for the tori and the maps.
    on_orbit : quaternions (4, arcs, energies).
    harmonics : (4, arcs, energies, *grid), in the angles at the start of the turn.
    """

    indices: np.ndarray
    tunes: np.ndarray
    errors: np.ndarray
    on_orbit: np.ndarray
    harmonics: np.ndarray

    def only(self, energies: np.ndarray | slice) -> "Arcs":
        indices, tunes, errors, on_orbit, harmonics = self
        maps = on_orbit[:, :, energies], harmonics[:, :, energies]
        return Arcs(indices[energies], tunes[:, energies], errors[:, energies], *maps)


def one_turn(arcs: np.ndarray, snakes: np.ndarray) -> np.ndarray:
    """The product of the quaternions (4, arcs, ...) with those (4, snakes, ...) between them."""
    turn = arcs[:, 0]
    for number in range(snakes.shape[1]):
        turn = rotations.compose(arcs[:, number + 1], rotations.compose(snakes[:, number], turn))
    return turn


def arcs_between(
    line: xt.Line, plan: Plan, places: np.ndarray, advance: Callable[[int], object]
) -> tuple[Arcs, dict[int, str]]:
    """The arcs, and why the points that they lack have none.

    `places` are the snakes' rising counts of elements from the start of the turn, and `advance` is
    told of the energies that are done.
    """
    blocks: list[Arcs] = []
    missing, reasons = set(range(len(plan.actions))), {}

    def keep(block: Arcs) -> None:
        _require_memory(block, plan)
        blocks.append(block)
        missing.difference_update(block.indices.tolist())
        advance(len(block.indices))

    for block in _interpolated(line, plan, places, np.array(sorted(missing))):
        keep(block)
    for index in sorted(missing):
        own = list(_interpolated(line, plan, places, np.array([index])))
        try:
            own = own or [_tracked(line, plan, places, index)]
        except SpinError as error:
            reasons[index] = str(error)
        for block in own:
            keep(block)
    if not blocks:
        raise SpinError(f"There is no field at any of the energies. {reasons[0]}")
    shape = tuple(np.max([block.harmonics.shape[3:] for block in blocks], axis=0))
    *flat, _ = zip(*blocks, strict=True)
    harmonics = np.concatenate([fourier.resized(each.harmonics, shape) for each in blocks], axis=2)
    arcs = Arcs._make([*(np.concatenate(parts, axis=-1) for parts in flat), harmonics])
    return arcs.only(np.argsort(plan.settings[arcs.indices, 0], kind="stable")), reasons


def _require_memory(block: Arcs, plan: Plan) -> None:
    _, n_arcs, _, *grid = block.harmonics.shape
    needed = n_arcs * len(plan.actions) * prod(grid) * _BYTES_A_HARMONIC
    if needed > plan.options.max_memory:
        raise SpinError(
            f"The maps of {n_arcs} arcs at {len(plan.actions)} energies need about "
            f"{needed / 1e9:.3g} GB. Give fewer energies or modes, or raise tol or max_memory."
        )


def _interpolated(
    line: xt.Line, plan: Plan, places: np.ndarray, indices: np.ndarray
) -> Iterator[Arcs]:
    if plan.options.maps == "tracked":
        return
    values = np.sqrt(np.abs(plan.settings[indices, 0]))  # as in a scan of the energy
    order = np.argsort(values)
    solver = PathSolver(line, plan, Path(indices[order], values[order]))
    ends = solver.settings.ends = section_ends(len(line.element_names), places)
    bounds = [-1, *np.searchsorted(ends, places).tolist(), len(ends) - 1]
    spans = [slice(snake + 1, following) for snake, following in pairwise(bounds)]
    for kind, maps, errors, members in solver.stretches():
        for block in bulk_rows.blocks(members, solver.settings.excited):
            if arcs := _multiplied_out(kind, maps, errors, block, spans):
                yield arcs


def _multiplied_out(
    kind: Nodes,
    maps: MapsAlongParameter,
    errors: np.ndarray,
    members: np.ndarray,
    spans: list[slice],
) -> Arcs | None:
    # An arc is empty if a snake stands at an end of the turn, or next to another.
    filled = [number for number, span in enumerate(spans) if span.stop > span.start]
    parts = [kind.points(maps.of_sections(spans[number]), errors, members) for number in filled]

    def side_by_side(chosen: np.ndarray, shape: fourier.Shape) -> tuple[np.ndarray, np.ndarray]:
        on_orbit = np.zeros((4, len(spans), len(chosen)))
        on_grid = np.zeros((*on_orbit.shape, *shape))
        on_orbit[0] = on_grid[0] = 1
        for number, part in zip(filled, parts, strict=True):
            on_orbit[:, number], on_grid[:, number] = part.spin_maps(chosen, shape)
        return on_orbit.reshape(-1, len(chosen)), on_grid.reshape(-1, len(chosen), *shape)

    points = parts[0]._replace(spin_maps=side_by_side)
    if not points.indices.size:
        return None
    kept, *stacked = bulk_rows.resolved_maps(points, kind.settings.plan.options)
    on_orbit, harmonics = (each.reshape(4, len(spans), *each.shape[1:]) for each in stacked)
    found = (points.indices[kept], points.tunes[:, kept], points.errors[:, kept])
    return Arcs(*found, on_orbit, harmonics) if kept.size else None


def _tracked(line: xt.Line, plan: Plan, places: np.ndarray, index: int) -> Arcs:
    """Every sample by tracking, for a torus that is too distorted for a node."""
    with plan.applied(line, index) as options:
        solver, actions = FieldSolver(line, options), plan.actions[index]
        ring, tracked = solver.ring, {}
        stops = np.r_[0, np.c_[places, places + 1].ravel(), len(line.element_names)]
        stops = ring.turn.with_added_elements(stops)

        def arc_maps(modes: np.ndarray) -> np.ndarray:
            if (key := modes.tobytes()) not in tracked:  # the arcs mostly ask for the same grids
                effort.spend_turns(effort.WITH_TWO_SPINS * modes.shape[1])
                history = ring.turn.history(ring.optics.coordinates(modes), stops)[1]
                entries = rotations.inverse(history[:, ::2])
                tracked[key] = rotations.compose(history[:, 1::2], entries)
            return tracked[key]

        with effort.limited(solver.limit):
            torus = solver.torus(actions)
            on_orbit = arc_maps(np.zeros((3, 1), dtype=complex))
            arcs = [
                sampling.resolved_harmonics(
                    lambda modes, arc=arc: arc_maps(modes)[:, arc],  # type: ignore[misc]
                    torus,
                    options.tol / 10,
                    _MOST_TRACKED_SAMPLES,
                )
                for arc in range(len(places) + 1)
            ]
    left_out = max(fourier.truncation_errors(arc).max() for arc in arcs)
    shape = tuple(np.max([arc.shape[1:] for arc in arcs], axis=0))
    harmonics = np.stack([fourier.resized(arc, shape) for arc in arcs], axis=1)[:, :, None]
    # Tracking leaves the signs open, and the estimates of the tune need those of the closed orbit.
    on_orbit *= np.copysign(1, (on_orbit * harmonics[..., 0, 0, 0].real).sum(axis=0))
    errors = np.array([[torus.error], [left_out]])
    return Arcs(np.array([index]), torus.tunes[:, None], errors, on_orbit, harmonics)
