"""n, P_lim and the tunes from a particle's history.

The weights fall smoothly to zero at both ends. On a torus the error of such an average then falls
faster than any power of the number of turns, and not as 1/turns.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from ...numerics import rotations


def weights(n_turns: int) -> np.ndarray:
    times = (np.arange(n_turns) + 0.5) / n_turns
    bump = np.exp(-1 / (times * (1 - times)))
    return bump / bump.sum()


def averaged_axes(quaternions: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """n at the start, ⟨n⟩, and what is left of the precession.

    All but the spin along n averages away, so the mean rotation matrix is ⟨n⟩·nᵀ.
    """
    turned = Rotation.from_quat(quaternions[[1, 2, 3, 0]].T).as_matrix()
    left, sizes, right = np.linalg.svd(np.average(turned, axis=0, weights=weights(len(turned))))
    sign = np.copysign(1, left[:, 0] @ n0)
    return sign * right[0], sign * sizes[0] * left[:, 0], float(sizes[1])


def spinors_along(n: np.ndarray, quaternions: np.ndarray) -> np.ndarray:
    """The history (2, turns) of a spinor that starts along n. It is λ^t·Ψ(φ + tμ)."""
    return rotations.apply(rotations.to_matrix(quaternions), rotations.spinor_along(n)[:, None])


def strongest_line(spinors: np.ndarray, near: float | None = None) -> float:
    """The frequency, in cycles a turn, of the highest peak of the spectrum, or the one `near`."""
    n_turns = spinors.shape[1]
    weighted, turns = spinors * weights(n_turns), np.arange(n_turns)
    centre = near
    if centre is None:
        spectrum = np.linalg.norm(np.fft.fft(weighted, 32 * n_turns), axis=0)
        centre = float(np.argmax(spectrum) / len(spectrum))

    def depth(bins: float) -> float:
        waves = np.exp(-2j * np.pi * (centre + bins / n_turns) * turns)
        return -float(np.linalg.norm(weighted @ waves))

    peak = minimize_scalar(depth, bounds=(-0.5, 0.5), method="bounded", options={"xatol": 1e-9})
    return centre + float(peak.x) / n_turns


def orbit_tunes(modes: np.ndarray, linear_tunes: np.ndarray, excited: np.ndarray) -> np.ndarray:
    slips = modes[:, 1:] * modes[:, :-1].conj() * np.exp(-2j * np.pi * linear_tunes)[:, None]
    return linear_tunes + excited * (np.angle(slips) @ weights(slips.shape[1])) / (2 * np.pi)
