"""Rotations as unit quaternions (w, x, y, s), and spinors. Components are on the first axis.

The quaternion stands for the SU(2) matrix w − i(xσ₁ + yσ₂ + sσ₃). scipy's ``Rotation`` does not
promise to keep the sign, which matters here.
"""

import numpy as np
from numpy.typing import ArrayLike


def from_vector(vector: ArrayLike) -> np.ndarray:
    """The right-handed rotation about `vector`, by its length."""
    vector = np.asarray(vector, dtype=float)
    angle = np.linalg.norm(vector, axis=0)
    return np.array([np.cos(angle / 2), *(vector * np.sinc(angle / (2 * np.pi)) / 2)])


def to_vector(quaternion: np.ndarray) -> np.ndarray:
    """The shortest rotation vector."""
    scalar, vector = quaternion[0], quaternion[1:]
    half_angle = np.arctan2(np.linalg.norm(vector, axis=0), np.abs(scalar))
    return vector * np.copysign(2 / np.sinc(half_angle / np.pi), scalar)


def from_images(of_x: np.ndarray, of_y: np.ndarray) -> np.ndarray:
    """The rotation that takes x and y to these vectors. Its sign is arbitrary."""
    (xx, yx, sx), (xy, yy, sy) = of_x, of_y
    xs, ys, ss = np.cross(of_x, of_y, axis=0)
    # Each row is the quaternion times four times one of its components; the largest is safest.
    rows = np.array(
        [
            [1 + xx + yy + ss, sy - ys, xs - sx, yx - xy],
            [sy - ys, 1 + xx - yy - ss, xy + yx, xs + sx],
            [xs - sx, xy + yx, 1 - xx + yy - ss, ys + sy],
            [yx - xy, xs + sx, ys + sy, 1 - xx - yy + ss],
        ]
    )
    largest = np.argmax(np.einsum("ii...->i...", rows), axis=0)
    return normalized(np.take_along_axis(rows, largest[None, None], axis=0)[0])


def compose(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    a, b, c, d = second
    w, x, y, s = first
    return np.array(
        [
            a * w - b * x - c * y - d * s,
            a * x + b * w + c * s - d * y,
            a * y + c * w + d * x - b * s,
            a * s + d * w + b * y - c * x,
        ]
    )


def inverse(quaternion: np.ndarray) -> np.ndarray:
    return np.array([quaternion[0], *-quaternion[1:]])


def turned(quaternion: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    twice = 2 * np.cross(quaternion[1:], vectors, axis=0)
    return vectors + quaternion[0] * twice + np.cross(quaternion[1:], twice, axis=0)


def continuing_signs(quaternions: np.ndarray) -> np.ndarray:
    """Tracking leaves each sign open. These (n, ...) make the row (4, n, ...) continuous."""
    flips = np.where((quaternions[:, 1:] * quaternions[:, :-1]).sum(axis=0) < 0, -1, 1)
    return np.cumprod(np.insert(flips, 0, 1, axis=0), axis=0)


def distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """How far apart two quaternions or spinors are, whatever their signs."""
    return np.minimum(np.linalg.norm(one - other, axis=0), np.linalg.norm(one + other, axis=0))


def normalized(array: np.ndarray) -> np.ndarray:
    return array / np.maximum(np.linalg.norm(array, axis=0), 1e-300)


def to_matrix(quaternion: np.ndarray) -> np.ndarray:
    """The SU(2) matrices, shape (2, 2, ...)."""
    w, x, y, s = quaternion
    return np.array([[w - 1j * s, -y - 1j * x], [y - 1j * x, w + 1j * s]])


def apply(matrix: np.ndarray, spinor: np.ndarray) -> np.ndarray:
    return matrix[:, 0] * spinor[0] + matrix[:, 1] * spinor[1]


def partner(spinor: np.ndarray) -> np.ndarray:
    """iσ₂Ψ*, which is orthogonal to Ψ and stands for the opposite direction."""
    return np.array([spinor[1].conj(), -spinor[0].conj()])


def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Ψ₁†Ψ₂ at each point."""
    return one[0].conj() * other[0] + one[1].conj() * other[1]


def direction(spinor: np.ndarray) -> np.ndarray:
    """The unit vector Ψ†σΨ/Ψ†Ψ."""
    up, down = normalized(spinor)
    across = 2 * up.conj() * down
    return np.array([across.real, across.imag, np.abs(up) ** 2 - np.abs(down) ** 2])


def spinor_along(axis: np.ndarray) -> np.ndarray:
    x, y, s = axis
    return normalized(np.where(s > -0.5, [1 + s, x + 1j * y], [x - 1j * y, 1 - s]))
