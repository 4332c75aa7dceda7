"""The set-up that the tori of one line share, and the solution of one of them."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import xtrack as xt

from ..errors import ParticleLostError, SpinError, TorusError
from ..maps import choice, sampling
from ..maps.fitted import FittedMaps
from ..numerics import fourier
from ..numerics.effort import (
    WITH_TWO_SPINS,
    Limit,
    MaxEffortError,
    limited,
    stage,
    tracked,
    uncounted,
    was_cut_short,
)
from ..numerics.threads import single_threaded_blas
from ..solver import adaptive
from ..solver.problem import Problem, Solution
from ..torus.invariant import TorusFinder
from ..torus.normal_form import Ring
from ..torus.quiet_start import advising, start_advice
from ..torus.through_point import torus_through
from ..torus.torus import Torus
from . import convergence
from .closed_orbit import ClosedOrbitSpin, has_unique_n0, ring_for, spin_along, spin_of_rotation
from .field_data import FieldData
from .off_grid_errors import OffGridErrors
from .options import Options
from .spin_field import SpinField, data_of
from .tracked_samples import N_TRACKED_SAMPLES, TrackedSamples

_INTEGER_TUNE = 3e-9  # sin(πν) that the rounding of a turn cannot tell from zero
_MOST_TRACKED_SAMPLES = 200_000  # more would take hours on a large ring
_CHEAP_TO_SAMPLE = 300  # with fitted maps, in less time than it takes to find a smaller grid
# Of the effort that is left, so that later steps have some.
_SHARE_OF_FIT, _SHARE_OF_SAMPLES = 0.7, 0.8
SAME_DELTA = 1e-13  # momentum offsets below this are rounding


class FieldSolver:
    """A line made ready for solving: optics, n0 and maybe fitted maps. It neither warns nor prints.

    It holds until the line is changed. `like` is the solver from before such a change.
    """

    def __init__(self, line: xt.Line, options: Options, like: "FieldSolver | None" = None) -> None:
        self.ring: Ring = ring_for(line, options, like.ring if like else None)
        self.options = replace(options, delta0=self.ring.delta0)
        self.limit = Limit(self.ring.turn.n_elements, options.max_effort)
        self._on_orbit = self.ring.closed_orbit_rotation()
        self.has_n0 = has_unique_n0(self._on_orbit)
        self.fitted: FittedMaps | None = None
        if self.has_n0:
            self.closed_orbit  # noqa: B018 (a bad orientation is an error at once)

    @cached_property
    def closed_orbit(self) -> ClosedOrbitSpin:
        """An error where the closed-orbit tune is an integer. Tori may still have a field there."""
        return spin_of_rotation(self._on_orbit, self.options.orientation)

    def with_tolerance(self, tol: float) -> "FieldSolver":
        """It shares the optics, and has no fitted maps until it is prepared."""
        other = copy(self)
        other.options, other.fitted = replace(self.options, tol=tol), None
        return other

    def off_momentum(self, offset: float, n0: np.ndarray | None = None) -> "FieldSolver":
        """The 4D solver at this much more `delta`, with n0 on the side of `n0` or of our own."""
        if abs(offset) < SAME_DELTA:
            return self
        delta0 = float((self.options.delta0 or 0.0) + offset)
        side = tuple(self.closed_orbit.n0 if n0 is None else n0)
        return FieldSolver(self.ring.line, replace(self.options, delta0=delta0, orientation=side))

    def prepare(self, actions: np.ndarray) -> None:
        """Check the `actions` (n, 3) that are to be solved, and fit maps if that is in order."""
        self.require_modes(actions)
        for row in actions:
            if shape := self.options.shape_for(row):
                adaptive.require_memory(shape, self.options.settings)
        self.fitted = self._fit_for(actions)

    @single_threaded_blas()
    def _fit_for(self, actions: np.ndarray) -> FittedMaps | None:
        options, nonlinear = self.options, self.options.torus == "nonlinear"
        most_probes = np.inf
        if options.maps == "auto":
            shapes = [shape for row in actions if (shape := options.shape_for(row))]
            most_probes = choice.affordable_probes(self.ring, actions, shapes or None, nonlinear)
        if options.maps == "tracked" or not most_probes or not actions.any():
            return None
        with limited(self.limit), stage("fitting maps", _SHARE_OF_FIT), suppress(MaxEffortError):
            return choice.fit_inner_maps(self.ring, actions, nonlinear, options.tol, most_probes)
        return None

    def require_modes(self, actions: np.ndarray) -> None:
        if actions[..., 2].any() and self.ring.method == "4d":
            raise SpinError(
                "jzeta needs synchrotron motion, and there is none: the RF is off, or "
                "method='4d' or delta0 was given. Switch on an RF cavity and use method='6d', "
                "or use jzeta=0, with delta0 for a fixed momentum offset."
            )

    def solve(
        self,
        actions: np.ndarray,
        near: SpinField | None = None,
        check_by_tracking: bool = True,
        refit: bool = False,
    ) -> SpinField:
        """The field at `actions`, on fitted maps if they prove good enough, and else by tracking.

        Parameters
        ----------
        near : a neighbour to start from.
        check_by_tracking : may be False for a caller who has the fit checked at a neighbour, and
            keeps only the field's numbers. A torus outside the fitted region is always checked.
        refit : whether a torus may get a fit of its own if the prepared one is not good enough.
        """
        fields = []
        with limited(self.limit), advising(lambda: start_advice(self.ring, actions)):
            for fitted in self._fits_reaching(actions, refit):
                with stage("fitted maps"):
                    # If no torus is found, it may only have left the fitted region.
                    with suppress(TorusError, ParticleLostError):
                        must_check = check_by_tracking or fitted is not self.fitted
                        fields.append(near := self._solve_with(fitted, actions, near, must_check))
                        if self._fit_suffices(near):
                            return near
                    if fields and was_cut_short():  # tracking would get less far still
                        break
            else:
                with stage("tracked maps"), suppress(MaxEffortError) if fields else nullcontext():
                    fields.append(self._solve_with(self.ring, actions, near, True))
                    if not was_cut_short():
                        return fields[-1]
        best = min(map(data_of, fields), key=lambda data: max(data.errors))
        reason = convergence.reason_at_limit(best.reason, best.errors, self.options.tol, self.limit)
        return SpinField(self.ring.line, best._replace(reason=reason))

    def _fits_reaching(self, actions: np.ndarray, refit: bool) -> Iterator[FittedMaps]:
        if self.fitted and actions.any() and self.fitted.region.reaches(actions):
            yield self.fitted
        if refit and (own := self._fit_for(actions[None])) and own.region.reaches(actions):
            yield own

    def _fit_suffices(self, field: SpinField) -> bool:
        allowed = self.options.tol
        if self.options.n_samples:  # tracking does not help where the grid limits the result
            allowed = max(allowed, field.residual / convergence.OUTWEIGHED)
        return self.options.maps == "fitted" or max(field.map_error, field.torus_error) <= allowed

    def torus_finder(self, maps: Ring | FittedMaps | None = None) -> TorusFinder:
        ring, tol = self.ring, self.options.tol
        if isinstance(maps, FittedMaps):
            drift = maps.region.drift
            return TorusFinder(maps.orbit_map, ring.tunes, ring.noise, tol, drift, self.limit)
        return TorusFinder(tracked(ring.orbit_map), ring.tunes, ring.noise, tol, limit=self.limit)

    def torus(
        self, actions: np.ndarray, maps: Ring | FittedMaps | None = None, near: Torus | None = None
    ) -> Torus:
        """Linear or invariant, as the options have it."""
        if self.options.torus == "linear":
            return Torus.linear(actions, self.ring.tunes)
        with single_threaded_blas():
            return self.torus_finder(maps).find(actions, near)

    def solve_through(self, coordinates: np.ndarray) -> tuple[SpinField, np.ndarray]:
        """The field on the torus through one point of phase space, and the point's angles."""
        point = self.ring.optics.modes(coordinates[:, None])[:, 0]
        if self.options.torus == "linear":
            point[np.abs(point) < self.ring.rounding_of(point)] = 0
            return self.solve(np.abs(point) ** 2 / 2), np.angle(point) % (2 * np.pi)
        if self.fitted is not None:
            with suppress(SpinError):  # the torus may only leave the fit, so tracking decides
                torus, angles = torus_through(point, self.torus_finder(self.fitted))
                field = self.solve_on(torus, self.fitted)
                if max(field.map_error, field.torus_error) <= self.options.tol:
                    return field, angles
        torus, angles = torus_through(point, self.torus_finder())
        return self.solve_on(torus), angles

    def _solve_with(
        self,
        maps: Ring | FittedMaps,
        actions: np.ndarray,
        near: SpinField | None,
        check_by_tracking: bool,
    ) -> SpinField:
        if near is not None and near.actions[actions == 0].any():
            near = None
        torus = self.torus(actions, maps, data_of(near).torus if near else None)
        guess = data_of(near).solution if near and near.converged else None
        return self.solve_on(torus, maps, guess, check_by_tracking)

    def solve_on(
        self,
        torus: Torus,
        maps: Ring | FittedMaps | None = None,
        near: Solution | None = None,
        check_by_tracking: bool = True,
    ) -> SpinField:
        """The field on a torus that is known already."""
        ring, maps = self.ring, maps or self.ring
        n0 = self.closed_orbit.n0 if self.has_n0 or not torus.excited.any() else None
        guess = None if near is None else near.harmonics
        with limited(self.limit):
            outcome = self._spin_solution(maps, torus, n0, guess)
            is_cut_short = was_cut_short(ever=True)
        outcome, closed_orbit = (
            self._without_n0(outcome) if n0 is None else (outcome, self.closed_orbit)
        )
        off_grid = OffGridErrors(ring, torus, outcome.solution, self.options.torus == "nonlinear")
        errors = convergence.Errors(outcome.residual, torus.error)
        if isinstance(maps, FittedMaps):
            with uncounted():
                errors = off_grid.by_fit(errors, maps)
            check_by_tracking = check_by_tracking or not maps.region.holds(torus)
        samples = TrackedSamples.tracked(
            ring.turn, off_grid.coordinates(N_TRACKED_SAMPLES * check_by_tracking)
        )
        if check_by_tracking:
            with uncounted():
                errors = off_grid.by_tracking(errors, samples, maps)
        reason = convergence.failure_reason(
            outcome.solution, errors, closed_orbit.n0, self.options, outcome.out_of_room
        )
        if is_cut_short:
            reason = convergence.reason_at_limit(reason, errors, self.options.tol, self.limit)
        data = FieldData(
            options=self.options,
            optics=ring.optics,
            closed_orbit=closed_orbit,
            torus=torus,
            solution=outcome.solution,
            samples=samples,
            errors=errors,
            maps="tracked" if maps is ring else "fitted",
            reason=reason,
            spectrum=outcome.spectrum,
        )
        return SpinField(ring.line, data)

    def _without_n0(self, outcome: adaptive.Outcome) -> tuple[adaptive.Outcome, ClosedOrbitSpin]:
        """The direction of the field's own mean stands in for n0."""
        solution, orientation = outcome.solution, self.options.orientation
        if abs(solution.eigenvalue.imag) < min(self.options.tol / 4, _INTEGER_TUNE):
            solution = solution.nearest_to(np.array(orientation or (0.0, 1.0, 0.0)))
        closed_orbit = spin_along(solution.mean_n, self._on_orbit, orientation)
        return outcome._replace(solution=solution.oriented(closed_orbit.n0)), closed_orbit

    def _spin_solution(
        self,
        maps: Ring | FittedMaps,
        torus: Torus,
        n0: np.ndarray | None,
        guess: np.ndarray | None,
    ) -> adaptive.Outcome:
        settings = self.options.settings
        most_samples = int(settings.max_memory / adaptive.BYTES_PER_SAMPLE)
        spin_map: sampling.SpinMap = maps.spin_map
        if maps is self.ring:
            most_samples = min(most_samples, _MOST_TRACKED_SAMPLES)
            spin_map = tracked(spin_map, WITH_TWO_SPINS)
        if shape := self.options.shape_for(torus.actions):
            # A fixed grid is a stated effort already, which the default limit does not overrule.
            with stage("spins") if self.options.max_effort else uncounted():
                quaternions = sampling.maps_on_grid(spin_map, torus, shape, most_samples)
                return adaptive.solve_on_grid(
                    Problem(quaternions, torus.tunes, n0), settings, guess
                )
        start = None
        if maps is not self.ring and guess is not None and guess[0].size < _CHEAP_TO_SAMPLE:
            start = tuple(np.maximum(guess.shape[1:], 7 * torus.excited).tolist())
        with stage("sampling maps", _SHARE_OF_SAMPLES):
            harmonics = sampling.resolved_harmonics(
                spin_map, torus, settings.tol / 10, most_samples, start
            )
        left_out = float(fourier.truncation_errors(harmonics).max())
        if start:  # so that the grid can also shrink along a scan
            harmonics = fourier.resized(
                harmonics, fourier.shape_holding(harmonics, settings.tol / 1e3)
            )
        with stage("solving"):
            outcome = adaptive.solve_to_tolerance(harmonics, torus.tunes, n0, settings, guess)
        if left_out > max(settings.tol, sampling.ROUNDING):
            return outcome._replace(residual=max(outcome.residual, left_out), out_of_room=True)
        return outcome
