"""When the line has which setting. A place is a row of the user's table, or a point between two."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from scipy import constants

from ... import _xtrack
from ...errors import SpinError
from ...field.options import Options
from ...lines.drive import Drive, Settings
from ...lines.settings import ENERGIES, momenta_at
from ...numerics.arguments import real_array
from ..scan.plan import Plan

MOST_TURNS = 1e10
_STRAIGHT = 1e-9  # of its whole range, a setting may be off the line through its neighbours
ROUNDING = 1e-6  # of a turn
_SAMPLES = 4096
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The settings are linear between the rows of `plan`, in turns or, if `in_seconds`, in time.

    The first setting is the energy. `clock` has the turns or seconds of the rows, from zero. Two
    rows at the same moment make a jump. `with_corners` fills in the last three attributes.

    Attributes
    ----------
    courses : (rows, n), of which the line is a smooth function. By default they are the settings.
    corners : the rows at which a leg ends, whatever its courses do.
    drive : it gives the energy, if the variables drive that and it is not linear between rows.
    """

    plan: Plan
    clock: np.ndarray
    in_seconds: bool
    mass0: float
    moment: float
    length: float
    courses: np.ndarray | None = None
    corners: frozenset[int] = frozenset()
    drive: Drive | None = None

    @classmethod
    def checked(
        cls,
        line: xt.Line,
        options: Options,
        energies: Mapping[str, ArrayLike | None],
        variables: Mapping[str, ArrayLike],
        turns: ArrayLike | None,
        seconds: ArrayLike | None,
    ) -> "Schedule":
        if (turns is None) == (seconds is None):
            raise SpinError("Give the ramp's duration either in turns or in seconds.")
        given = {name: value for name, value in energies.items() if value is not None}
        if not given and not variables:
            raise SpinError(
                "Nothing changes in this ramp. Give g_gamma, energy0 or p0c, as in "
                "g_gamma=(first, last). To follow the line's energy program, give "
                "variables={'t_turn_s': (first, last)}."
            )
        particle: Any = line.particle_ref
        groups = [{n: real_array(n, v) for n, v in each.items()} for each in (given, variables)]
        unit = "turns" if seconds is None else "seconds"
        duration: Any = turns if seconds is None else seconds
        clock = _clock(unit, real_array(unit, duration), groups[0] | groups[1])
        tables = [{name: _on(clock, values) for name, values in each.items()} for each in groups]
        if not given and momenta_at(line, tables[1]) is not None:
            tables[0] = Drive(line, variables).energy(tables[1])
        tables[0] = tables[0] or {"p0c": np.full(len(clock), particle.p0c[0])}
        plan = Plan.checked(line, options, (0, 0, 0), tables[0], tables[1])
        length: Any = _xtrack.tracked_length(line)
        species = float(particle.mass0), float(particle.anomalous_magnetic_moment[0])
        schedule = cls(plan, clock, seconds is not None, *species, length)
        if np.diff(schedule.turns).min() < 1 - ROUNDING or schedule.turns[-1] > MOST_TURNS:
            raise SpinError(
                f"These {unit} make {schedule.turns[-1]:.6g} turns, and the shortest step has "
                f"{np.diff(schedule.turns).min():.3g}. Give at least one turn to each step, and at "
                f"most {MOST_TURNS:.0e} in all."
            )
        return schedule

    @cached_property
    def turns(self) -> np.ndarray:
        """Of the rows."""
        return self._other_clock if self.in_seconds else self.clock

    @property
    def n_turns(self) -> int:
        return int(np.ceil(self.turns[-1] - ROUNDING))

    def settings(self, places: ArrayLike) -> np.ndarray:
        """With the names on the first axis."""
        settings = _between_rows(self.plan.settings, places)
        if self.drive:
            variables = dict(zip(self.plan.names, settings.reshape(len(settings), -1), strict=True))
            (energies,) = self.drive.energy(variables).values()
            settings[0] = energies.reshape(np.shape(places))
        return settings

    @property
    def sampled_variables(self) -> Settings:
        """These are the variables at the rows, and at many places between them."""
        rows = np.arange(len(self.clock))
        settings = self.settings(np.r_[rows, np.linspace(0, rows[-1], _SAMPLES)])
        return dict(zip(self.plan.names[1:], settings[1:], strict=True))

    def shares(self, places: np.ndarray) -> np.ndarray:
        """It tells how far the line has come at the rising `places` of one leg, from 0 to 1."""
        courses = _between_rows(self._courses, places)
        moves = np.ptp(courses, axis=1) / np.maximum(np.abs(courses).max(axis=1), 1e-300)
        lead = courses[np.argmax(moves)] if moves.any() else places
        return (lead - lead[0]) / (lead[-1] - lead[0])

    def p0c(self, places: ArrayLike) -> np.ndarray:
        return self._momentum(self.settings(places)[0])

    def g_gamma(self, places: ArrayLike) -> np.ndarray:
        return self.moment * np.hypot(1, self.p0c(places) / self.mass0)

    def next_p0c(self, places: ArrayLike, row: ArrayLike | None = None) -> np.ndarray:
        """A turn later, at the rate of the step that starts at `row`, or else of their own."""
        rows = self._rows(places) if row is None else np.asarray(row)
        lasting = np.flatnonzero(np.diff(self.turns) > ROUNDING)  # an instant has no rate
        rows = lasting[np.minimum(np.searchsorted(lasting, rows), len(lasting) - 1)]
        rates = np.diff(self.plan.settings[:, 0])[rows]
        if self.drive:  # over a turn that stays inside the step, so that the rate is smooth in it
            width = np.minimum(1 / np.diff(self.turns)[rows], 1)
            first = rows + np.clip(np.asarray(places) - rows, 0, 1) * (1 - width)
            rates = (self.settings(first + width)[0] - self.settings(first)[0]) / width
        rates = rates / np.diff(self.clock)[rows]
        rates = rates / self._frequencies(places) if self.in_seconds else rates
        return self._momentum(self.settings(places)[0] + rates)

    def turns_at(self, places: ArrayLike) -> np.ndarray:
        return self._clocks_at(places)[int(self.in_seconds)]

    def seconds_at(self, places: ArrayLike) -> np.ndarray:
        return self._clocks_at(places)[int(not self.in_seconds)]

    def places_at(self, turns: ArrayLike) -> np.ndarray:
        last = len(self.clock) - 1
        turns = np.minimum(turns, self.turns[-1])
        places = np.interp(turns, self.turns, np.arange(last + 1))
        rows = self._rows(places)
        for _ in range(8 * self.in_seconds):
            slopes = np.diff(self.clock)[rows] * self._frequencies(places)
            places = np.clip(places + (turns - self.turns_at(places)) / slopes, rows, rows + 1)
        return places

    def legs(self) -> Iterator[tuple[int, int]]:
        """The first and last rows of the runs along which the courses keep their direction.

        A jump is no leg.
        """
        courses = self._courses
        steps = np.diff(courses, axis=0) / np.maximum(np.ptp(courses, axis=0), 1e-300)
        sizes = np.abs(steps).max(axis=1, keepdims=True)
        directions, first = steps / np.maximum(sizes, 1e-300), 0
        for row in range(1, len(steps)):
            changes = np.abs(directions[row] - directions[first]).max()
            if row in self.corners or changes > 0.5 or changes * sizes[row] > _STRAIGHT:
                if self.clock[row] > self.clock[first]:
                    yield first, row
                first = row
        yield first, len(steps)

    def where(self, place: float) -> str:
        """For a message."""
        values = zip(self.plan.names, self.settings(place), strict=True)
        setting = ", ".join(f"{name} = {value:.7g}" for name, value in values)
        return f"turn {self.turns_at(place):.0f} ({setting})"

    @property
    def _courses(self) -> np.ndarray:
        return self.plan.settings if self.courses is None else self.courses

    def _momentum(self, energies: np.ndarray) -> np.ndarray:
        if (name := self.plan.names[0]) == "p0c":
            return energies
        total = energies * self.mass0 / self.moment if name == ENERGIES[0] else energies
        return np.sqrt(np.maximum((total - self.mass0) * (total + self.mass0), 1.0))

    def _frequencies(self, places: ArrayLike) -> np.ndarray:
        return constants.c / self.length / np.hypot(1, self.mass0 / self.p0c(places))

    def _rows(self, places: ArrayLike) -> np.ndarray:
        return np.minimum(np.asarray(places).astype(int), len(self.clock) - 2)

    def _elapsed(self, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """On the clock that was not given, over these `shares` of the steps from `rows`."""
        rates = self._frequencies(rows[..., None] + shares[..., None] * (_NODES + 1) / 2)
        mean = (rates if self.in_seconds else 1 / rates) @ _WEIGHTS / 2
        return mean * shares * np.diff(self.clock)[rows]

    @cached_property
    def _other_clock(self) -> np.ndarray:
        rows = np.arange(len(self.clock) - 1)
        return np.append(0, np.cumsum(self._elapsed(rows, np.ones(len(rows)))))

    def _clocks_at(self, places: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rows(places)
        shares = np.asarray(places - rows)
        own = self.clock[rows] + shares * np.diff(self.clock)[rows]
        return own, self._other_clock[rows] + self._elapsed(rows, shares)


def _clock(unit: str, duration: np.ndarray, settings: dict[str, np.ndarray]) -> np.ndarray:
    arrays = {**settings, unit: duration}
    n_rows = max(2, *(values.size for values in arrays.values()))
    for name, values in arrays.items():
        fits = values.size == n_rows or (values.size == 2 and name != unit)
        if values.ndim and not (values.ndim == 1 and fits):
            raise SpinError(
                f"{name} has the shape {values.shape}, and the ramp's table has {n_rows} rows. "
                "Give one number, (first, last), or a value for each row."
            )
    if all(not values.ndim for values in settings.values()):
        raise SpinError(
            f"{next(iter(settings))} is one number, so nothing changes in this ramp. Give "
            "(first, last), or a value for each row of a table."
        )
    clock = duration - duration[0] if duration.ndim else np.linspace(0, duration, n_rows)
    if (np.diff(clock) <= 0).any():
        raise SpinError(f"{unit} must be above zero, or rise from each row to the next.")
    if unit == "turns" and not duration.ndim and duration % 1:
        raise SpinError(f"turns={duration:g} is no count. Give a whole number.")
    return clock


def _between_rows(table: np.ndarray, places: Any) -> np.ndarray:
    return np.array([np.interp(places, np.arange(len(table)), column) for column in table.T])


def _on(clock: np.ndarray, values: np.ndarray) -> np.ndarray:
    if values.size == len(clock):
        return values
    return np.interp(clock, clock[[0, -1]], np.broadcast_to(values, 2))
