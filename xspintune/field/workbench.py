"""The set-up that the tori of one line share, and the solution of one of them."""

import numpy as np
import xtrack as xt

from .. import fourier, rotations
from .._threads import single_threaded_blas
from ..errors import ParticleLostError, SpinError, TorusError
from ..maps import choice, sampling
from ..maps.fitted import FittedMaps
from ..solver import adaptive
from ..solver.problem import Problem, Solution
from ..torus.invariant import TorusFinder
from ..torus.ring import Ring
from ..torus.torus import Torus, error_scales
from . import verdict
from .closed_orbit import spin_on_closed_orbit
from .options import Options
from .parts import Parts
from .result import SpinField, parts_of
from .witness import Witness

_N_WITNESSES = 2
_MOST_TRACKED_SAMPLES = 200_000


class Workbench:
    """A line made ready for solving: optics, n0 and maybe fitted maps. It neither warns nor prints.

    It holds until the line is changed. `like` is the workbench from before such a change.
    """

    def __init__(self, line: xt.Line, options: Options, like: "Workbench | None" = None) -> None:
        self.options = options
        self.ring = Ring(line, options.at, options.method, options.delta0, like and like.ring)
        self.closed_orbit = spin_on_closed_orbit(self.ring, options.orientation)
        self.fitted: FittedMaps | None = None

    @single_threaded_blas()
    def prepare(self, actions: np.ndarray) -> None:
        """Check the tori `actions` (n, 3) that are to be solved, and fit maps if that is in order."""
        options, nonlinear = self.options, self.options.torus == "nonlinear"
        self.require_modes(actions)
        shapes = [shape for row in actions if (shape := options.shape_for(row))]
        for shape in shapes:
            adaptive.require_memory(shape, options.settings)
        self.fitted, most_probes = None, np.inf
        if options.maps == "auto":
            most_probes = choice.affordable_probes(self.ring, actions, shapes or None, nonlinear)
        if options.maps != "tracked" and most_probes and actions.any():
            self.fitted = choice.fit_inner_maps(
                self.ring, actions, nonlinear, options.tol, most_probes
            )

    def require_modes(self, actions: np.ndarray) -> None:
        if actions[..., 2].any() and self.ring.method == "4d":
            raise SpinError(
                "jzeta needs synchrotron motion, and there is none: the RF is off, or "
                "method='4d' or delta0 was given. Switch on an RF cavity and use method='6d', "
                "or use jzeta=0, with delta0 for a fixed momentum offset."
            )

    def solve(self, actions: np.ndarray, near: SpinField | None = None) -> SpinField:
        """The field at `actions`. `near` is a neighbour to start from."""
        fitted = self.fitted
        if fitted is not None and actions.any():
            forced = self.options.maps == "fitted"
            if (np.sqrt(2 * actions) <= fitted.region.outer * (1 + 1e-9)).all():
                try:
                    field = self._solve_with(fitted, actions, near)
                except (TorusError, ParticleLostError):
                    if forced:  # otherwise tracking decides: the torus may only leave the fit
                        raise
                else:
                    if forced or max(field.map_error, field.torus_error) <= self.options.tol:
                        return field
                    near = field
        return self._solve_with(self.ring, actions, near)

    def torus_finder(self, maps: Ring | FittedMaps | None = None) -> TorusFinder:
        ring, tol = self.ring, self.options.tol
        if isinstance(maps, FittedMaps):
            return TorusFinder(maps.orbit_map, ring.tunes, ring.noise, tol, maps.region.drift)
        return TorusFinder(ring.orbit_map, ring.tunes, ring.noise, tol)

    def _solve_with(
        self, maps: Ring | FittedMaps, actions: np.ndarray, near: SpinField | None
    ) -> SpinField:
        if near is not None and ((near.actions > 0) != (actions > 0)).any():
            near = None
        torus = Torus.linear(actions, self.ring.tunes)
        if self.options.torus == "nonlinear":
            with single_threaded_blas():
                torus = self.torus_finder(maps).find(actions, near and parts_of(near).torus)
        guess = parts_of(near).solution if near and near.converged else None
        return self.solve_on(torus, maps, guess)

    def solve_on(
        self, torus: Torus, maps: Ring | FittedMaps | None = None, near: Solution | None = None
    ) -> SpinField:
        """The field on a torus that is known already."""
        ring, maps = self.ring, maps or self.ring
        outcome = self._spin_solution(maps, torus, None if near is None else near.harmonics)

        angles = fourier.off_grid_angles(_N_WITNESSES)
        starts = torus.at(angles)
        witness = Witness.tracked(ring.turn, ring.optics.coordinates(starts))
        torus_error = map_error = 0.0
        if self.options.torus == "nonlinear" and torus.excited.any():
            ahead = torus.at(angles + 2 * np.pi * torus.tunes[:, None])
            misses = np.abs(ring.optics.modes(witness.ends) - ahead).max(axis=1)
            torus_error = max(torus.error, (misses / error_scales(torus.actions, ring.noise)).max())
        if isinstance(maps, FittedMaps):
            misfit = rotations.distance(maps.spin_map(starts), witness.quaternions).max()
            map_error = max(maps.spin_map.error, misfit)
        residual = max(outcome.residual, outcome.solution.residual_at(angles, witness.quaternions))

        errors = verdict.Errors(float(residual), float(torus_error), float(map_error))
        parts = Parts(
            options=self.options,
            optics=ring.optics,
            closed_orbit=self.closed_orbit,
            torus=torus,
            solution=outcome.solution,
            witness=witness,
            errors=errors,
            maps="tracked" if maps is ring else "fitted",
            reason=verdict.objection(outcome.solution, errors, self.closed_orbit.n0, self.options),
            spectrum=outcome.spectrum,
        )
        return SpinField(ring.line, parts)

    def _spin_solution(
        self, maps: Ring | FittedMaps, torus: Torus, guess: np.ndarray | None
    ) -> adaptive.Outcome:
        settings, n0 = self.options.settings, self.closed_orbit.n0
        most_samples = int(settings.max_memory / adaptive.BYTES_PER_SAMPLE)
        if maps is self.ring:
            most_samples = min(most_samples, _MOST_TRACKED_SAMPLES)
        if shape := self.options.shape_for(torus.actions):
            quaternions = sampling.maps_on_grid(maps.spin_map, torus, shape, most_samples)
            return adaptive.solve_on_grid(Problem(quaternions, torus.tunes, n0), settings, guess)
        harmonics = sampling.resolved_harmonics(
            maps.spin_map, torus, settings.tol / 10, most_samples
        )
        return adaptive.solve_to_tolerance(harmonics, torus.tunes, n0, settings, guess)
