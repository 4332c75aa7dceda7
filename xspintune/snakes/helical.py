"""The snake of four helical dipoles, and the fields that give it an axis and an angle."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xtrack as xt
from scipy import constants, ndimage, optimize

from .. import _xtrack
from ..elements import HelicalDipole
from ..elements.rotator import unit_vector
from ..errors import SpinError
from ..lines.settings import momenta
from ..lines.species import finite_number
from ..numerics import rotations
from ..transport.probes import Species, snapshot, spin_pairs
from .arguments import number_or_knob, require_new_name, species_of
from .free_space import Magnet, Row, insert_row, line_of

RHIC_GAPS = (0.212, 0.448, 0.212)
# The spin's precession over the field's, which is 0.9 in RHIC's inner helices. Every axis and
# angle has a solution within this range, which is searched most finely where partial snakes lie.
_STRENGTHS = np.sinh(np.linspace(-4, 4, 241)) / 20
_SOLVED = 1e-9  # a distance of quaternions
# Two fields set two angles. The third is right by symmetry, as far as the orbit is small.
_LARGEST_MISS = 1e-3


def insert_helical_snake(
    line: xt.Line,
    name: str,
    at: str | float,
    axis: Sequence[float] | np.ndarray | None = None,
    angle: float | None = None,
    *,
    fields: Sequence[float | str] | np.ndarray | None = None,
    g_gamma: float | None = None,
    length: float = 2.4,
    gaps: Sequence[float] = RHIC_GAPS,
    handedness: int | None = None,
) -> None:
    """Put four `HelicalDipole` of one twist each into a drift, and switch spin tracking on.

    The sizes are by default those of RHIC's snakes, 10.472 m in all. The line keeps its length,
    and its markers, monitors and apertures keep their places. After an error it is as it was.

    Parameters
    ----------
    name : str
        A new name, for a marker at the entry. The magnets are ``name_helix1`` to ``name_helix4``.
    at : str or float
        The snake's middle, as a position s in metres. Or an element's name: the snake then goes
        into the drifts around that element or before it, as near to its middle as there is room.
    axis, angle : three numbers, float
        The rotation on the axis that the fields are solved for, as in `insert_snake`; by default a
        full snake about s. Of the many solutions, the one with the least field and orbit is
        taken. An axis out of the horizontal plane rolls the magnets.
    fields : two or four numbers or expressions
        The fields in tesla, instead of `axis` and `angle`. They are vertical at the ends. Two
        values (B1, B2) stand for (B1, B2, -B2, -B1), such as RHIC's (1.337, -4.066).
    g_gamma : float
        The energy at which the fields are solved; by default the line's. They then stay fixed.
    length, gaps : float, three floats
        Of each helix, and between them, in metres.
    handedness : int
        1 for right-handed helices, and -1 for left-handed ones. By default they are right-handed,
        unless left-handed ones need less field, as for a partial snake about +s.
    """
    require_new_name(line, name)
    hands = (1, -1) if handedness is None else (handedness,)
    length = HelicalDipole(length=length, handedness=hands[0]).length  # which checks both
    spaces = [finite_number(gap, "gaps") for gap in _listed(gaps)]
    if len(spaces) != 3 or min(spaces) < 0:
        raise SpinError(f"gaps={gaps!r} are not three lengths. Give such as {RHIC_GAPS}.")

    def row(values: Sequence[Any], hand: int = hands[0], roll: float = 0.0) -> Row:
        shape = {"length": length, "handedness": hand, "entry_angle": roll}
        four = values if len(values) == 4 else (*values, -values[1], -values[0])
        helices = (
            Magnet(f"{name}_helix{n}", HelicalDipole, {**shape, "field": b})
            for n, b in enumerate(four, start=1)
        )
        return [part for pair in zip(helices, [*spaces, 0.0], strict=True) for part in pair]

    if fields is None:
        wanted, roll = _in_own_frame(axis, angle)
        species = species_of(line)
        if g_gamma is not None:
            p0c = momenta(line, "g_gamma", np.array(finite_number(g_gamma, "g_gamma")))
            species = species._replace(p0c=float(p0c))
        hand, strengths = _best_strengths(hands, wanted)
        values = _solved_fields(line_of(name, row((0, 0), hand)), species, strengths, wanted)
        insert_row(line, name, at, row(values.tolist(), hand, roll))
    elif any(each is not None for each in (axis, angle, g_gamma)):
        raise SpinError("Give either fields, or the axis, angle and g_gamma to solve them for.")
    elif len(_listed(fields)) not in (2, 4):
        raise SpinError(f"fields={fields!r} are not two or four. Give such as (1.337, -4.066).")
    else:
        insert_row(line, name, at, row([number_or_knob(line, b, "fields") for b in fields]))


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, tuple | list) or np.ndim(values) == 1 else []


def _in_own_frame(axis: Any, angle: Any) -> tuple[np.ndarray, float]:
    """The quaternion about a horizontal axis, and the least roll that takes it to `axis`."""
    x, y, s = unit_vector((0, 0, 1) if axis is None else axis, "axis")
    size = np.pi if angle is None else finite_number(angle, "angle")
    side = -1 if x < 0 else 1
    level = np.array([side * np.hypot(x, y), 0, s])
    return rotations.from_vector(size * level), float(np.arctan2(side * y, abs(x)))


def _solved_fields(
    snake: xt.Line, species: Species, strengths: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """(B1, B2) for which the line `snake` turns the spins on its axis by the quaternion."""
    helices = [e for e in _xtrack.element_dict(snake).values() if isinstance(e, HelicalDipole)]
    snake.configure_spin("auto")

    def tracked(fields: np.ndarray) -> np.ndarray:
        for helix, field in zip(helices, (*fields, *-fields[::-1]), strict=True):
            helix.field = field
        probes = spin_pairs(species, x=np.zeros(1))
        snake.track(probes)
        found = rotations.from_images(*snapshot(probes).rotation[0].T[:2])
        return found if (probes.state > 0).all() else np.zeros(4)

    g_gamma = species.anomalous_magnetic_moment * np.hypot(1, species.p0c / species.mass0)
    rigidity = species.p0c / (constants.c * species.q0)
    tesla = 2 * np.pi / helices[0].pitch * rigidity / g_gamma
    guess = tesla * strengths
    fields, miss = _nearest(tracked, guess, wanted)
    if not 2 * miss <= _LARGEST_MISS:
        orbit = _excursion(guess) * helices[0].pitch ** 2 / (2 * np.pi * abs(rigidity))
        raise SpinError(
            f"No fields give that rotation at G*gamma = {g_gamma:.4g}; the best are {2 * miss:.1e} "
            f"rad off. It takes about {np.abs(guess).max():.3g} T, which moves the orbit by some "
            f"{orbit:.2g} m. Solve at a higher g_gamma, leave the handedness open, or use "
            "xst.insert_solenoid_snake."
        )
    return fields


def _best_strengths(hands: Sequence[int], wanted: np.ndarray) -> tuple[int, np.ndarray]:
    """The solution of `_at_high_energy` with the least sum of its peak field and its excursion."""
    grid, found = np.array(np.meshgrid(_STRENGTHS, _STRENGTHS)), []
    for hand in hands:
        rotation = functools.partial(_at_high_energy, hand)
        misses = rotations.distance(rotation(grid), wanted[:, None, None])
        for start in grid[:, misses == ndimage.minimum_filter(misses, size=3)].T:
            strengths, miss = _nearest(rotation, start, wanted)
            # Mirror images tie, and rounding must not choose between them.
            cost = round(np.abs(strengths).max() + _excursion(strengths), 6)
            found.append(((max(miss, _SOLVED), cost, -hand, -strengths[0]), (hand, strengths)))
    return min(found, key=lambda each: each[0])[1]


def _excursion(strengths: np.ndarray) -> float:
    """Each twist shifts the orbit in proportion to its field."""
    return float(np.abs(np.cumsum(strengths)).max())


def _at_high_energy(handedness: int, strengths: np.ndarray) -> np.ndarray:
    """The snake's quaternion if the orbit stays on the axis.

    In the frame that turns with the field, a spin precesses evenly about the field and about s.
    """
    outer, inner = strengths
    helices = (
        rotations.from_vector(-2 * np.pi * np.array([0 * each, each, handedness + 0 * each]))
        for each in (-outer, -inner, inner, outer)
    )
    return functools.reduce(rotations.compose, helices)


def _nearest(
    rotation: Callable[[np.ndarray], np.ndarray], start: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, float]:
    """The two values near `start` whose `rotation` is nearest to the quaternion, and how near."""

    def miss(values: np.ndarray) -> np.ndarray:
        found = rotation(values)
        return np.copysign(1, found @ wanted) * found - wanted

    result = optimize.least_squares(miss, start, method="lm", xtol=1e-13, max_nfev=90)
    return result.x, float(np.linalg.norm(result.fun))
