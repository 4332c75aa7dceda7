"""`SpinField`, the result of a solve."""

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ..errors import LineChangedError, SpinError
from ..files.safe_writing import PathLike
from ..files.tables import Table
from ..numerics import fourier, rotations
from ..numerics.arguments import real_arrays, require_count
from ..numerics.resonance_names import harmonics_up_to
from ..solver.dense import Spectrum
from ..tracking.turn import Turn, warn_if_spin_is_off
from . import convergence, storage
from .field_data import FieldData


class SpinField:
    """The invariant spin field n(φ) on one torus of a line. Made by `spin_field`.

    Angles broadcast against each other, and vectors are (x, y, s) on the last axis. Numbers and
    n describe the line as it was. Whatever needs the line first checks that it has not changed.

    Attributes
    ----------
    line : the line, or None for a field that was read from a file without one.
    actions : (jx, jy, jzeta) in metres.
    spin_tune : ν in [0, 1). Spins turn by −2πν about n.
    carrier_spin_tune : the equivalent tune that goes on from jzeta = 0, at which spins precess
        on average. With `jzeta`, `spin_tune` may be one of its synchrotron sidebands.
    p_lim : the limiting polarization |⟨n⟩|.
    mean_n : ⟨n⟩ over the torus.
    n0, closed_orbit_spin_tune : the same on the closed orbit.
    orbit_tunes : the fractional tunes on the torus. A mode without action has its linear tune.
    converged : whether the result can be trusted. If not, `reason` says why.
    residual : the largest |M(φ)Ψ(φ) − λΨ(φ + μ)|, measured between the grid points.
    torus_error : how far a turn leads off the torus, relative to the amplitude; 0 if linear.
    map_error : how far fitted spin maps are from tracked ones; 0 if tracked.
    spin_tune_error, n_error : estimates from those three. The second also holds for `p_lim`.
    n_samples : the grid.
    at, method, torus, maps : the options in effect.
    spectrum : all solutions, with ``solver="dense"``; otherwise None.
    """

    def __init__(self, line: xt.Line | None, data: FieldData) -> None:
        self.line, self._data = line, data
        solution, errors = data.solution, data.errors
        self.actions = data.torus.actions.copy()
        self.spin_tune = solution.spin_tune
        self.carrier_spin_tune = solution.carrier_spin_tune
        self.mean_n = solution.mean_n.copy()
        self.p_lim = min(1.0, float(np.linalg.norm(self.mean_n)))
        self.n0 = data.closed_orbit.n0.copy()
        self.closed_orbit_spin_tune = data.closed_orbit.spin_tune
        self.orbit_tunes = solution.tunes.copy()
        self.reason = data.reason
        self.converged = not data.reason
        self.residual, self.torus_error, self.map_error = errors
        self.spin_tune_error = min(0.5, sum(errors) / np.pi)
        self.n_error = convergence.n_error(solution, errors)
        self.n_samples = solution.shape
        self.at, self.method = data.options.at, data.optics.method
        self.torus, self.maps = data.options.torus, data.maps
        self.spectrum: Spectrum | None = data.spectrum

    def n(self, phi_x: ArrayLike = 0, phi_y: ArrayLike = 0, phi_zeta: ArrayLike = 0) -> np.ndarray:
        """The n-axis at these angles, shape (..., 3)."""
        spinor = self._data.solution.spinor(_angles(phi_x, phi_y, phi_zeta))
        return _vectors(spinor)

    def frame(
        self, phi_x: ArrayLike = 0, phi_y: ArrayLike = 0, phi_zeta: ArrayLike = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The right-handed frame (u1, u2, n), in which every spin turns by −2πν each turn."""
        spinor = self._data.solution.spinor(_angles(phi_x, phi_y, phi_zeta))
        opposite = rotations.partner(spinor)
        return _vectors(spinor + opposite), _vectors(spinor + 1j * opposite), _vectors(spinor)

    def harmonics(self) -> xt.Table:
        """The Fourier harmonics, the strongest first.

        Columns: `mx`, `my`, `mzeta`; the spinor's `psi_1` and `psi_2`; their share `weight`; and
        `n_x`, `n_y`, `n_s`, the complex coefficients of exp(i m·φ) in n.
        """
        spinor, n = self._data.solution.harmonics, self._data.solution.n_harmonics()
        numbers = np.broadcast_arrays(*fourier.harmonic_numbers(self.n_samples))
        weight = (np.abs(spinor) ** 2).sum(axis=0)
        order = np.argsort(-weight.ravel(), kind="stable")
        names = ("mx", "my", "mzeta", "weight", "psi_1", "psi_2", "n_x", "n_y", "n_s")
        columns = (column.ravel()[order] for column in (*numbers, weight, *spinor, *n))
        return Table(dict(zip(names, columns, strict=True)), index="mx")

    def equivalent_tunes(self, max_order: int = 2) -> xt.Table:
        """The tunes sign·ν + m·Q (mod 1) that stand for the same motion, for Σ|m| ≤ `max_order`.

        Columns: `mx`, `my`, `mzeta`, `sign` (−1 belongs to −n) and `spin_tune`.
        """
        require_count("max_order", max_order, least=0)
        numbers = np.repeat(harmonics_up_to(max_order, self.actions > 0), 2, axis=0)
        signs = np.resize([1, -1], len(numbers))
        tunes = (signs * self.spin_tune + numbers @ self.orbit_tunes) % 1
        columns = dict(zip(("mx", "my", "mzeta"), numbers.T, strict=True))
        return Table({**columns, "sign": signs, "spin_tune": tunes}, index="mx")

    def build_particles(
        self, phi_x: ArrayLike = 0, phi_y: ArrayLike = 0, phi_zeta: ArrayLike = 0
    ) -> xt.Particles:
        """Particles on the torus with their spins along n, in the flattened order of the angles.

        With `at`, they stand at that element, and the next ``line.track`` starts there.
        """
        angles = _angles(phi_x, phi_y, phi_zeta).reshape(3, -1)
        data, turn = self._data, confirmed_turn(self)
        spins = rotations.direction(data.solution.spinor(angles))
        particles = turn.particles(data.optics.coordinates(data.torus.at(angles)), spins)
        if turn.start:
            index = turn.start - np.searchsorted(turn.loss_places, turn.start)
            particles.at_element = particles.start_tracking_at_element = int(index)
        warn_if_spin_is_off(turn.line)
        return particles

    def is_current(self) -> bool:
        """Whether the line still acts on this torus as it did. It tracks two samples to see."""
        try:
            return self.line is not None and bool(confirmed_turn(self))
        except LineChangedError:
            return False

    def to_json(self, path: PathLike) -> None:
        """Save the field, without its line."""
        storage.write(self._data, path)

    @classmethod
    def from_json(cls, path: PathLike, line: xt.Line | None = None) -> "SpinField":
        """Read a saved field. `line`, which `build_particles` needs, is checked to be the same."""
        field = cls(line, storage.read(path))
        if line is not None:
            confirmed_turn(field)
        return field

    def __repr__(self) -> str:
        jx, jy, jzeta = self.actions
        state = "converged" if self.converged else f"NOT CONVERGED. {self.reason}"
        on_orbit, carrier = self.closed_orbit_spin_tune, ""
        if self.carrier_spin_tune != self.spin_tune:
            carrier = f"  carrier      {self.carrier_spin_tune:.9f} (spin_tune is its sideband)\n"
        return (
            f"SpinField at {self.at or 'the start'}: jx={jx:g}, jy={jy:g}, jzeta={jzeta:g} m\n"
            f"  spin_tune    {self.spin_tune:.9f} (closed orbit {on_orbit:.9f})\n{carrier}"
            f"  p_lim        {self.p_lim:.9f}\n"
            f"  orbit_tunes  {', '.join(f'{tune:.9f}' for tune in self.orbit_tunes)}\n"
            f"  grid         {' x '.join(map(str, self.n_samples))}; {self.method}, "
            f"{self.torus} torus, {self.maps} maps\n"
            f"  errors       residual {self.residual:.1e}, torus {self.torus_error:.1e}, "
            f"maps {self.map_error:.1e}\n"
            f"  {state}"
        )


def require_field(given: object) -> None:
    if not isinstance(given, SpinField):
        raise SpinError(f"Expected a SpinField, not {type(given).__name__}. Use xst.spin_field.")


def data_of(field: SpinField) -> FieldData:
    """The field's insides, for the rest of the package."""
    return field._data  # noqa: SLF001


def confirmed_turn(field: SpinField) -> Turn:
    """The turn of the field's line. Raises `LineChangedError` if it is no longer the same."""
    if field.line is None:
        raise SpinError("This field has no line. Read it with SpinField.from_json(path, line).")
    return data_of(field).samples.confirmed_turn(field.line, field.at, field.method)


def _angles(phi_x: ArrayLike, phi_y: ArrayLike, phi_zeta: ArrayLike) -> np.ndarray:
    return np.array(real_arrays(phi_x=phi_x, phi_y=phi_y, phi_zeta=phi_zeta))


def _vectors(spinor: np.ndarray) -> np.ndarray:
    return np.moveaxis(rotations.direction(spinor), 0, -1)
