"""The synchrotron motion of a `TurnModel` alone, and how far into the beam's tail it has tori."""

import numpy as np

from ....numerics.fourier import harmonic_numbers, safe_inverse
from ..turn_model.tracked_model import TurnModel

_MOST_STEPS = 30
_SETTLED, _ASTRAY = 1e-4, 1e-2  # last steps in sigmas, of a torus and of none
# Below this share of its value at the centre, the tune falls too steeply for polynomials. That
# leaves out the last quarter of the bucket's area.
_SLOWEST = 0.75
_ACTIONS = np.geomspace(1, 30, 30)  # in emittances
_N_ANGLES = 33


def synchrotron_tori(
    model: TurnModel, actions: np.ndarray, n_angles: int
) -> tuple[np.ndarray, ...]:
    """The mode (actions, angles) and its advance a turn, which is NaN where no torus is found."""
    constants, numbers = model.constants, harmonic_numbers((n_angles,))[0]
    squares = 2 * constants.emittances[2] * actions
    harmonics = np.outer(np.sqrt(squares), numbers == 1).astype(complex)
    advances = np.full(len(actions), 2 * np.pi * constants.tunes[2])
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            mode = np.fft.ifft(harmonics, norm="forward")
            starts = np.vstack([np.zeros((4, mode.size)), mode.real.ravel(), -mode.imag.ravel()])
            ends = model.polynomials[0].at(model.maps[:, 4:6], starts).reshape(2, *mode.shape)
            images = np.fft.fft(ends[0] - 1j * ends[1], norm="forward")
            advances += np.angle(images[:, 1] / harmonics[:, 1] / np.exp(1j * advances))
            ahead = np.exp(1j * np.outer(advances, numbers))
            # Softened, since a high harmonic may advance by a whole turn more than the first.
            inverse_gaps = safe_inverse(ahead - ahead[:, 1:2], np.abs(advances[:, None]) / 5)
            steps = (images - ahead * harmonics) * inverse_gaps
            steps[:, 1] = (squares - np.abs(harmonics) ** 2 @ numbers) / (2 * harmonics[:, 1])
            harmonics += steps
            sizes = np.linalg.norm(steps, axis=1)
            if not (sizes > _SETTLED).any():
                break
    return np.fft.ifft(harmonics, norm="forward"), np.where(sizes < _ASTRAY, advances, np.nan)


def bucket_reach(model: TurnModel) -> float:
    """The largest synchrotron action to use, in emittances."""
    if not model.constants.emittances[2]:
        return np.inf
    advances = synchrotron_tori(model, _ACTIONS, _N_ANGLES)[1]
    speeds = advances / (2 * np.pi * model.constants.tunes[2])
    if (speeds > _SLOWEST).all():
        return np.inf
    first = int(np.argmin(speeds > _SLOWEST))
    actions, speeds = np.append(0, _ACTIONS), np.append(1, speeds)
    if np.isnan(speeds[first + 1]):
        return float(actions[first])
    return float(np.interp(_SLOWEST, speeds[[first + 1, first]], actions[[first + 1, first]]))
