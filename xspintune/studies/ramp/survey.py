"""The optics along a ramp: its frames, and the refusal of transition and of stop bands."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xtrack as xt

from ...errors import ParticleLostError, SpinError
from ...field.closed_orbit import ring_for
from ...field.options import Options
from ...lines.settings import line_set_to
from ...numerics.resonance_names import orbital_resonance
from ...torus.normal_form import Ring
from .beam import Beam
from .frames import Frame, SmoothFrames, Span
from .moving_bucket import energy_gain, frame_in_moving_bucket
from .schedule import Schedule

_NODES = (1 - np.cos(np.pi * np.arange(5) / 4)) / 2
_FRAME_ERROR, _TUNE_ERROR = 0.02, 1e-3  # of a parabola; the frames are then of fourth order
_MOST_HALVINGS = 6
_EDGE_STEPS = 10
_STOP_BANDS = np.array([[1, 0, 0], [0, 1, 0], [2, 0, 0], [0, 2, 0], [1, 1, 0]])
_NEAR_A_BAND = 0.02
_COUPLED = 1e-7  # in W; without coupling the sum resonance has no stop band
_KEPT_RINGS = 12


class Survey:
    """The line at the places of a ramp. With `moving_bucket`, its cavities supply the gain."""

    def __init__(
        self, line: xt.Line, schedule: Schedule, options: Options, moving_bucket: bool
    ) -> None:
        self.line, self.schedule, self.options = line, schedule, options
        self.moving_bucket = moving_bucket
        self._rings: dict[bytes, Ring] = {}
        self._frames: list[SmoothFrames] = []

    @contextmanager
    def line_at(self, place: float) -> Iterator[None]:
        values = self.schedule.settings(place).tolist()
        with line_set_to(self.line, dict(zip(self.schedule.plan.names, values, strict=True))):
            yield

    @contextmanager
    def ring_at(self, place: float) -> Iterator[Ring]:
        key = self.schedule.settings(place).tobytes()
        with self.line_at(place):
            if key not in self._rings:
                # Only in 4D can the optics stay the same while the energy changes.
                last = next(reversed(self._rings.values()), None)
                like = last if self.options.method == "4d" else None
                self._rings[key] = ring_for(self.line, self.options, like)
                self._rings = dict(list(self._rings.items())[-_KEPT_RINGS:])
            yield self._rings[key]

    def shrinkage(self, places: np.ndarray | float) -> np.ndarray:
        """Of the amplitudes since the start, by adiabatic damping."""
        return np.sqrt(self.schedule.p0c(0) / self.schedule.p0c(places))

    def gains(self, places: np.ndarray | float, row: int | None = None) -> np.ndarray:
        """How much pzeta falls behind the reference in a turn."""
        schedule = self.schedule
        momenta = schedule.p0c(places), schedule.next_p0c(places, row)
        return self.moving_bucket * energy_gain(schedule.mass0, *momenta)

    def frame_at(self, place: float, row: int = 0) -> Frame:
        with self.ring_at(place) as ring:
            if gain := float(self.gains(place, row)):
                return frame_in_moving_bucket(ring, gain, self.schedule.where(place))
            return Frame(ring.optics, ring.tunes)

    def frames_for(self, beam: Beam) -> list[SmoothFrames]:
        """For the whole ramp, found once. Unless the optics jump, they are good to a percent."""
        if self._frames:
            return self._frames
        found: list[SmoothFrames] = []
        spans = [(Span(self.schedule, *leg), 0) for leg in self.schedule.legs()][::-1]
        start = self.frame_at(0)
        while spans:
            span, depth = spans.pop()
            places = [span.place(x) for x in _NODES]
            frames = self._frames_at(span, places, start)
            parabola = SmoothFrames(span, _NODES[::2], frames[::2])
            if all(
                _agree(parabola.at(place), frame, beam, self.shrinkage(place))
                for place, frame in zip(places[1::2], frames[1::2], strict=True)
            ):
                found.append(SmoothFrames(span, _NODES, frames))
            elif depth < _MOST_HALVINGS:
                depth += span.row(span.first) == span.row(span.last)
                spans += [(half, depth) for half in reversed(span.halves())]
                continue
            else:
                found.append(SmoothFrames(span, _NODES[2:3], frames[2:3]))
            start = frames[-1]
        self._frames = found
        return found

    def require_one_side_of_transition(self) -> None:
        options = replace(self.options, method="4d")
        places = np.unique([np.linspace(*leg, 3) for leg in self.schedule.legs()])
        if not self.schedule.plan.variables:
            places = places[np.argsort(self.schedule.p0c(places))[[0, -1]]]
        slips = []
        for place in places:
            try:
                with self.line_at(place):
                    compaction = ring_for(self.line, options).twiss.momentum_compaction_factor
            except SpinError:  # the frames will name the cause
                continue
            slips.append(compaction - (self.schedule.moment / self.schedule.g_gamma(place)) ** 2)
            if slips[0] * slips[-1] <= 0:
                gamma = 1 / np.sqrt(abs(compaction))
                raise SpinError(
                    f"The ramp crosses transition, near gamma = {gamma:.5g} or g_gamma = "
                    f"{self.schedule.moment * gamma:.5g}, where synchrotron motion has no "
                    "invariant action and the RF phase has to jump. Leave out the longitudinal "
                    "action, or ramp on each side of transition apart, each with its own RF phase."
                )

    def _frames_at(self, span: Span, places: list[float], start: Frame) -> list[Frame]:
        frames = [self.frame_at(span.first, span.row(span.first)).continuing(start)]
        for earlier, place in pairwise(places):
            try:
                with self.ring_at(place):
                    pass
            except SpinError as error:
                raise self._why_unstable(earlier, place, error) from error
            frame = self.frame_at(place, span.row(place))
            frames.append(frame.continuing(frames[-1]).with_phases_of(frames[0]))
            self._require_no_stop_band(frames[-2:], earlier, place)
        return frames

    def _require_no_stop_band(self, frames: list[Frame], first: float, last: float) -> None:
        before, after = (_STOP_BANDS @ frame.tunes for frame in frames)
        is_crossed = np.floor(before) != np.floor(after)
        is_crossed[-1] &= any(np.abs(f.optics.w_matrix[:2, 2:4]).max() > _COUPLED for f in frames)
        if is_crossed.any():
            before, after = before[is_crossed], after[is_crossed]
            shares = (np.floor(before) + (after > before) - before) / (after - before)
            share, m = shares.min(), _STOP_BANDS[is_crossed][shares.argmin()]
            tunes = frames[0].tunes % 1 + share * (frames[1].tunes - frames[0].tunes)
            raise self._stop_band(tunes, m, first + share * (last - first))

    def _why_unstable(self, good: float, bad: float, error: SpinError) -> SpinError:
        """By the tunes at the edge of the stable places."""
        for _ in range(_EDGE_STEPS):
            try:
                with self.ring_at(middle := (good + bad) / 2):
                    good = middle
            except SpinError:
                bad = middle
        with self.ring_at(good) as ring:
            sums = _STOP_BANDS @ ring.tunes
        # Each half-integer band stands at the integers too, where its distance is twice as large.
        band = np.argmin(distances := np.abs(sums - sums.round()))
        if distances[band] < _NEAR_A_BAND and not isinstance(error, ParticleLostError):
            return self._stop_band(ring.tunes, _STOP_BANDS[band], bad)
        return type(error)(f"From {self.schedule.where(bad)} on, the ramp has no optics. {error}")

    def _stop_band(self, tunes: np.ndarray, m: np.ndarray, place: float) -> SpinError:
        return SpinError(
            f"The ramp meets the stop band {orbital_resonance(tunes, m)} near "
            f"{self.schedule.where(place)}, where the motion is unstable and no action is "
            "invariant. Keep the tunes on one side of it, or end the ramp before it."
        )


def _agree(smooth: Frame, true: Frame, beam: Beam, shrinkage: np.ndarray) -> bool:
    modes = shrinkage * beam.amplitudes[:, None] * np.c_[np.zeros(3), np.eye(3), 1j * np.eye(3)]
    misses = np.abs(smooth.optics.modes(true.optics.coordinates(modes)) - modes).max(axis=1)
    is_near = (misses <= _FRAME_ERROR * shrinkage * beam.scales).all()
    return bool(is_near and np.abs(smooth.tunes - true.tunes).max() < _TUNE_ERROR)
