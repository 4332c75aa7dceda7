"""Taking batches of particles through the ramp, until the transmission is known well enough."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ...errors import ParticleLostError, SpinError
from ...numerics import effort, fourier
from ...torus.torus import Torus
from . import kernel
from .beam import DITHER, Beam
from .checkpoint import Checkpoint, Progress
from .first_torus import first_torus
from .flight import Crew, Stage, new_flight
from .frames import SmoothFrames
from .frozen_ring import turns_to_resolve
from .pieces import PieceMaker, RampMaps
from .region import RampRegion
from .stretches import StretchFitter
from .survey import Survey
from .tally import Means, Tally

FEWEST_PARTICLES = 64
# Work is in cycles of a processor, as `Tables.work` estimates them.
_WORK_AN_ELEMENT = 1e7  # about what fitting the maps takes; the first batch may take as much
_MOST_FIRST_PARTICLES = 1024
_DEFAULT_WORK, _WORK_A_STAGE, _WORK_OF_ROWS = 3e11, 3e9, 5e9
_MOST_PARTICLES, _MOST_IN_A_BATCH = 2**17, 2**13
_TURNS_A_STOP = 2**15
_MOST_GROWTHS, _MOST_CUTS, _CUT_FACTOR = 4, 5, 0.75
_PATIENCE, _LEAST_GAIN = 4, 0.8  # so many doublings should cut the scatter to a quarter
# Shares of the tolerance.
_OF_N, _OF_THE_LOST, _OF_SAMPLING = 0.5, 0.1, 0.25


class Goal(NamedTuple):
    """`rows` are the turns of the table's rows."""

    tol: float
    n_particles: int | None
    max_particles: int | None
    rows: np.ndarray


@dataclass
class Passage:
    """The ramp of one `beam`. After `run` it holds the maps and the sums."""

    survey: Survey
    beam: Beam
    goal: Goal
    crew: Crew
    checkpoint: Checkpoint | None
    bar: tqdm
    flaw: str = ""  # a reason to distrust the result that its error does not show

    def run(self) -> Means:
        self._fit_maps(self.checkpoint.saved if self.checkpoint else None)
        try:
            while (count := self._next_count()) > 0:
                self._fly(count)
        finally:
            if self.checkpoint:
                self.checkpoint.save(self.progress)
        return self._means

    @property
    def _means(self) -> Means:
        schedule = self.survey.schedule
        n_crossings = max(1, np.ptp(schedule.g_gamma(np.arange(len(schedule.clock)))))
        return self.progress.tally.means(self.beam, self.maps.diffusion, n_crossings)

    @property
    def frames(self) -> list[SmoothFrames]:
        return self.survey.frames_for(self.beam)

    @property
    def n_turns(self) -> int:
        return self.survey.schedule.n_turns

    @cached_property
    def n_averaged(self) -> int:
        """For the n of a row. On a long ramp, the rows take a fifth of the time or less."""
        return int(np.clip(self.n_turns / len(self.goal.rows) / 8, 256, 2048)) * 2

    def _fit_maps(self, saved: Progress | None = None) -> None:
        """If the rim of a Gaussian beam does not get round, then for less of it."""
        frames, tally = self.frames, Tally.empty(len(self.goal.rows))
        for attempt in range(1, _MOST_CUTS + 1):
            try:
                self.beam = replace(self.beam, cut=saved.cut) if saved else self.beam
                self.region = RampRegion.around(self.beam, self.survey, frames)
                self.region = replace(self.region, radii=saved.radii) if saved else self.region
                self.maps = self._fitted(self.region)
                break
            except ParticleLostError as error:
                if saved or not self.beam.gaussian.any():
                    raise
                if attempt == _MOST_CUTS:
                    raise ParticleLostError(
                        f"More than {self.beam.tail:.0%} of the beam does not get round the ring, "
                        f"so make it smaller. {error}"
                    ) from error
                self.beam = replace(self.beam, cut=_CUT_FACTOR * self.beam.cut)
        self.progress = saved or Progress(self.beam.cut, self.region.radii, 0, tally)

    def _fitted(self, region: RampRegion) -> RampMaps:
        # An error of the tunes adds up over the turns between resonances, which then interfere.
        is_plain = np.count_nonzero(self.beam.excited) < 2 and not self.beam.gaussian.any()
        tol = float(np.clip(self.goal.tol / self.n_turns / 2, 1e-7 if is_plain else 1e-6, 1e-5))
        fitter, pieces = StretchFitter(self.survey, region, tol), []
        self._start_bar("fitting maps", 0)
        with effort.limited(self._limit):
            for stretch in (each for own in self.frames for each in fitter.stretches(own)):
                for piece in PieceMaker(stretch, self.survey, region, tol).pieces():
                    pieces.append(piece)
                    self.bar.update(int(piece.last) - self.bar.n)
        self._torus: Torus | None = None
        return RampMaps(pieces)

    @property
    def _limit(self) -> effort.Limit:
        return effort.Limit(len(self.survey.line.element_names), self.survey.options.max_effort)

    def _next_count(self) -> int:
        """The size of the next batch. The particles double, so that their lattices stay even."""
        progress, goal = self.progress, self.goal
        if progress.flight is not None:
            return progress.flight.shape[1]
        ends = 4 * turns_to_resolve(self.maps.frozen(0))
        work = self.maps.work * (self.n_turns + ends)
        most = goal.n_particles or goal.max_particles
        most = most or _power_of_two(_DEFAULT_WORK / work, FEWEST_PARTICLES, _MOST_PARTICLES)
        if not progress.n_done:
            work += self.maps.work * self.n_averaged * len(goal.rows)
            free = _WORK_AN_ELEMENT * len(self.survey.line.element_names) / work
            first = _power_of_two(free, FEWEST_PARTICLES, _MOST_FIRST_PARTICLES)
            return min(most, _MOST_FIRST_PARTICLES if goal.n_particles else first)
        doubled = 1 << (progress.n_done - 1).bit_length()
        if not goal.n_particles and progress.n_done == doubled:
            means = self._means
            error, of_sampling = means.error[-1], means.sampling_error[-1]
            is_futile = error - of_sampling > goal.tol and of_sampling < _OF_SAMPLING * error
            # A scatter that stays as the particles double comes from the errors of the maps.
            earlier = progress.scatters[_PATIENCE - 1 :]
            is_futile |= earlier.size > 0 and of_sampling > _LEAST_GAIN * earlier.min()
            if error <= goal.tol or is_futile or not self.beam.excited.any():
                return 0
        left = (doubled - progress.n_done) or doubled
        return min(left, most - progress.n_done, _MOST_IN_A_BATCH)

    def _fly(self, count: int) -> None:
        progress, rows = self.progress, self.goal.rows
        if progress.flight is None:
            if progress.n_done.bit_count() == 1:
                progress.scatters = np.append(self._means.sampling_error[-1], progress.scatters)
            progress.flight = self._start(progress.n_done, progress.n_done + count)
        of_rows = self.n_averaged * len(rows)
        is_cheap = (progress.n_done + count) * of_rows * self.maps.work < _WORK_OF_ROWS
        measures_all = not progress.n_done or is_cheap or of_rows < self.n_turns / 2
        measured = rows if measures_all else rows[[0, -1]]
        stops = np.union1d(measured, np.arange(0, self.n_turns, _TURNS_A_STOP))
        turns = stops + self.n_averaged * np.searchsorted(measured, stops, side="right")
        works = turns * self.maps.work * count / self.crew.n_workers
        stages = np.ceil((works - works[0]) / min(_WORK_A_STAGE, works[-1] / 4))

        turn = int(stops[max(progress.n_stops - 1, 0)])
        self._start_bar(f"particles {progress.n_done + 1} to {progress.n_done + count}", turn)
        while progress.n_stops < len(stops):
            own = stops[progress.n_stops :][stages[progress.n_stops :] == stages[progress.n_stops]]
            own_rows = np.intersect1d(own, measured)
            maps, orientation = self.maps.between(turn, own[-1]), self.survey.options.orientation
            how = self.n_turns, self.n_averaged, _OF_N * self.goal.tol, orientation
            stage = Stage(maps, turn, own.tolist(), own_rows.tolist(), *how)
            flight, values = self.crew.fly(stage, progress.flight)
            is_last = own[-1] == self.n_turns
            is_gone = not (flight[kernel.EXTENTS] < self.region.limits[:, None]).all(axis=0).any()
            if (is_last or is_gone or not own[0]) and self._has_grown(flight[kernel.EXTENTS]):
                return
            if is_gone or (is_last and not self.region.holds(flight[kernel.EXTENTS]).any()):
                raise self._all_lost(flight, turn, own[-1])
            tally = replace(progress.tally, sums=progress.tally.sums.copy())
            tally.add(np.searchsorted(rows, own_rows), values, self.region, progress.n_done)
            # In one step, so that an interrupt cannot leave a stage half counted.
            progress = replace(
                progress, tally=tally, flight=flight, n_stops=progress.n_stops + len(own)
            )
            arrived = replace(progress, flight=None, n_stops=0, n_done=progress.n_done + count)
            self.progress = arrived if is_last else progress
            if self.checkpoint and self.checkpoint.file.is_due:
                self.checkpoint.save(self.progress)
            self.bar.update((turn := int(own[-1])) - self.bar.n)

    def _has_grown(self, extents: np.ndarray) -> bool:
        """If the particles leave the region, all starts again with a larger one."""
        n_growths = self.progress.n_growths
        region = self.region.grown(extents, _OF_THE_LOST * self.goal.tol)
        if region is None or n_growths == _MOST_GROWTHS:
            return False
        try:
            self.maps, self.region = self._fitted(region), region
        except ParticleLostError:
            self.progress = replace(self.progress, n_growths=_MOST_GROWTHS)
            return False
        tally = Tally.empty(len(self.goal.rows))
        self.progress = Progress(self.beam.cut, region.radii, n_growths + 1, tally)
        return True

    def _start(self, first: int, last: int) -> np.ndarray:
        beam, optics = self.beam, self.frames[0].at(0).optics
        actions, angles, sets = beam.sample(first, last)
        modes = np.sqrt(2 * actions) * np.exp(1j * angles)
        if self.survey.options.torus == "nonlinear" and not beam.gaussian.any():
            how = self.maps.frozen(0), self._limit, self.survey.moving_bucket
            self._torus = self._torus or first_torus(beam.actions, self.frames[0].at(0), *how)
            modes = self._torus.at(angles)
        return new_flight(optics.coordinates(modes), DITHER[:, sets])

    def _all_lost(self, flight: np.ndarray, first: int, last: int) -> SpinError:
        beyond = np.nan_to_num(flight[kernel.EXTENTS] / self.region.limits[:, None], nan=np.inf)
        mode, schedule = np.bincount(beyond.argmax(axis=0)).argmax(), self.survey.schedule
        cause = "Look for an orbital resonance there, or lower the actions."
        if mode == 2:
            cause = "They leave the RF bucket. Raise the voltage, or ramp more slowly."
        where = " and ".join(schedule.where(float(schedule.places_at(t))) for t in (first, last))
        return ParticleLostError(
            f"The particles' amplitude in {fourier.MODES[mode]} grows without bound between "
            f"{where}. {cause}"
        )

    def _start_bar(self, what: str, turn: int) -> None:
        self.bar.set_description(f"Spin ramp, {what}", refresh=False)
        self.bar.reset()
        self.bar.update(turn)


def _power_of_two(value: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(value, least, most)))
