"""Following one eigenvalue through a scan, and naming the jumps of Yokoya's choice.

Neighbouring points' spinors are alike, up to a factor exp(i m·φ) and the change to the partner.
Their overlap shows which. A resonance much narrower than the step leaves no trace in it.
"""

from typing import NamedTuple

import numpy as np

from ...numerics import rotations
from ...numerics.resonance_names import orbital_resonance, spin_resonance
from ..long_runs.point_rows import Row
from .rows import TUNES

_ALIKE, _UNRIVALLED = 0.6, 0.75
_NO_SHIFT = np.zeros(3, dtype=int)
_REACH = 100_000  # beyond any harmonic number


class _Branch(NamedTuple):
    """The followed tune is `sign`·ν + 2·`m`·Q + an integer. It was last seen in `row`."""

    row: Row
    sign: int
    m: np.ndarray


def follow(rows: list[Row], shape: tuple[int, ...]) -> None:
    """Add `spin_tune_continuous` and `jump` to the rows. In a grid, follow the last axis."""
    branches: list[_Branch | None] = []
    for index, row in enumerate(rows):
        before = branches[_predecessor(index, shape)] if index else None
        row["jump"], row["spin_tune_continuous"] = "", np.nan
        # A field on a resonance, or on too coarse a grid, is no guide.
        usable = row["converged"] or row["n_error"] < 1e-2
        branches.append(_continued(before, row) if usable else before)


def _predecessor(index: int, shape: tuple[int, ...]) -> int:
    """One step back along the last axis on which the point is not the first."""
    stride = 1
    for length in reversed(shape):
        if index // stride % length:
            break
        stride *= length
    return index - stride


def _continued(before: _Branch | None, row: Row) -> _Branch:
    if before is not None:
        likeness, sign, m = _best_match(before.row, row)
        if likeness > _ALIKE:
            branch = _Branch(row, before.sign * sign, before.m + before.sign * m)
            tunes = np.array([row[name] for name in TUNES])
            tune = branch.sign * row["spin_tune"] + 2 * branch.m @ tunes
            row["spin_tune_continuous"] = tune - round(tune - before.row["spin_tune_continuous"])
            row["jump"] = _cause(row["spin_tune"], tunes, sign, m)
            return branch
        row["jump"] = "unresolved"
    row["spin_tune_continuous"] = row["spin_tune"]
    return _Branch(row, 1, np.zeros(3, dtype=int))


def _best_match(old: Row, new: Row) -> tuple[float, int, np.ndarray]:
    """The overlap, sign and m for which the old solution goes on as sign·ν + 2m·Q of the new."""
    old_numbers, old_spinor = _unpacked(old)
    numbers, spinor = _unpacked(new)
    # The candidates are orthogonal, so an overlap above 1/√2 leaves no room for a better one.
    same = (old_numbers[:, None] == numbers).all(axis=2)
    if (likeness := abs(((old_spinor.conj().T @ spinor) * same).sum())) > _UNRIVALLED:
        return likeness, 1, _NO_SHIFT
    matches = []
    for sign, candidate in ((1, spinor), (-1, rotations.partner(spinor))):
        shifts = (sign * numbers[None] - old_numbers[:, None]).reshape(-1, 3)
        keys = (shifts + _REACH) @ (2 * _REACH) ** np.arange(3)  # far quicker to sort than rows
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        overlaps = np.zeros(len(first), dtype=complex)
        np.add.at(overlaps, which, (old_spinor.conj().T @ candidate).ravel())
        best = np.argmax(np.abs(overlaps))
        matches.append((float(abs(overlaps[best])), sign, shifts[first[best]]))
    return max(matches, key=lambda match: match[0])


def _unpacked(row: Row) -> tuple[np.ndarray, np.ndarray]:
    table = np.array(row["spinor"])
    return table[:, :3].astype(int), np.ascontiguousarray(table[:, 3:]).view(complex).T


def _cause(spin_tune: float, tunes: np.ndarray, sign: int, m: np.ndarray) -> str:
    if sign > 0 and not m.any():
        return ""
    resonances = [spin_resonance(spin_tune, tunes, m)]
    if sign > 0:  # the same n in another frame, which an orbital resonance brings about too
        resonances += [spin_resonance(spin_tune, tunes, -m), orbital_resonance(tunes, m)]
    resonance = min(resonances, key=lambda found: abs(found.distance))
    if not m.any() and abs(resonance.distance) > 0.25:
        return "n reverses"
    return str(resonance)
