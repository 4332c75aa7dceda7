"""n at many points of phase space, interpolated between a few tori.

The grid holds n(a) and the tori's distortion D(a), for the true modes a = √(2J)·exp(iφ). A particle
with the linear modes z lies at a + D(a) = z. All modes are in units of the grid's reach.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ...errors import ParticleLostError, SpinError
from ...field.field_solver import SAME_DELTA, FieldSolver
from ...field.spin_field import SpinField, data_of
from ...numerics import fourier, rotations
from ..gaussian_average import SpinSpectrum, cubic_basis
from ..gaussian_average.cubic_basis import Node
from ..gaussian_average.fourier_series import FourierSeries
from ..gaussian_average.sparse_grid import NEGLIGIBLE, Sample, SparseGrid
from .beam_solver import NO_FIELD, BeamSolver
from .typical_field import TypicalField

_WEIGHED_PARTICLES = 5000  # enough to tell the grid where the beam is
_MOST_STEPS = 40
_SETTLED, _DIVERGED = 0.05, 1e3  # the steps of the search for a torus: in tol, and in reaches
_SLOPE_OUTSIDE = 3  # a guess at how fast n changes beyond the grid, in radians for each reach
_DISPERSIONS = ("dx", "dpx", "dy", "dpy")


class InterpolatedField:
    """The field of the beam with these `coordinates` (6, n) and momentum `offsets` (4D only)."""

    def __init__(
        self,
        field_solver: FieldSolver,
        coordinates: np.ndarray,
        offsets: np.ndarray,
        tol: float,
        typical: TypicalField,
    ) -> None:
        self.ring, self.tol = field_solver.ring, tol
        modes = self._linear_modes(coordinates, offsets)
        reach = _reach(field_solver, modes, offsets)
        # In 4D the third axis is the momentum offset, which has both signs.
        self.in_4d = self.ring.method == "4d"
        self.amplitudes, self.largest_offset = reach * [1, 1, not self.in_4d], reach[2] * self.in_4d
        self.beam_solver = BeamSolver(field_solver, self.amplitudes, typical)
        self.units = _inverse(self.amplitudes)[:, None]
        self.modes, self.offsets = modes * self.units, offsets * _inverse(reach)[2]
        weighed = np.random.default_rng(0).permutation(len(offsets))[:_WEIGHED_PARTICLES]
        self._weighed = self._places(self.modes[:, weighed], self.offsets[weighed]).clip(-1, 1)
        first_places: list[tuple[float, ...]] = [(0.5,) if size else () for size in reach]
        if self.largest_offset:
            first_places[2] = (-0.5, 0.5)
        self.grid = SparseGrid(self._samples, self._weight, first_places, tol)

    def n_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """n (3, n) at the particles, and an estimate of the error of each."""
        modes, misses = self._true_modes()
        terms = self._terms(lambda series: series.coefficients[:, :3])
        n = self._interpolated(terms, modes, self.offsets).real
        places = self._places(modes, self.offsets)
        outside = np.maximum(np.abs(places) - 1, 0).sum(axis=0)
        errors = self.grid.sample_error + misses + _SLOPE_OUTSIDE * outside
        places = places.clip(-1, 1)
        for node, remainder in self.grid.remainders.items():
            indices, factors = cubic_basis.basis(node, places)
            errors[indices] += remainder * factors
        # Between tori whose n differ much, as across a resonance, the mean comes out short.
        errors = np.maximum(errors, np.abs(np.linalg.norm(n, axis=0) - 1))
        return rotations.normalized(n), np.minimum(errors, NO_FIELD)

    def _linear_modes(self, coordinates: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
        dispersion = np.zeros((6, 1))
        dispersion[:4, 0] = [self.ring.twiss[d][self.ring.turn.start] for d in _DISPERSIONS]
        return self.ring.optics.modes(coordinates - dispersion * offsets)

    def _places(self, modes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        places = np.abs(modes)
        if self.in_4d:
            places[2] = offsets
        return places

    def _weight(self, node: Node) -> float:
        return float(cubic_basis.basis(node, self._weighed)[1].sum() / self._weighed.shape[1])

    def _samples(self, nodes: np.ndarray, weights: np.ndarray) -> Iterator[Sample | SpinError]:
        for node, weight in zip(nodes, weights, strict=True):
            actions, offset = (self.amplitudes * node) ** 2 / 2, node[2] * self.largest_offset
            try:
                yield self._sample(self.beam_solver.solve(actions, weight, offset), offset)
            except SpinError as error:
                yield error

    def _sample(self, field: SpinField, offset: float) -> Sample:
        spectrum = SpinSpectrum.of(field, NEGLIGIBLE * self.tol)
        parts = (spectrum.n, self._distortion(field, offset))
        padded = [
            (1.0, FourierSeries(part.numbers, np.pad(part.coefficients, ((0, 0), room))))
            for part, room in zip(parts, ((0, 3), (3, 0)), strict=True)
        ]
        return Sample(FourierSeries.total(padded), field.n_error, spectrum)

    def _distortion(self, field: SpinField, offset: float) -> FourierSeries:
        data = data_of(field)
        shape = data.torus.harmonics.shape[1:]
        coordinates = data.optics.coordinates(data.torus.on_grid(shape).reshape(3, -1))
        phasors = np.exp(1j * fourier.grid_angles(shape).reshape(3, -1))
        linear = self._linear_modes(coordinates, offset)
        distortion = (linear - np.sqrt(2 * field.actions)[:, None] * phasors) * self.units
        harmonics = fourier.analyze(distortion.reshape(3, *shape))
        return FourierSeries.of(harmonics).pruned(NEGLIGIBLE * self.tol)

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
            busy = busy[(sizes > _SETTLED * self.tol) & (sizes < _DIVERGED)]
            if not busy.size:
                break
        return best, misses

    def _terms(self, select: Callable[[FourierSeries], np.ndarray]) -> dict[Node, FourierSeries]:
        return {
            node: FourierSeries(surplus.numbers, select(surplus)).pruned(NEGLIGIBLE * self.tol)
            for node, surplus in self.grid.surpluses.items()
        }

    def _interpolated(
        self, terms: dict[Node, FourierSeries], modes: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        places, phasors = self._places(modes, offsets).clip(-1, 1), _phasors(modes)
        values = np.zeros((terms[cubic_basis.ROOT].coefficients.shape[1], len(offsets)), complex)
        for node, series in terms.items():
            if len(series.numbers):
                indices, factors = cubic_basis.basis(node, places)
                values[:, indices] += factors * series.at(phasors[:, indices])
        return values


def _with_own_parts(surplus: FourierSeries) -> np.ndarray:
    """The distortion, and then the part of each betatron mode's that turns with that mode."""
    distortion = surplus.coefficients[:, 3:]
    own = [(surplus.numbers[:, :2] == m).all(axis=1) for m in ((1, 0), (0, 1))]
    return np.hstack([distortion, distortion[:, :2] * np.transpose(own)])


def _reach(field_solver: FieldSolver, modes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """How far each axis must go."""
    floors = field_solver.ring.rounding_of(modes)
    reach = np.array([_extent(*pair) for pair in zip(np.abs(modes), floors, strict=True)])
    if field_solver.options.torus == "nonlinear":
        reach = reach + (reach > 0) * _driven_amplitudes(field_solver, reach)
    if field_solver.ring.method == "4d":
        reach[2] = _extent(np.abs(offsets), SAME_DELTA)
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
