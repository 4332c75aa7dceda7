"""The line at the points of one path of a scan. A member is a place in the path's arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xtrack as xt

from ... import _xtrack
from ...field.closed_orbit import ring_for
from ...lines.drive import Drive
from ...lines.settings import line_set_to
from ...lines.smooth_parts import smooth_runs
from ...maps.along_parameter import MapsAlongParameter
from ...maps.sections import section_ends
from ...numerics import rotations
from ...torus.normal_form import Ring
from ...tracking.turn import Turn
from .paths import Path, rotators_by_variable
from .plan import Plan

_KEPT_RINGS = 4  # a failed check becomes a node, and the first nodes may be tracked twice
_SAME_SETTING = 1e-13  # relative; a spin tune moves by G·γ times that of the energy


class PathSettings:
    """`ends` are those of the sections, in which each rotator that the scan moves stands alone."""

    def __init__(self, line: xt.Line, plan: Plan, path: Path) -> None:
        self.line, self.plan, self.path, self.tol = line, plan, path, plan.options.tol
        self.actions = plan.actions[path.indices]
        self.excited = self.actions[0] > 0
        self._rings: dict[float, Ring] = {}

        self.rotator_variables = rotators_by_variable(line, plan.variables)
        names = set().union(*self.rotator_variables.values())
        rotators = {id(_xtrack.element_dict(line)[name]) for name in names}
        elements = [_xtrack.resolved(line, name) for name in line.element_names]
        start = Turn(line, plan.options.at).start
        places = [index for index, element in enumerate(elements) if id(element) in rotators]
        distances = (np.array(places, dtype=int) - start) % len(elements)
        self.ends = section_ends(len(elements), distances)
        sections = np.searchsorted(self.ends, distances).tolist()
        self.rotators = {k: elements[index] for k, index in zip(sections, places, strict=True)}

    @contextmanager
    def ring_at(self, member: int) -> Iterator[Ring]:
        index, value = self.path.indices[member], self.path.values[member]
        with self.plan.applied(self.line, index) as options:
            if value not in self._rings:
                # Only in 4D can the optics stay the same while the energy changes.
                like = next((ring for ring in self._rings.values() if ring.method == "4d"), None)
                self._rings[value] = ring_for(self.line, options, like)
                self._rings = dict(list(self._rings.items())[-_KEPT_RINGS:])
            yield self._rings[value].with_tune_shifts(self.plan.tune_shifts[index])

    def smooth_runs(self, members: np.ndarray) -> list[tuple[int, int]]:
        """It cuts `members` with distinct values into runs, in which the line changes smoothly."""
        names = [name for name in self.plan.variables if name not in self.rotator_variables]
        settings = self.plan.values_of(names, self.path.indices[members])
        return smooth_runs(Drive(self.line, names), self.path.values[members], settings)

    def rotations_at(self, members: np.ndarray) -> dict[int, np.ndarray]:
        """The quaternions (members, 4) of the rotators that the scan moves, by their section."""
        if not self.rotators:
            return {}
        # A rotator's expressions may read the other scanned variables too.
        names = self.plan.variables
        columns = [self.plan.names.index(name) for name in names]
        settings = self.plan.settings[np.ix_(self.path.indices[members], columns)]
        distinct, which = np.unique(settings, axis=0, return_inverse=True)
        fields = []
        for setting in distinct.tolist():
            with line_set_to(self.line, dict(zip(names, setting, strict=True))):
                fields.append([(*each.axis, each.angle) for each in self.rotators.values()])
        *axes, angles = np.array(fields)[which.ravel()].T
        quaternions = rotations.from_vector(np.array(axes) * angles).transpose(1, 2, 0)
        return dict(zip(self.rotators, quaternions, strict=True))

    def lie_on_path(
        self, maps: MapsAlongParameter, members: np.ndarray, with_actions: bool
    ) -> np.ndarray:
        """Whether the points' actions and other settings are those that the nodes interpolate."""
        plan, indices = self.plan, self.path.indices[members]
        of_nodes = self.path.indices[np.searchsorted(self.path.values, maps.places)]
        weights = maps.weights(self.path.values[members])
        smooth = [name not in self.rotator_variables for name in plan.names]

        def follows(columns: np.ndarray, rtol: float) -> np.ndarray:
            misses = np.abs(weights @ columns[of_nodes] - columns[indices])
            return (misses <= rtol * np.abs(columns[of_nodes]).max(axis=0)).all(axis=1)

        on_path = follows(plan.settings[:, smooth], _SAME_SETTING)
        return on_path & follows(np.sqrt(plan.actions), self.tol) if with_actions else on_path
