"""Limits on effort. They are counts and not timings, so a call ends alike on every machine.

Work is counted in passes of a particle with spin through one element, each about a microsecond.
Each costly step of a solve states its work to `spend` before it starts. The count belongs to the
`limited` block that it runs in, so the numerical code does not hand it on. Outside, all is free.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import SpinError
from .status import report, status_line

PointMap = Callable[[np.ndarray], np.ndarray]  # takes points as columns
Item = TypeVar("Item")

# By default a solve may take tens of seconds, and on a large ring as long as these turns do.
_DEFAULT_WORK, _DEFAULT_TURNS = 3e7, 100_000
WITHOUT_SPIN, WITH_TWO_SPINS = 1 / 2, 2  # what a turn of one point costs, in turns with one spin
_WORK_A_CALL = 3000  # setting up the particles of one call to xtrack


class MaxEffortError(SpinError):
    """The next step would pass the limit. What was looked for may still exist."""


class Limit(NamedTuple):
    """`max_effort` on a line of `n_elements`."""

    n_elements: int
    max_effort: float | None = None

    @property
    def turns(self) -> float:
        return self.max_effort or max(_DEFAULT_TURNS, round(_DEFAULT_WORK / self.n_elements, -3))

    @property
    def message(self) -> str:
        return (
            f"The solve stopped at its limit on effort, the equivalent of {self.turns:.6g} tracked "
            "particle-turns. Raise max_effort or tol, or lower the actions."
        )


@dataclass
class _Count:
    limit: Limit
    allowed: float
    is_shown: bool
    stage: str = "starting"
    spent: float = 0.0
    refusals: int = 0
    refusals_before_stage: int = 0


_count: ContextVar[_Count | None] = ContextVar("effort", default=None)


@contextmanager
def limited(limit: Limit | None, with_progress: bool = False) -> Iterator[None]:
    """Count the work of the block against `limit`, unless an outer block counts it already."""
    if limit is None or _count.get():
        yield
        return
    is_shown = with_progress and sys.stderr is not None and sys.stderr.isatty()
    token = _count.set(_Count(limit, limit.turns * limit.n_elements, is_shown))
    try:
        with status_line("Spin field", is_shown):
            yield
    finally:
        _count.reset(token)


@contextmanager
def stage(name: str, share: float = 1.0) -> Iterator[None]:
    """A part of a solve, which may take this `share` of the effort that is left."""
    if not (count := _count.get()):
        yield
        return
    outer = count.allowed, count.refusals_before_stage
    count.allowed, count.refusals_before_stage = count.spent + share * _work_left(), count.refusals
    count.stage = name
    try:
        yield
    finally:
        count.allowed, count.refusals_before_stage = outer


@contextmanager
def uncounted() -> Iterator[None]:
    token = _count.set(None)
    try:
        yield
    finally:
        _count.reset(token)


def spend(work: float) -> None:
    """Raises `MaxEffortError` if there is not so much left."""
    if not (count := _count.get()):
        return
    if work > _work_left():
        count.refusals += 1
        raise MaxEffortError(count.limit.message)
    count.spent += work
    if count.is_shown:
        turns = count.spent / count.limit.n_elements
        report(f"{count.stage}: {turns:.0f} of at most {count.limit.turns:.6g} turns")


def spend_turns(turns: float) -> None:
    """For one call that tracks so many particles."""
    if count := _count.get():
        spend(_WORK_A_CALL + turns * count.limit.n_elements)


def tracked(one_turn: PointMap, cost: float = WITHOUT_SPIN) -> PointMap:
    """`one_turn`, which tracks, with its work counted."""

    def counted_turn(points: np.ndarray) -> np.ndarray:
        spend_turns(cost * points.shape[1])
        return one_turn(points)

    return counted_turn


def _work_left() -> float:
    count = _count.get()
    return count.allowed - count.spent if count else np.inf


def was_cut_short(ever: bool = False) -> bool:
    """Whether a step of the present stage, or with `ever` of the whole solve, was refused."""
    count = _count.get()
    return count is not None and count.refusals > (0 if ever else count.refusals_before_stage)


def require_not_cut_short() -> None:
    if was_cut_short():
        spend(np.inf)


def while_affordable(results: Iterator[Item]) -> Iterator[Item]:
    """`results` until the limit is reached. That is an error only if there is none yet."""
    has_result = False
    try:
        for result in results:
            has_result = True
            yield result
    except MaxEffortError:
        if not has_result:
            raise
