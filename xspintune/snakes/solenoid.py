"""The solenoid snake, and the quadrupoles that undo its coupling."""

import functools

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .._xtrack import value_of
from ..elements.helical_dipole import positive_length
from ..errors import SpinError
from .arguments import number_or_knob, require_new_name, species_of
from .free_space import Magnet, Row, insert_row

# The block is mirror-symmetric, so each plane's matrix has two free numbers, and four families
# of quadrupoles set them. Quadrupoles and gaps are equally long, with a gap at each end.
_FAMILIES = (0, 1, 2, 3, 2, 1, 0)
_N_PIECES = 2 * len(_FAMILIES) + 1
_N_STARTS, _N_ITERATIONS = 300, 40
# A strength is k1 times the square of a quadrupole's length.
_TYPICAL_STRENGTH = 0.7
_LONGEST_STEP, _SMALL_STEP = 0.2, 1e-7  # of Newton's method, and for its derivatives
_SOLVED = 1e-11


def insert_solenoid_snake(
    line: xt.Line,
    name: str,
    at: str | float,
    angle: float | str = np.pi,
    *,
    length: float = 4.0,
    decoupled: bool = False,
    block_length: float = 6.0,
) -> None:
    """Put a solenoid that turns spins about s into a drift, and switch spin tracking on.

    Its strength ``ks`` is normalized, so it rises with the energy and keeps its angle. The line
    keeps its length. After an error it is as it was.

    Parameters
    ----------
    name : str
        A new name, for a marker at the entry. The magnet is ``name_solenoid``. A decoupled snake
        has ``name_solenoid1``, ``name_quad1`` to ``name_quad7`` and ``name_solenoid2``.
    at : str or float
        As in `insert_helical_snake`.
    angle : float or str
        The right-handed angle about s in radians, or an expression of line variables.
    length : float
        Of the solenoid, or of its two halves together, in metres.
    decoupled : bool
        Whether quadrupoles between two halves undo the coupling, which they do at any angle. At
        the present angle the whole snake then acts as a drift, and adds 1/2 to the vertical tune.
    block_length : float
        The room for those quadrupoles, in metres.
    """
    require_new_name(line, name)
    length = positive_length(length, "length")
    moment = species_of(line).anomalous_magnetic_moment
    ks = number_or_knob(line, angle, "angle") / (-(1 + moment) * length)
    if not decoupled:
        whole = Magnet(f"{name}_solenoid", xt.UniformSolenoid, {"length": length, "ks": ks})
        insert_row(line, name, at, [whole])
        return
    block = _block(name, positive_length(block_length, "block_length"), length / 2, value_of(ks))
    first, second = (
        Magnet(f"{name}_solenoid{number}", xt.UniformSolenoid, {"length": length / 2, "ks": ks})
        for number in (1, 2)
    )
    insert_row(line, name, at, [first, *block, second])


def _block(name: str, length: float, half: float, ks: float) -> Row:
    """Quadrupoles with the matrices Ty = -Tx, between two solenoids of the length `half`.

    They mirror the beam, so that the second solenoid turns it back as far as the first turned it.
    """
    piece = length / _N_PIECES
    # In units of a piece. A solenoid focuses both planes alike, apart from turning them.
    undone = _lens((ks * piece / 2) ** 2, -half / piece)
    wanted = undone @ _lens(0.0, (2 * half + length) / piece) @ undone
    strengths = _weakest_quadrupoles(wanted)
    if strengths is None:
        raise SpinError(
            f"No quadrupoles within {length:g} m were found that decouple this snake. Give a "
            "longer block_length or a shorter length."
        )
    fields = {"length": piece, "edge_entry_active": True, "edge_exit_active": True}
    row: list[Magnet | float] = [piece]
    for number, family in enumerate(_FAMILIES, start=1):
        k1 = strengths[family] / piece**2
        row += [Magnet(f"{name}_quad{number}", xt.Quadrupole, {**fields, "k1": k1}), piece]
    return row


def _weakest_quadrupoles(wanted: np.ndarray) -> np.ndarray | None:
    """The strengths of the families that give the matrix `wanted` in x, and its negative in y.

    There are many solutions with narrow basins, so Newton's method runs from many starts at once.
    """
    strengths = np.random.default_rng(0).normal(0, _TYPICAL_STRENGTH, (_N_STARTS, 4))
    for _ in range(_N_ITERATIONS):
        misses = _misses(strengths[:, None] + _SMALL_STEP * np.eye(5, 4, k=-1), wanted)
        slopes = (misses[:, 1:] - misses[:, :1]) / _SMALL_STEP
        steps = (misses[:, :1] @ np.linalg.pinv(slopes))[:, 0]
        strengths -= steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP)
    is_solved = np.abs(_misses(strengths, wanted)).max(axis=1) < _SOLVED
    return min(strengths[is_solved], key=np.linalg.norm, default=None)


def _misses(strengths: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How far the block's matrices are off (..., 8), for the `strengths` (..., 4)."""
    gap, signs = _lens(0.0, 1.0), np.array([1, -1])
    cells = _lens(np.moveaxis(strengths, -1, 0)[..., None] * signs, 1.0) @ gap
    blocks = functools.reduce(np.matmul, (cells[family] for family in _FAMILIES), gap)
    misses = (blocks - signs[:, None, None] * wanted) * [[1, 1 / _N_PIECES], [_N_PIECES, 1]]
    return misses.reshape(*strengths.shape[:-1], 8)


def _lens(focusing: ArrayLike, length: float) -> np.ndarray:
    """The matrices (..., 2, 2) of x'' = -`focusing`·x."""
    focusing = np.asarray(focusing)
    phase = np.sqrt(focusing + 0j) * length
    cosine, sine = np.cos(phase).real, length * np.sinc(phase / np.pi).real
    return np.moveaxis(np.array([[cosine, sine], [-focusing * sine, cosine]]), (0, 1), (-2, -1))
