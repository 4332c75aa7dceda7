"""Functions on the torus. The last three axes of an array are the modes x, y and zeta.

Each axis has an odd number of samples, or one for a mode that is not excited. Harmonics are in
the FFT's order. Arrays of angles have the three modes on their first axis.
"""

import functools
from collections.abc import Iterable

import numpy as np
import scipy.fft

Shape = tuple[int, ...]
MODES = ("x", "y", "zeta")
GRID_AXES = (-3, -2, -1)
EDGE_POWER = 8  # what rises towards the edge of a grid is 0.4% of its height half way there
LEAST_GAP = 1e-11  # a smaller denominator counts as a resonance


@functools.lru_cache(maxsize=64)
def harmonic_numbers(shape: Shape) -> tuple[np.ndarray, ...]:
    """The m of each mode, shaped to broadcast over the grid."""
    return np.ix_(*((np.arange(n) + n // 2) % n - n // 2 for n in shape))


def grid_angles(shape: Shape) -> np.ndarray:
    return np.array(np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in shape), indexing="ij"))


def off_grid_angles(count: int) -> np.ndarray:
    """Well-spread angles (3, count) that lie on no grid."""
    return 2 * np.pi * (np.outer(np.sqrt([2, 3, 7]), np.arange(1, count + 1)) % 1)


def analyze(values: np.ndarray) -> np.ndarray:
    axes = _sampled_axes(values)
    if len(axes) == 1:  # much less overhead, which is most of the time on one axis
        return np.fft.fft(values, axis=axes[0], norm="forward")
    return scipy.fft.fftn(values, axes=axes, norm="forward")


def synthesize(harmonics: np.ndarray) -> np.ndarray:
    axes = _sampled_axes(harmonics)
    if len(axes) == 1:
        return np.fft.ifft(harmonics, axis=axes[0], norm="forward")
    return scipy.fft.ifftn(harmonics, axes=axes, norm="forward")


def _sampled_axes(array: np.ndarray) -> list[int]:
    return [axis for axis in GRID_AXES if array.shape[axis] > 1] or [-1]


def phase_factors(shape: Shape, advance: np.ndarray) -> np.ndarray:
    """exp(i m·advance), which turns the harmonics of f(φ) into those of f(φ + advance)."""
    numbers = harmonic_numbers(shape)
    x, y, zeta = (np.exp(1j * m * step) for m, step in zip(numbers, advance, strict=True))
    return x * y * zeta


def shifted(harmonics: np.ndarray, advance: np.ndarray) -> np.ndarray:
    """The values at the grid's angles plus `advance`."""
    return synthesize(harmonics * phase_factors(harmonics.shape[-3:], advance))


def resized(harmonics: np.ndarray, shape: Shape) -> np.ndarray:
    """The same harmonics on another grid, padded with zeros or cut off."""
    if harmonics.shape[-3:] == tuple(shape):
        return harmonics.copy()
    shared: tuple = (..., *harmonic_numbers(tuple(np.minimum(shape, harmonics.shape[-3:]))))
    result = np.zeros((*harmonics.shape[:-3], *shape), dtype=complex)
    result[shared] = harmonics[shared]
    return result


def values_on(harmonics: np.ndarray, shape: Shape) -> np.ndarray:
    """The exact values on another grid. On a coarser one, the high harmonics alias."""
    folded = harmonics
    for axis, numbers, n in zip(
        GRID_AXES, harmonic_numbers(harmonics.shape[-3:]), shape, strict=True
    ):
        source = np.moveaxis(folded, axis, 0)
        target = np.zeros((n, *source.shape[1:]), dtype=complex)
        np.add.at(target, numbers.ravel() % n, source)
        folded = np.moveaxis(target, 0, axis)
    return synthesize(folded)


def evaluate(harmonics: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The values at any `angles`: (c, nx, ny, nz) and (3, ...) give (c, ...)."""
    flat = angles.reshape(3, -1)
    shape = harmonics.shape[1:]
    # The longest axis goes first, as one matrix product, so that little is left for the others.
    order = np.argsort(shape)
    arranged = np.ascontiguousarray(harmonics.transpose(0, *(order + 1)))
    numbers = [m.ravel() for m in harmonic_numbers(shape)]
    batch = max(1, 2_000_000 // max(arranged[..., 0].size, max(shape)))
    values = np.empty((len(harmonics), flat.shape[1]), dtype=complex)
    for start in range(0, flat.shape[1], batch):
        part = slice(start, start + batch)
        first, second, longest = (np.exp(1j * np.outer(numbers[k], flat[k, part])) for k in order)
        summed = (arranged.reshape(-1, len(longest)) @ longest).reshape(*arranged.shape[:-1], -1)
        values[:, part] = np.einsum("cip,ip->cp", np.einsum("cijp,jp->cip", summed, second), first)
    return values.reshape(len(harmonics), *angles.shape[1:])


def truncation_errors(harmonics: np.ndarray) -> np.ndarray:
    """For each mode, the size of the harmonics beyond the grid, from the decay of the last ones."""
    power = (np.abs(harmonics) ** 2).reshape(-1, *harmonics.shape[-3:]).sum(axis=0)
    errors = np.zeros(3)
    for mode, numbers in enumerate(harmonic_numbers(power.shape)):
        if numbers.size > 1:
            per_number = np.moveaxis(power, mode, 0).reshape(numbers.size, -1).sum(axis=1)
            layers = np.bincount(np.abs(numbers.ravel()), per_number)
            # Layers go in pairs, since symmetry often empties every other one.
            last, before = np.sqrt(layers[-2:].sum()), np.sqrt(layers[-4:-2].sum())
            decays = len(layers) > 4 and last < before
            errors[mode] = last * np.sqrt(last / before) if decays else last
    return errors


def outermost_layers(shape: Shape) -> list[np.ndarray]:
    """For each mode, which harmonics lie in its last two layers. Symmetry may empty one."""
    return [(np.abs(m) >= m.max() - 1) & (m.size > 1) for m in harmonic_numbers(shape)]


def coarsest(errors: np.ndarray) -> np.ndarray:
    """The modes whose `truncation_errors` matter beside the largest."""
    return errors >= errors.max() / 10


def shape_holding(harmonics: np.ndarray, smallest: float) -> Shape:
    """The smallest good grid, within the present one, for the harmonics above `smallest`."""
    needed = np.linalg.norm(harmonics, axis=0) > smallest
    numbers = np.broadcast_arrays(*harmonic_numbers(needed.shape))
    sizes = (next_size(2 * np.abs(m[needed]).max(initial=0) + 3) for m in numbers)
    return tuple(min(size, n) for size, n in zip(sizes, needed.shape, strict=True))


def next_size(at_least: float) -> int:
    """The smallest odd count, not below `at_least`, that the FFT does quickly."""
    size = int(np.ceil(at_least)) | 1
    while size > 31 and scipy.fft.next_fast_len(size) != size:
        size += 2
    return size


def grown(shape: Shape, modes: Iterable[bool], factor: float = 1.5) -> Shape:
    return tuple(next_size(n * factor) if grow else n for n, grow in zip(shape, modes, strict=True))


def rising_at_edges(shape: Shape, heights: Iterable[float]) -> np.ndarray:
    """Next to nothing, but for the highest harmonics of each mode, which hold mostly aliasing."""
    numbers = zip(heights, harmonic_numbers(shape), strict=True)
    x, y, zeta = (height * (m / max(m.max(), 1)) ** EDGE_POWER for height, m in numbers)
    return x + y + zeta


def safe_inverse(denominators: np.ndarray, floor: float | np.ndarray = LEAST_GAP) -> np.ndarray:
    """1/d, and zero instead of infinity on a resonance."""
    return denominators.conj() / (np.abs(denominators) ** 2 + floor**2)
