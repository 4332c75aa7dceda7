"""Nodes that hold one torus, and the spin maps on it alone. They take about a dozen probes."""

import numpy as np

from ...errors import SpinError
from ...maps.along_parameter import MapsAlongParameter, Node
from ...maps.sections import angle_recipe, angle_variables, sections_on_torus
from ...numerics import fourier, rotations
from ...torus.invariant import TorusFinder
from ...torus.normal_form import Optics, Ring
from ...torus.torus import Torus, actions_of, error_scales
from .bulk_rows import Points
from .path_settings import PathSettings

_FIRST_TERMS = 7
# Shares of tol. Interpolation magnifies the errors of the nodes a few times.
_OF_THE_TORUS, _OF_THE_SERIES = 0.25, 0.1


class TorusNodes:
    """A node's `orbit` has the torus's harmonics in x, px, y, py, zeta and pzeta. Those of its
    modes would carry the noise of twiss's search for the closed orbit from node to node."""

    def __init__(self, settings: PathSettings) -> None:
        self.settings = settings
        self.nodes: dict[int, Node | None] = {}
        self._terms = tuple(np.where(settings.excited, _FIRST_TERMS, 1).tolist())

    def tracked(self, member: int, maps: MapsAlongParameter | None) -> Node:
        """`maps` give a start for the torus."""
        settings, actions, tol = self.settings, self.settings.actions[member], self.settings.tol
        with settings.ring_at(member) as ring:
            if actions[2] and ring.method == "4d":
                raise SpinError("There is no synchrotron motion.")
            torus = Torus.linear(actions, ring.tunes)
            if settings.plan.options.torus == "nonlinear":
                finder = TorusFinder(ring.orbit_map, ring.tunes, ring.noise, _OF_THE_TORUS * tol)
                torus = finder.find(actions, self._torus(ring, maps, member) if maps else None)
            sections = torus.error < tol / 2 and sections_on_torus(
                ring, torus, settings.ends, self._terms, _OF_THE_SERIES * tol
            )
        if not sections:
            raise SpinError("The torus is too distorted for a node.")
        self._terms, shape = sections.series.shape[1:4], torus.harmonics.shape[1:]
        coordinates = ring.optics.coordinates(torus.on_grid(shape).reshape(3, -1))
        return Node(
            ring.method, torus.tunes, fourier.analyze(coordinates.reshape(6, *shape)), sections
        )

    def misses(self, ring: Ring, maps: MapsAlongParameter, member: int) -> tuple[float, float]:
        """How far a turn leads off the interpolated torus, and its spin maps are from tracked."""
        settings, actions = self.settings, self.settings.actions[member]
        angles, torus = fourier.off_grid_angles(3)[:, 1:], self._torus(ring, maps, member)
        is_linear = settings.plan.options.torus == "linear"
        starts = (Torus.linear(actions, ring.tunes) if is_linear else torus).at(angles)
        ends, tracked = ring.turn.orbit_and_spin(ring.optics.coordinates(starts))
        own = np.array([member])
        fitted = self._spin_maps(maps, own, angles, settings.rotations_at(own))[1][:, 0]
        if is_linear or not settings.excited.any():
            slips = np.sin(np.pi * (torus.tunes - ring.tunes))[settings.excited]
            off_torus = 2 * np.abs(slips).max(initial=0)
        else:
            ahead = torus.at(angles + 2 * np.pi * torus.tunes[:, None])
            amplitudes = np.sqrt(2 * np.abs([actions_of(torus.harmonics), actions]))
            misses = np.c_[np.abs(ring.optics.modes(ends) - ahead), np.ptp(amplitudes, axis=0)]
            off_torus = (misses / error_scales(actions, ring.noise)[:, None]).max()
        return off_torus, rotations.distance(fitted, tracked).max()

    def points(self, maps: MapsAlongParameter, errors: np.ndarray, members: np.ndarray) -> Points:
        def spin_maps(chosen: np.ndarray, shape: fourier.Shape) -> tuple[np.ndarray, np.ndarray]:
            angles = fourier.grid_angles(shape).reshape(3, -1)
            own = {section: quaternions[chosen] for section, quaternions in rotators.items()}
            on_orbit, on_grid = self._spin_maps(maps, members[chosen], angles, own)
            return on_orbit, on_grid.reshape(4, -1, *shape)

        path, rotators = self.settings.path, self.settings.rotations_at(members)
        tunes, each = maps.tunes(path.values[members]), np.outer(errors, np.ones(len(members)))
        return Points(
            path.indices[members], self.settings.excited, tunes, each, spin_maps, "interpolated"
        )

    def _torus(self, ring: Ring, maps: MapsAlongParameter, member: int) -> Torus:
        values = self.settings.path.values[[member]]
        harmonics = fourier.analyze(modes_on_grid(ring.optics, maps.orbits(values)[0]))
        return Torus(self.settings.actions[member], maps.tunes(values)[:, 0], harmonics)

    def _spin_maps(
        self,
        maps: MapsAlongParameter,
        members: np.ndarray,
        angles: np.ndarray,
        rotators: dict[int, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self.settings.path.values[members]
        return maps.spin_maps(values, angle_variables(angles), angle_recipe(maps.terms), rotators)


def modes_on_grid(optics: Optics, harmonics: np.ndarray) -> np.ndarray:
    """The modes (3, *grid) of the torus with these `harmonics` of its coordinates."""
    coordinates = fourier.synthesize(harmonics).real.reshape(6, -1)
    return optics.modes(coordinates).reshape(3, *harmonics.shape[1:])
