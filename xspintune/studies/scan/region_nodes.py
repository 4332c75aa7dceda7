"""Nodes that hold the orbit map and the spin maps of a region of phase space, as polynomials.

Each point of the scan then finds its own torus on the interpolated orbit map.
"""

import numpy as np

from ...errors import SpinError
from ...maps.along_parameter import MapsAlongParameter, Node
from ...maps.basis import Basis, Interpolation, Region
from ...maps.sections import Probes, Sections
from ...numerics import fourier, rotations
from ...torus.batch import Tori, find_tori
from ...torus.normal_form import Optics, Ring
from ...torus.smooth_optics import SmoothOptics
from ...torus.torus import error_scales
from .bulk_rows import Points
from .path_settings import PathSettings
from .torus_nodes import modes_on_grid

_ORDERS = range(3, 9)
_MOST_TERMS = 900
_DRIVEN_WEIGHT = 2  # a power of a mode without action counts as this many orders
_ROOM = 2.0  # times the distortion of the first three tori, for the others between them
_LEAST_ROOM = 2e-3  # of the amplitude
_N_CHECKS = 3
_OF_A_NODE = 0.15  # of tol. Interpolation magnifies the errors of the nodes a few times


class RegionNodes:
    """For the range whose first, middle and last `members` have the `tori` as their nodes."""

    def __init__(self, settings: PathSettings, members: np.ndarray, tori: list[Node]) -> None:
        self.settings, self.rng = settings, np.random.default_rng(0)
        self.nodes: dict[int, Node | None] = {}
        optics = []
        for member in members:
            with settings.ring_at(member) as ring:
                optics.append(ring.optics)
        self._noise = ring.noise
        # Twiss's own optics are noisy, and swing round at a coupling resonance. A parabola through
        # three of them is near enough for a torus's first step.
        self._optics_at = SmoothOptics(settings.path.values[members], optics).at
        actions = settings.actions[members[0] : members[-1] + 1]
        self._scales = error_scales(actions.min(axis=0), ring.noise)

        modes = [modes_on_grid(*pair) for pair in zip(optics, (n.orbit for n in tori), strict=True)]
        self.region = self._region_around(modes, settings.actions[members], actions, optics[0])
        self._checks = self.region.points(_N_CHECKS, self.rng, on_rim=True)
        self._choose_basis(members[1])

    def _region_around(
        self, modes: list[np.ndarray], of_tori: np.ndarray, actions: np.ndarray, optics: Optics
    ) -> Region:
        drift, strongest = np.zeros((3, 3), dtype=complex), int(np.argmax(of_tori[1]))
        if strongest < 2:
            drift[:, strongest] = modes[1].mean(axis=fourier.GRID_AXES) / (
                2 * of_tori[1, strongest]
            )
        centred = Region(np.zeros(3), np.zeros(3), drift).centred
        distortions = [
            np.abs(np.abs(centred(each.reshape(3, -1))).T - np.sqrt(2 * own)).max(axis=0)
            for each, own in zip(modes, of_tori, strict=True)
        ]
        # The median, since one of the three may happen to lie on a resonance.
        room = _ROOM * np.median(distortions, axis=0) + _LEAST_ROOM * self._scales
        room *= np.arange(3) < optics.n_modes
        least, most = np.sqrt(2 * actions.min(axis=0)), np.sqrt(2 * actions.max(axis=0))
        return Region(np.maximum(least - room, 0), most + room, drift)

    def _choose_basis(self, member: int) -> None:
        """The lowest order that serves at one node. Its probes serve the next order too."""
        excited, self._starts = self.settings.excited, np.zeros((3, 0), dtype=complex)
        probes = self._probes(member, self._checks)
        for order in _ORDERS:
            weights, pure_orders = np.where(excited, 1, _DRIVEN_WEIGHT), excited * (order + 2)
            self.basis = Basis(self.region, weights, order, pure_orders)
            if self.basis.size > _MOST_TERMS:
                break
            interpolation = Interpolation(self.basis, self.rng)
            if (further := interpolation.further_points(self._starts)).size:
                more = self._probes(member, further)
                joined = (
                    np.concatenate(pair, axis=-1) for pair in zip(probes[1:], more[1:], strict=True)
                )
                probes = Probes(probes.closed_orbit, *joined)
                self._starts = np.hstack([self._starts, further])
            self._solver = interpolation.solver(self._starts)
            self._first = member, probes
            if self._own_miss(probes) < _OF_A_NODE * self.settings.tol:
                return
        raise SpinError("No polynomial of a fair size fits the maps of this region.")

    def tracked(self, member: int, _: MapsAlongParameter | None) -> Node:
        starts = np.hstack([self._checks, self._starts])
        probes = self._first[1] if member == self._first[0] else self._probes(member, starts)
        orbit, sections = self._fit(probes)
        with self.settings.ring_at(member) as ring:
            return Node(ring.method, ring.tunes, orbit[..., None, None], sections)

    def _probes(self, member: int, starts: np.ndarray) -> Probes:
        with self.settings.ring_at(member) as ring:
            optics = self._optics_at(self.settings.path.values[member])
            return Probes.tracked(ring, optics, starts, self.settings.ends)

    def _fit(self, probes: Probes) -> tuple[np.ndarray, Sections]:
        series = (probes.vectors[..., _N_CHECKS:] @ self._solver.T / 2).transpose(1, 2, 0)
        orbit = probes.ends[:, _N_CHECKS:] @ self._solver.T
        return orbit, Sections(probes.closed_orbit, np.ascontiguousarray(series))

    def _own_miss(self, probes: Probes) -> float:
        orbit, sections = self._fit(probes)
        ends = orbit @ self.basis.matrix(self._checks).T
        maps = sections.at(self.basis.variables(self._checks), self.basis.recipe)
        return max(
            self._compared(ends, maps, probes.ends[:, :_N_CHECKS], probes.maps[:, :_N_CHECKS])
        )

    def misses(
        self, ring: Ring, maps: MapsAlongParameter, member: int, starts: np.ndarray | None = None
    ) -> tuple[float, float]:
        """Of the orbit map and the spin maps, at the modes `starts` or at the region's rim."""
        starts = self.region.points(_N_CHECKS, self.rng, True) if starts is None else starts
        members, values = np.array([member]), self.settings.path.values[[member]]
        optics, rotators = self._optics_at(values[0]), self.settings.rotations_at(members)
        ends, tracked = ring.turn.orbit_and_spin(optics.coordinates(starts))
        fitted_ends = maps.orbits(values)[0, ..., 0, 0] @ self.basis.matrix(starts).T
        fitted = maps.spin_maps(values, self.basis.variables(starts), self.basis.recipe, rotators)[
            1
        ]
        return self._compared(fitted_ends, fitted[:, 0], optics.modes(ends), tracked)

    def _compared(
        self, ends: np.ndarray, maps: np.ndarray, true_ends: np.ndarray, true_maps: np.ndarray
    ) -> tuple[float, float]:
        off_orbit = (np.abs(ends - true_ends) / self._scales[:, None]).max()
        return off_orbit, rotations.distance(maps, true_maps).max()

    def points(self, maps: MapsAlongParameter, errors: np.ndarray, members: np.ndarray) -> Points:
        settings = self.settings
        tori = self._tori(maps, members)
        each = errors[:, None] + [tori.errors, 0 * tori.errors]
        for k in np.flatnonzero(tori.leave(self.region.contains) & (each[0] <= settings.tol)):
            starts = fourier.evaluate(tori.harmonics[:, k], fourier.off_grid_angles(_N_CHECKS))
            with settings.ring_at(members[k]) as ring:
                found = np.array(self.misses(ring, maps, members[k], starts))
            each[:, k] = np.maximum(each[:, k], 2 * found + [tori.errors[k], 0])
        good = np.flatnonzero((each <= settings.tol).all(axis=0))
        members, tori = members[good], tori.only(good)
        values, rotators = settings.path.values[members], settings.rotations_at(members)

        def spin_maps(chosen: np.ndarray, shape: fourier.Shape) -> tuple[np.ndarray, np.ndarray]:
            modes = fourier.values_on(tori.harmonics[:, chosen], shape).reshape(3, -1)
            variables = self.basis.variables(modes).reshape(6, len(chosen), -1).swapaxes(0, 1)
            own = {section: quaternions[chosen] for section, quaternions in rotators.items()}
            on_orbit, on_grid = maps.spin_maps(values[chosen], variables, self.basis.recipe, own)
            return on_orbit, on_grid.reshape(4, -1, *shape)

        indices = settings.path.indices[members]
        return Points(
            indices, settings.excited, tori.tunes, each[:, good], spin_maps, "interpolated"
        )

    def _tori(self, maps: MapsAlongParameter, members: np.ndarray) -> Tori:
        values, actions = self.settings.path.values[members], self.settings.actions[members].T
        coefficients = maps.orbits(values)[..., 0, 0]

        def orbit_maps(modes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            terms = self.basis.matrix(modes.reshape(3, -1)).reshape(*modes.shape[1:], -1)
            return (coefficients[chosen] @ terms.swapaxes(1, 2)).swapaxes(0, 1)

        start = Tori.linear(actions, maps.tunes(values))
        start.harmonics[:, :, 0, 0, 0] = self.region.drift @ (2 * actions)
        scales = np.array([error_scales(each, self._noise) for each in actions.T]).T
        return find_tori(orbit_maps, start, actions, scales, self.settings.tol / 4)
