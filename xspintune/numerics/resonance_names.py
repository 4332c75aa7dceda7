"""Finding and naming resonances."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..errors import SpinError
from .fourier import MODES

_NEAR = 0.05  # in tune, for order zero; higher orders are narrower
_MOST_HARMONICS = 2e7  # they take 1 GB


class Resonance(NamedTuple):
    """ν = k + m·Q, or m·Q = k for the orbit alone. `distance` is the left side minus the right."""

    m: tuple[int, ...]
    k: int
    distance: float
    orbital: bool = False

    @property
    def order(self) -> int:
        return sum(map(abs, self.m))

    def __str__(self) -> str:
        terms = "".join(
            f" {'+' if m > 0 else '-'} {f'{abs(m)}*' if abs(m) > 1 else ''}Q{mode}"
            for m, mode in zip(self.m, MODES, strict=True)
            if m
        )
        if self.orbital:
            return f"{terms.removeprefix(' + ').strip()} = {self.k}"
        return f"nu = {self.k}{terms}"


def wrapped(tunes: Any) -> Any:
    """The distance from the nearest integer, with its sign."""
    return tunes - np.round(tunes)


def named_if_near(resonance: Resonance) -> str:
    """A sentence for a message, if the resonance is near enough to be a likely cause."""
    if abs(resonance.distance) * (1 + resonance.order) > _NEAR:
        return ""
    kind = "orbital" if resonance.orbital else "spin-orbit"
    return f" The {kind} resonance {resonance} is {abs(resonance.distance):.1e} away."


def harmonics_up_to(max_order: int, excited: Iterable[bool]) -> np.ndarray:
    """All m, as rows, with Σ|m| ≤ `max_order` in the excited modes; lowest order first."""
    is_on = list(excited)
    if (2.0 * max_order + 1) ** sum(is_on) > _MOST_HARMONICS:
        raise SpinError(f"The order {max_order} has too many resonances to list. Give a lower one.")
    ranges = [np.arange(-max_order, max_order + 1) if on else np.zeros(1, int) for on in is_on]
    numbers = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
    orders = np.abs(numbers).sum(axis=1)
    return numbers[np.argsort(orders, kind="stable")][: np.count_nonzero(orders <= max_order)]


def spin_resonance(spin_tune: float, tunes: np.ndarray, m: Iterable[int]) -> Resonance:
    """The resonance with this m that is nearest to `spin_tune`."""
    numbers = tuple(int(number) for number in m)
    excess = float(spin_tune - tunes @ numbers)
    return Resonance(numbers, round(excess), excess - round(excess))


def orbital_resonance(tunes: np.ndarray, m: np.ndarray) -> Resonance:
    m = m * np.sign(m[np.flatnonzero(m)[0]])
    total = float(m @ tunes)
    return Resonance(tuple(m.tolist()), round(total), total - round(total), orbital=True)


def likeliest_spin_resonance(
    spin_tune: float, tunes: np.ndarray, excited: np.ndarray, max_order: int = 20
) -> Resonance:
    numbers = harmonics_up_to(max_order, excited)
    return spin_resonance(spin_tune, tunes, _likeliest(numbers, spin_tune - numbers @ tunes))


def likeliest_orbital_resonance(
    tunes: np.ndarray, excited: np.ndarray, max_order: int = 20
) -> Resonance:
    numbers = harmonics_up_to(max_order, excited)[1:]
    if excited[:2].any():  # a slow synchrotron motion is near an integer, and that is harmless
        numbers = numbers[numbers[:, :2].any(axis=1)]
    return orbital_resonance(tunes, _likeliest(numbers, numbers @ tunes))


def _likeliest(numbers: np.ndarray, sums: np.ndarray) -> np.ndarray:
    # Some high order always lies close by chance, so it has to be much closer to count.
    n_modes = np.count_nonzero(numbers.any(axis=0))
    handicap = (1.0 + np.abs(numbers).sum(axis=1)) ** (n_modes + 1)
    return numbers[np.argmin((np.abs(wrapped(sums)) + 1e-12) * handicap)]
