"""n at many points of phase space, interpolated between a few tori.

The grid holds n(a) and the tori's distortion D(a), for the true modes a = √(2J)·exp(iφ). A particle
with the linear modes z lies at a + D(a) = z. All modes are in units of the grid's reach.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import ParticleLostError
from ...field.field_solver import FieldSolver
from ...field.spin_field import SpinField, data_of
from ...numerics import fourier, rotations
from . import hierarchy
from .hierarchy import Node
from .series import Series
from .sparse_grid import Sample, SparseGrid
from .tori import BeamTori, surroundings_of

_WEIGHED_PARTICLES = 5000
_MOST_STEPS = 40
_DISPERSIONS = ("dx", "dpx", "dy", "dpy")


class Atlas:
    """The field of the beam with these `coordinates` (6, n) and momentum `offsets` (4D only)."""

    def __init__(
        self,
        field_solver: FieldSolver,
        coordinates: np.ndarray,
        offsets: np.ndarray,
        tol: float,
    ) -> None:
        self.ring, self.tol = field_solver.ring, tol
        modes = self._linear_modes(coordinates, offsets)
        self.tori = BeamTori(field_solver, _reach(field_solver, modes, offsets))
        self.units = _inverse(self.tori.amplitudes)[:, None]
        self.modes = modes * self.units
        self.offsets = offsets * _inverse(self.tori.reach)[2]
        weighed = np.random.default_rng(0).permutation(len(offsets))[:_WEIGHED_PARTICLES]
        self._weighed = self._places(self.modes[:, weighed], self.offsets[weighed]).clip(-1, 1)
        self.grid = SparseGrid(self._sample, self._weight, self.tori.first_places, tol)

    def n_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """n (3, n) at the particles, and an estimate of the error of each."""
        modes, misses = self._true_modes()
        terms = self._terms(lambda series: series.coefficients[:, :3])
        n = self._interpolated(terms, modes, self.offsets).real
        places = self._places(modes, self.offsets)
        errors = self.grid.sample_error + misses + 3 * np.maximum(np.abs(places) - 1, 0).sum(axis=0)
        places = places.clip(-1, 1)
        for node, doubt in self.grid.doubts.items():
            indices, factors = hierarchy.basis(node, places)
            errors[indices] += doubt * factors
        # Between tori whose n differ much, as across a resonance, the mean comes out short.
        errors = np.maximum(errors, np.abs(np.linalg.norm(n, axis=0) - 1))
        return rotations.normalized(n), np.minimum(errors, 2.0)

    def _linear_modes(self, coordinates: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        dispersion = np.zeros((6, 1))
        dispersion[:4, 0] = [self.ring.twiss[d][self.ring.turn.start] for d in _DISPERSIONS]
        return self.ring.optics.modes(coordinates - dispersion * offsets)

    def _places(self, modes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        places = np.abs(modes)
        if self.tori.has_offsets:
            places[2] = offsets
        return places

    def _weight(self, node: Node) -> float:
        return float(hierarchy.basis(node, self._weighed)[1].sum() / self._weighed.shape[1])

    def _sample(self, node: Node) -> Sample:
        field = self.tori.field_at(node, self._weight(node))
        surroundings = surroundings_of(field, self.tol / 100)
        parts = (surroundings.n, self._distortion(field, node))
        padded = [
            (1.0, Series(part.numbers, np.pad(part.coefficients, ((0, 0), room))))
            for part, room in zip(parts, ((0, 3), (3, 0)), strict=True)
        ]
        return Sample(Series.total(padded), field.n_error, surroundings)

    def _distortion(self, field: SpinField, node: Node) -> Series:
        parts = data_of(field)
        shape = parts.torus.harmonics.shape[1:]
        coordinates = parts.optics.coordinates(parts.torus.on_grid(shape).reshape(3, -1))
        phasors = np.exp(1j * fourier.grid_angles(shape).reshape(3, -1))
        linear = self._linear_modes(coordinates, self.tori.offset_at(node))
        distortion = (linear - np.sqrt(2 * field.actions)[:, None] * phasors) * self.units
        return Series.of(fourier.analyze(distortion.reshape(3, *shape))).pruned(self.tol / 100)

    def _true_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The solutions a of a + D(a) = z, and by how much each misses."""
        terms = self._terms(_with_own_parts)
        modes, best = self.modes.copy(), self.modes.copy()
        misses = np.full(modes.shape[1], np.inf)
        busy = np.arange(modes.shape[1])
        for _ in range(_MOST_STEPS):
            now = modes[:, busy]
            values = self._interpolated(terms, now, self.offsets[busy])
            steps = self.modes[:, busy] - now - values[:3]
            sizes = np.linalg.norm(steps, axis=0)
            better = sizes < misses[busy]
            best[:, busy[better]], misses[busy[better]] = now[:, better], sizes[better]
            # Chromaticity swings the betatron phases, maybe by radians, and the step with them.
            steps[:2] *= _phasors(now[:2]) * _phasors(now[:2] + values[3:]).conj()
            modes[:, busy] = now + steps
            busy = busy[(sizes > self.tol / 20) & (sizes < 1e3)]
            if not busy.size:
                break
        return best, misses

    def _terms(self, select: Callable[[Series], np.ndarray]) -> dict[Node, Series]:
        return {
            node: Series(surplus.numbers, select(surplus)).pruned(self.tol / 100)
            for node, surplus in self.grid.surpluses.items()
        }

    def _interpolated(
        self, terms: dict[Node, Series], modes: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        places, phasors = self._places(modes, offsets).clip(-1, 1), _phasors(modes)
        values = np.zeros((terms[hierarchy.ROOT].coefficients.shape[1], len(offsets)), complex)
        for node, series in terms.items():
            if len(series.numbers):
                indices, factors = hierarchy.basis(node, places)
                values[:, indices] += factors * series.at(phasors[:, indices])
        return values


def _with_own_parts(surplus: Series) -> np.ndarray:
    """The distortion, and then the part of each betatron mode's that turns with that mode."""
    distortion = surplus.coefficients[:, 3:]
    own = [(surplus.numbers[:, :2] == m).all(axis=1) for m in ((1, 0), (0, 1))]
    return np.hstack([distortion, distortion[:, :2] * np.transpose(own)])


def _reach(field_solver: FieldSolver, modes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """How far each axis must go."""
    sizes = np.abs(modes)
    floors = 1e-9 * sizes.max() + 1e3 * field_solver.ring.noise
    reach = np.array([_extent(*pair) for pair in zip(sizes, floors, strict=True)])
    if field_solver.options.torus == "nonlinear":
        reach = reach + (reach > 0) * _driven_amplitudes(field_solver, reach)
    if field_solver.ring.method == "4d":
        reach[2] = _extent(np.abs(offsets), 1e-13)
    return reach


def _extent(sizes: np.ndarray, rounding: float) -> float:
    """A few stray particles do not stretch an axis, unless they alone have that mode."""
    moving = sizes[sizes > rounding]
    return 1.1 * min(moving.max(), 1.5 * np.quantile(moving, 0.99)) if moving.size else 0.0


def _driven_amplitudes(field_solver: FieldSolver, reach: np.ndarray) -> np.ndarray:
    """How far the other modes move each one, which in a weak mode may exceed its own size."""
    driven = np.zeros(3)
    for mode in np.flatnonzero(reach):
        alone = np.eye(3)[mode]
        with suppress(ParticleLostError):  # the grid finds that out for itself
            torus = field_solver.torus_finder().rough(alone * (reach / 2) ** 2 / 2)
            driven += 4 * (1 - alone) * np.abs(torus.harmonics).sum(axis=fourier.GRID_AXES)
    return driven


def _phasors(modes: np.ndarray) -> np.ndarray:
    sizes = np.abs(modes)
    return np.divide(modes, sizes, out=np.ones_like(modes), where=sizes > 0)


def _inverse(sizes: np.ndarray) -> np.ndarray:
    return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
