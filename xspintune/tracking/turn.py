"""Tracking arrays of coordinates through one turn of a line."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import xobjects as xo
import xtrack as xt

from .. import _xtrack
from ..errors import ParticleLostError, SpinError, warn
from ..lines.lost_particles import require_alive
from ..lines.names import element_index, require_line
from ..numerics import rotations
from ..transport.edits import past_correction
from .line_with_loss import with_energy_loss

COORDINATES = ("x", "px", "y", "py", "zeta", "pzeta")
SPINS = ("spin_x", "spin_y", "spin_z")
_REFERENCE = ("mass0", "q0", "p0c", "anomalous_magnetic_moment", "chi", "charge_ratio", "pdg_id")
_BATCH = 4096  # keeps the particles in the processor's cache, and the memory bounded


def require_trackable(line: xt.Line) -> None:
    """Refuse a line whose motion has no invariant tori, or whose spins cannot be tracked."""
    require_line(line)
    if not len(line.element_names):
        raise SpinError("The line has no elements. Give a whole ring.")
    reference = _xtrack.reference_particle(line)
    if reference is None:
        raise SpinError(
            "The line has no reference particle. Set line.particle_ref, or load the line with "
            "xst.load(..., particle='proton', p0c=...)."
        )
    if reference.anomalous_magnetic_moment[0] == 0:
        raise SpinError(
            "The reference particle's anomalous magnetic moment is 0, as it is by default. "
            "Set line.particle_ref.anomalous_magnetic_moment (1.79284734 for protons, "
            "0.00115965218 for electrons), or let xst.load fill it in."
        )
    if line.enable_time_dependent_vars:
        raise SpinError(
            "The line changes with time, so it has no invariant spin field. "
            "Set line.enable_time_dependent_vars = False."
        )
    _xtrack.ensure_tracker(line)
    if line.iscollective:
        raise SpinError(
            f"The line has collective elements ({', '.join(_xtrack.collective_names(line)[:3])}), "
            "and the method is for single particles. Remove them, or freeze their fields."
        )
    if not isinstance(_xtrack.context_of(line), xo.ContextCpu):
        raise SpinError("The line is on a GPU. Use line.copy(_context=xo.ContextCpu()).")
    if _xtrack.collisions_radiate(line):
        raise SpinError(
            "Radiation in the collisions is switched on, and random motion has no invariant tori. "
            "Call line.configure_radiation without model_beamstrahlung and model_bhabha."
        )
    if not _xtrack.radiation_is_on(line) and _xtrack.any_element_radiates(line):
        raise SpinError(
            "Radiation is switched on in single elements, and not in the line. Call "
            "line.configure_radiation with model='mean' or with model=None."
        )


def warn_if_spin_is_off(line: xt.Line) -> None:
    """For a user who is handed particles with spins."""
    if not _xtrack.spin_is_on(line):
        remedy = "Call line.configure_spin('auto') before you track these particles."
        warn(f"This line's magnets do not turn spins. {remedy}")


def stacked(particles: xt.Particles, names: Sequence[str]) -> np.ndarray:
    """Attributes of `particles` as the rows of a new array."""
    return np.array([getattr(particles, name) for name in names])


class Turn:
    """One turn of a line, from the entry of the element `at`. Coordinates have the shape (6, n).

    Attributes
    ----------
    line : the line that is tracked. With `losses` it has further elements, at `loss_places`.
    radiation : the flag that its magnets have while it is tracked, if the line has radiation on.
    momenta : the reference p0c at the entry of each element, and at the end.
    """

    def __init__(
        self, line: xt.Line, at: str | None = None, losses: np.ndarray | None = None
    ) -> None:
        require_trackable(line)
        self._lossy = None if losses is None else with_energy_loss(line, losses)
        line, self.loss_places = self._lossy[:2] if self._lossy else (line, [])
        self.line, self.losses, self.kill_rf = line, losses, False
        # Tapered magnets suit the beam only together with its losses.
        self.radiation = _xtrack.TAPER_ONLY if self._lossy else _xtrack.NO_RADIATION
        self.start = 0 if at is None else element_index(line, at) % len(line.element_names)
        self.n_elements = len(line.element_names)
        # Just before a correction, the spins are not yet right.
        self.start = past_correction(line, self.start) % self.n_elements
        particle = _xtrack.reference_particle(line)
        self.reference = {name: np.ravel(getattr(particle, name))[0].item() for name in _REFERENCE}
        self.momenta = np.full(self.n_elements + 1, self.reference["p0c"])
        # A matrix (6, 7) on (coordinates, 1) at the end of the turn, which leaves spins alone.
        self.phase_shifter: np.ndarray | None = None
        # (ax, ay) as a linear function of (1, x, y). It is not zero inside a solenoid.
        self.vector_potential = np.zeros((2, 3))

    @contextmanager
    def tracking(self, ignore_apertures: bool = False) -> Iterator[None]:
        if self._lossy:  # other turns of the same line share its decelerators
            self._lossy.set_losses(self.losses, self.reference)
        with _xtrack.spin_tracking(self.line, self.kill_rf, self.radiation):
            if ignore_apertures:
                self.line.tracker.track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
            yield

    def with_added_elements(self, stops: np.ndarray) -> np.ndarray:
        """Turn `stops` that count only the user's elements into counts of all that are tracked."""
        own = np.delete(np.arange(self.n_elements), self.loss_places)
        distances = np.sort((own - self.start) % self.n_elements)
        return np.r_[0, distances[1:], self.n_elements][stops]

    def particles(self, coordinates: np.ndarray, spins: np.ndarray | None = None) -> xt.Particles:
        values = dict(zip(COORDINATES, coordinates, strict=True))
        if spins is not None:
            values.update(zip(SPINS, spins, strict=True))
        ax, ay = self.vector_potential[:, :1] + self.vector_potential[:, 1:] @ coordinates[[0, 2]]
        return xt.Particles(
            _context=_xtrack.context_of(self.line),
            s=_xtrack.entry_position(self.line, self.start),
            at_element=self.start,
            ax=ax,
            ay=ay,
            **self.reference,
            **values,
        )

    def probes(self, coordinates: np.ndarray, with_spins: bool = False) -> xt.Particles:
        """Particles that no monitor records. With spins each comes twice, along x and along y.

        The two are neighbours, so that a correction works out their rotation only once.
        """
        spins = None
        if with_spins:
            spins = np.tile(np.eye(3)[:, :2], coordinates.shape[1])
            coordinates = np.repeat(coordinates, 2, axis=1)
        particles = self.particles(coordinates, spins)
        particles.at_turn = _xtrack.IDLE_TURN
        return particles

    def advance(self, particles: xt.Particles) -> None:
        self.line.track(particles, ele_start=self.start, num_elements=self.n_elements)
        require_alive(self.line, particles)

    def orbit(self, coordinates: np.ndarray) -> np.ndarray:
        """The coordinates a turn later."""
        return np.hstack([self._end_point(batch) for batch in self._batches(coordinates, False)])

    def orbit_and_spin(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates a turn later, and the spin rotations as quaternions of either sign."""
        ends, maps = [np.zeros((6, 0))], [np.zeros((4, 0))]
        for batch in self._batches(coordinates, True):
            ends.append(self._end_point(batch)[:, ::2])
            maps.append(_rotations(stacked(batch, SPINS)))
        return np.hstack(ends), np.hstack(maps)

    def history(self, coordinates: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates after the last stop, and the rotations (4, stops, n) up to each.

        `stops` are rising counts of elements from the start of the turn.
        """
        particles = self.probes(coordinates, with_spins=True)
        spins = self.recorded(particles, stops, SPINS).swapaxes(0, 1)
        return self._end_point(particles)[:, ::2], _rotations(spins)

    def recorded(
        self, particles: xt.Particles, stops: np.ndarray, names: Sequence[str], done: int = 0
    ) -> np.ndarray:
        """The attributes (stops, names, n) of `particles`, which have passed `done` elements."""
        live = [np.asarray(getattr(particles, name)) for name in names]  # views, not copies
        records = np.empty((len(stops), len(names), len(particles.x)))
        with self.tracking():
            step = _xtrack.stepper(self.line, particles)
            for index, stop in enumerate(stops.tolist()):
                while done < stop:
                    first = (self.start + done) % self.n_elements
                    count = min(stop - done, self.n_elements - first)
                    step(first, count)
                    done += count
                records[index] = live
        require_alive(self.line, particles)
        return records

    def _batches(self, coordinates: np.ndarray, with_spins: bool) -> Iterator[xt.Particles]:
        for start in range(0, coordinates.shape[1], _BATCH):
            particles = self.probes(coordinates[:, start : start + _BATCH], with_spins)
            with self.tracking():
                self.advance(particles)
            yield particles

    def _end_point(self, particles: xt.Particles) -> np.ndarray:
        coordinates = stacked(particles, COORDINATES)
        if not np.isfinite(coordinates).all():
            raise ParticleLostError(
                "A particle was lost: its coordinates are not finite at the end of the turn. "
                "Lower the actions, and check the elements' strengths."
            )
        if self.phase_shifter is None:
            return coordinates
        return self.phase_shifter[:, :6] @ coordinates + self.phase_shifter[:, 6:]


def _rotations(spins: np.ndarray) -> np.ndarray:
    if not (np.abs(np.linalg.norm(spins, axis=0) - 1) < 1e-6).all():
        raise SpinError(
            "Tracked spins did not keep their length. Look for an element with a strength that "
            "is not finite, or a SpinRotator whose axis is zero."
        )
    return rotations.from_images(spins[..., ::2], spins[..., 1::2])
