"""One search for schemes on one line: its arcs, the estimates, and the ranking by fields."""

from typing import NamedTuple

import numpy as np
import xtrack as xt

from ...errors import SpinError
from ...tracking.turn import Turn
from ..long_runs.progress import progress_of
from ..scan.plan import Plan
from .applying import present_phase, set_scheme
from .arcs import arcs_between
from .fields import Point, solved
from .named_snakes import Snake, named_snakes, shifter_name
from .objectives import OBJECTIVES
from .ranking import Ranking
from .scheme_table import Result
from .search import Search, usual_number
from .space import Schemes, Space, tune_errors, within_period

# The default limit on fields, by the number of modes: for so many whole schemes, and these more.
_WHOLE_SCHEMES, _MORE_FIELDS = (100, 15, 5), (20_000, 1000, 100)
_ROUNDING = 2.0**-40


class Wishes(NamedTuple):
    """See `optimize_snakes`."""

    objective: str
    spin_tune: float
    tune_tolerance: float
    angle_step: float | None
    max_phase_shift: float
    n_schemes: int
    max_estimates: int | None
    max_fields: int | None


class Study:
    """The turn starts at the element `start`, and arrays have the snakes in its order."""

    def __init__(
        self, line: xt.Line, snakes: list[Snake], start: int, plan: Plan, with_progress: bool
    ) -> None:
        self.line, self.named, self.plan, self.with_progress = line, snakes, plan, with_progress
        self.n_elements = len(line.element_names)
        self.snakes = sorted(snakes, key=lambda snake: (snake.place - start) % self.n_elements)
        places = np.array([snake.place - start for snake in self.snakes]) % self.n_elements
        self._phases = np.array([present_phase(line, snake) for snake in self.snakes])
        with progress_of("Maps of the arcs", len(plan.actions), self.with_progress) as advance:
            self.arcs, self._reasons = arcs_between(line, plan, places, advance)
        angles = np.array([float(snake.element.angle) for snake in self.snakes])
        periods = [np.pi if snake.is_full else 2 * np.pi for snake in self.snakes]
        axes = np.array([[snake.axis for snake in self.snakes]])
        axes = np.maximum((axes + _ROUNDING) % periods - _ROUNDING, 0)
        self._present = Schemes(axes, 0 * axes, angles)

    def present(self, spin_tune: float) -> Result:
        energies = np.arange(len(self.arcs.indices))
        points = self._solve(self._present.only(0 * energies), energies)
        return self._result(self._present, points, spin_tune, bool(self._phases.any()))

    def best(self, wishes: Wishes) -> tuple[list[Result], dict[str, int], bool]:
        """The results, the counts of the work, and whether the ranking came to its end."""
        search, has_phases = self._search(wishes), bool(wishes.max_phase_shift)
        n_energies, modes = len(self.arcs.indices), np.count_nonzero(self.plan.actions[0]) - 1
        most = int(wishes.max_fields or _WHOLE_SCHEMES[modes] * n_energies + _MORE_FIELDS[modes])
        total = min(most, search.schemes.size * n_energies)
        with progress_of("Fields of the best schemes", total, self.with_progress) as advance:

            def solve(schemes: Schemes, energies: np.ndarray) -> list[Point]:
                points = self._solve(schemes, energies)
                advance(len(points))
                return points

            ranking, every = Ranking(search, solve, most), np.arange(search.schemes.size)
            is_plain, chosen = np.abs(search.schemes.advances).max(axis=1) == 0, []
            if has_phases:  # in case no shifter does on the line itself what it promises
                chosen += ranking.best(every[is_plain], 1, most / 2)[0].tolist()
            leaders, is_settled = ranking.best(every, wishes.n_schemes, most)
        results = []
        for number in dict.fromkeys([*leaders.tolist(), *chosen]):
            scheme = search.schemes.only([number])
            result = self._result(scheme, ranking.curve(number), wishes.spin_tune, has_phases)
            results.append(result if is_plain[number] else self._with_shifters(result, wishes))
        results.sort(key=lambda result: result.cost(wishes.objective))
        counts = {"n_estimated": search.schemes.size, "n_fields": ranking.n_fields}
        return results[: wishes.n_schemes], counts, is_settled

    def _search(self, wishes: Wishes) -> Search:
        wanted = (wishes.spin_tune, wishes.tune_tolerance, wishes.angle_step)
        space = Space(self.arcs, self._present.angles, *wanted, self.plan.options.orientation)
        n_angles = space.n_free_axes + (len(self.snakes) - 1) * bool(wishes.max_phase_shift)
        most = int(wishes.max_estimates or usual_number(n_angles))
        with progress_of("Estimates of schemes", most, self.with_progress) as advance:
            search = Search(self.arcs, space, OBJECTIVES[wishes.objective], advance)
            of_axes = most * space.n_free_axes**2 // max(n_angles, 1) ** 2
            search.vary_axes(self._present, max(of_axes, 1))
            if wishes.max_phase_shift and most > search.schemes.size:
                search.vary_phases(wishes.max_phase_shift, most - search.schemes.size)
        return search

    def _with_shifters(self, result: Result, wishes: Wishes) -> Result:
        """The `result` again on a copy of the line that has the scheme. Shifters change the torus
        of a nonlinear ring, which the search has left as it was."""
        line, names = self.line.copy(), [snake.name for snake in self.named]
        snakes = named_snakes(line, names)
        phases = {snake: result.angles[shifter_name(snake.name)] for snake in snakes}
        set_scheme(line, {snake: result.angles[snake.name] for snake in snakes}, phases)
        try:
            start = Turn(line, self.plan.options.at).start
            again = Study(line, named_snakes(line, names), start, self.plan, self.with_progress)
        except SpinError as error:
            return result._replace(points=len(result.points) * [Point.failed(str(error))])
        return again.present(wishes.spin_tune)._replace(angles=result.angles)

    def _solve(self, schemes: Schemes, energies: np.ndarray) -> list[Point]:
        return solved(self.arcs, schemes, energies, self.plan.options, self.n_elements)

    def _result(
        self, scheme: Schemes, points: list[Point], spin_tune: float, with_phases: bool
    ) -> Result:
        every = {index: Point.failed(reason) for index, reason in self._reasons.items()}
        every |= dict(zip(self.arcs.indices.tolist(), points, strict=True))
        order = [self.snakes.index(snake) for snake in self.named]
        names = [snake.name for snake in self.named]
        angles = dict(zip(names, scheme.axes[0, order].tolist(), strict=True))
        if with_phases:
            phases = within_period(self._phases + scheme.advances[0], 2 * np.pi)[order] + 0.0
            angles |= dict(zip(map(shifter_name, names), phases.tolist(), strict=True))
        error = tune_errors(self.arcs, scheme, spin_tune, self.plan.options.orientation)[0]
        return Result(angles, [every[index] for index in sorted(every)], float(error))
