"""This module cuts a path of settings into parts, in each of which the line changes smoothly.

A study that tracks at a few nodes cannot see what a knob does between them. So it interpolates
only within such a part, where each course of the `Drive` is a polynomial of a modest degree.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..errors import SpinError
from .drive import Drive, Settings

_DEGREE, _SPARE_POINTS = 16, 3
_TOL = 1e-10  # of a course's whole range
_MARGIN = 10  # on the rounding, and on what a part may hold of the corner at its end
_ROUNDING = 1e-15
_FITTED_POINTS = 256
_NODES = (1 + chebyshev.chebpts2(48)) / 2
_GRID = 2**50  # the whole numbers up to this one stand for the places along a path
_SHORTEST = 2**10  # a shorter run is what rounding leaves between corners that coincide
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_NUMBERS = 2**10, 2**16, 2**24
_MOST_CORNERS, _MOST_CUTS = 100_000, 1000  # that the functions name, and that fits find


class Parts(NamedTuple):
    """These are the smooth parts of a path, which meet at its rising `bounds`.

    Attributes
    ----------
    settings : the variables at the bounds.
    jumps : for each part, whether it is only the gap in which the line jumps.
    courses : if all are linear in each part, their values (courses, bounds). Each starts at 1, in
        units of its range.
    """

    bounds: np.ndarray
    settings: Settings
    jumps: np.ndarray
    courses: np.ndarray | None


def smooth_runs(drive: Drive, x: np.ndarray, settings: Settings) -> list[tuple[int, int]]:
    """It gives the first and last index of each run of `settings` that is smooth in their `x`."""
    if not drive.names:
        return [(0, len(x) - 1)]
    samples = _Samples.of(drive, x, settings, settings)
    tol = _TOL * np.ptp(samples.courses, axis=1)

    def is_smooth(first: int, last: int) -> bool:
        run = np.linspace(first, last, min(last - first + 1, _FITTED_POINTS)).round().astype(int)
        degree = int(np.clip(len(run) - 1 - _SPARE_POINTS, 1, _DEGREE))
        return _are_polynomial(
            samples.only(run), samples.only(np.s_[first : last + 1]), tol, degree
        )

    return list(_longest_runs(0, len(x) - 1, is_smooth))


def smooth_parts(drive: Drive, knots: np.ndarray, settings: Settings, n_samples: float) -> Parts:
    """The path is straight between its `settings` at the rising `knots`.

    Corners of the known functions are found exactly, and all else if it shows in the samples.
    """
    path = _Path(drive, knots, settings, n_samples)
    runs: list[tuple[int, int]] = []
    for first, last in path.between_corners:
        for run in _longest_runs(first, last, path.is_smooth):
            runs.append(run)
            if len(runs) > len(path.between_corners) + _MOST_CUTS:
                raise _too_often(drive, _MOST_CUTS)
    runs = [(first, last) for first, last in runs if last - first > _SHORTEST]
    is_straight = all(path.is_smooth(*run, degree=1, margin=_MARGIN) for run in runs)

    # Gaps and runs take turns. A gap in which the line does not jump leaves only one bound.
    ends = path.at(np.r_[0.0, np.ravel(runs), _GRID])
    allowed = _MARGIN * (path.tol[:, None] + ends.noise[:, 1:] + ends.noise[:, :-1])
    is_jump = (np.abs(np.diff(ends.courses)) > allowed).any(axis=0)
    is_jump[1::2] = False
    is_kept = np.ones(len(ends.x), dtype=bool)
    is_kept[1], is_kept[2::2] = is_jump[0], is_jump[2::2]
    places, courses, _ = ends.only(is_kept)
    return Parts(
        np.interp(places, path.knots, knots),
        path.settings_at(places),
        is_jump[is_kept[:-1]],
        1 + (courses - courses[:, :1]) * (_TOL / path.tol[:, None]) if is_straight else None,
    )


class _Samples(NamedTuple):
    """These are the `courses` at the rising `x`, and the `noise` that rounding puts on them."""

    x: np.ndarray
    courses: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, drive: Drive, x: np.ndarray, settings: Settings, whole: Settings) -> "_Samples":
        """The rounding of a variable is that of its largest value in the `whole` path."""
        nudges = {name: _ROUNDING * np.abs(whole[name]).max() for name in settings}
        courses, *nudged = (
            drive.courses({name: each + sign * nudges[name] for name, each in settings.items()})
            for sign in (0, 1, -1)
        )
        # The smaller change, since a nudge to one side may cross a jump.
        return cls(x, courses, np.abs(nudged - courses).min(axis=0) + _ROUNDING * np.abs(courses))

    @property
    def noise_level(self) -> np.ndarray:
        return _MARGIN * np.sort(self.noise)[:, 9 * (len(self.x) - 1) // 10]

    def only(self, chosen: np.ndarray | slice) -> "_Samples":
        return _Samples(*(each[..., chosen] for each in self))


class _Path:
    """This is a path on the whole numbers up to `_GRID`, with dense samples of its courses."""

    def __init__(self, drive: Drive, knots: np.ndarray, settings: Settings, count: float) -> None:
        self.drive, self.settings = drive, settings
        self.knots = np.round((knots - knots[0]) / np.ptp(knots) * _GRID)
        most = np.clip(_MOST_NUMBERS / max(drive.n_terms, 1), _FEWEST_SAMPLES, _MOST_SAMPLES)
        even = np.linspace(0, _GRID, int(np.clip(count, _FEWEST_SAMPLES, most)) + 1).round()
        corners = self._corners(places := np.union1d(even, self.knots))
        firsts, lasts = np.r_[self.knots[:-1], corners + 1], np.r_[self.knots[1:], corners]
        self.between_corners = np.sort([firsts, lasts]).T.astype(np.int64).tolist()
        middles = np.mean(self.between_corners, axis=1).round()
        self._dense = self.at(np.unique(np.r_[places, firsts, lasts, middles]))
        self.tol = _TOL * np.ptp(self._dense.courses, axis=1) + self._dense.noise_level + 1e-300

    def settings_at(self, places: np.ndarray) -> Settings:
        return {name: np.interp(places, self.knots, each) for name, each in self.settings.items()}

    def at(self, places: np.ndarray) -> _Samples:
        return _Samples.of(self.drive, places, self.settings_at(places), self.settings)

    def is_smooth(self, first: int, last: int, degree: int = _DEGREE, margin: float = 1) -> bool:
        inside = self._dense.only(slice(*np.searchsorted(self._dense.x, [first, last + 1])))
        nodes = self.at(np.round(first + (last - first) * _NODES))
        return _are_polynomial(nodes, inside, margin * self.tol, degree)

    def _corners(self, places: np.ndarray) -> np.ndarray:
        """It gives the last place before each change of a branch, by halving all gaps at once."""
        gaps, found = np.c_[places[:-1], places[1:]], list[float]()
        while len(gaps):
            before, after = (self.drive.branches(self.settings_at(each)) for each in gaps.T)
            gaps = gaps[(before != after).any(axis=0)]
            if len(gaps) + len(found) > _MOST_CORNERS:
                raise _too_often(self.drive, _MOST_CORNERS)
            is_wide = gaps[:, 1] - gaps[:, 0] > 1
            found += gaps[~is_wide, 0].tolist()
            (low, high), middle = gaps[is_wide].T, gaps[is_wide].mean(axis=1).round()
            gaps = np.c_[np.r_[low, middle], np.r_[middle, high]]
        return np.array(found)


def _are_polynomial(fitted: _Samples, others: _Samples, tol: np.ndarray, degree: int) -> bool:
    """It tells whether polynomials through the `fitted` samples meet those and the `others`."""
    first, width, start = fitted.x[0], np.ptp(fitted.x), fitted.courses[:, :1]
    if not (width and len(start)):
        return True
    terms = chebyshev.chebvander(2 * (fitted.x - first) / width - 1, degree)
    series = np.linalg.lstsq(terms, (fitted.courses - start).T)[0]
    allowed = tol + fitted.noise_level
    for x, courses, _ in (fitted, others):
        misses = chebyshev.chebval(2 * (x - first) / width - 1, series) - (courses - start)
        if (np.abs(misses) > allowed[:, None]).any():
            return False
    return True


def _longest_runs(
    first: int, last: int, holds: Callable[[int, int], bool]
) -> Iterator[tuple[int, int]]:
    """It covers the whole numbers from `first` to `last` with runs for which `holds` is true."""
    while first < last and not holds(first, last):
        ends = range(first + 1, last)
        end = first + bisect_left(ends, True, key=lambda end: not holds(first, end))
        yield first, end
        first = end + 1
    yield first, last


def _too_often(drive: Drive, most: int) -> SpinError:
    return SpinError(
        f"Over the given values of {', '.join(drive.names)}, the line's expressions bend, jump or "
        f"swing more than {most:,} times, and each time would need new maps. Give a shorter range, "
        "or switch the fast expression off."
    )
