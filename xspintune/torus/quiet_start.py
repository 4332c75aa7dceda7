"""This module finds a quiet place in the ring, from which a turn is best described.

Between the sextupoles of a local chromatic correction the tori are far from ellipses, so particles
that start there on an ellipse are not the beam that was meant. And at a low beta the large angles
tilt n far more than in the arcs, so that n in the arcs is a small difference of large terms. Tunes
and rates do not depend on the place.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..errors import ParticleLostError, SpinError
from ..numerics import fourier
from ..tracking.turn import COORDINATES
from ..transport.edits import past_correction
from .normal_form import Ring, optics_at

# A few dozen tracked turns cost far less than the twiss that came before.
_N_PLACES, _N_PROBES, _N_TURNS = 64, 8, 8
_SHRINKINGS = (1, 1 / 4, 1 / 16, 1 / 64)  # of the probes' amplitudes, until none is lost
_QUIETER = 2  # the distortion varies by about this factor along ordinary arcs
_MOST_TILT = 10  # times the median; polynomials cope with 5 at the EIC, and not with 55 at FCC-ee
_MOST_MOVES = 3  # probes from a bad start misjudge the other places, so the search is repeated
# A mode without amplitude is driven by the others, and counts against this share of them.
_LEAST_SHARE = 0.3
_RECORDED = (*COORDINATES[:5], "delta")  # δ is close enough to pzeta, which xtrack may not store


def from_quiet_start(
    ring: Ring,
    amplitudes: np.ndarray,
    noticeable: float,
    tilts_at: Callable[[Ring, np.ndarray], np.ndarray] | None = None,
) -> Ring:
    """Return the ring as seen from a quiet place, which is `ring` itself if its start will do.

    The start will do if the beam's `amplitudes`, in √m, are off there by less than the share
    `noticeable` of themselves, or if no other place is much better. `tilts_at` gives the tilts of n
    at a ring's stops, and then the start must not stand out in those either.
    """
    for _ in range(_MOST_MOVES * bool(amplitudes.any())):
        places = _places(ring)
        distortions = _distortions(ring, places, amplitudes)
        if tilts_at:
            tilts = tilts_at(ring, (places - ring.turn.start) % ring.turn.n_elements)
            distortions[tilts > _MOST_TILT * np.median(tilts)] = np.inf
        if not distortions[0] > max(noticeable, _QUIETER * distortions.min()):
            break
        ring = ring.seen_from(str(ring.twiss.name[places[np.argmin(distortions)]]))
    return ring


def start_advice(ring: Ring, actions: np.ndarray, noticeable: float = 0.1) -> str:
    """Return sentences that name a better start for a beam with these `actions`, if any."""
    amplitudes = np.sqrt(2 * actions)
    amplitudes[:2] = np.maximum(amplitudes[:2], _LEAST_SHARE * amplitudes[:2].max())
    quiet = from_quiet_start(ring, amplitudes, noticeable)
    if quiet is ring:
        return ""
    return (
        "Where the turn starts, the beam is far from an ellipse, as between the sextupoles of a "
        f"local chromatic correction. Start at a quiet place, with at={quiet.at!r}."
    )


@contextmanager
def advising(advice: Callable[[], str]) -> Iterator[None]:
    """Add the `advice` to the message of an error that ends the block."""
    try:
        yield
    except SpinError as error:
        with suppress(SpinError):
            error.args = (f"{error} {advice()}".strip(),)
        raise


def _places(ring: Ring) -> np.ndarray:
    """Return the start, and then places all round the ring that a user could name as one."""
    turn, count = ring.turn, ring.turn.n_elements
    spread = (turn.start + np.unique(np.arange(_N_PLACES) * count // _N_PLACES)) % count
    is_unsettled = [past_correction(turn.line, index) != index for index in spread.tolist()]
    others = spread[~(np.isin(spread, [turn.start, *turn.loss_places]) | is_unsettled)]
    return np.append(turn.start, others)


def _distortions(ring: Ring, places: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Return for each place the rms share by which probes' linear amplitudes leave their own."""
    turn, excited = ring.turn, np.flatnonzero(amplitudes[: ring.optics.n_modes])
    stops = (places - turn.start) % turn.n_elements + turn.n_elements * np.arange(_N_TURNS)[:, None]
    modes = amplitudes[:, None] * np.exp(1j * fourier.off_grid_angles(_N_PROBES))
    optics = [optics_at(ring.twiss, turn.momenta, place, ring.method) for place in places]
    for shrinking in _SHRINKINGS:
        with suppress(ParticleLostError), np.errstate(all="ignore"):
            probes = turn.probes(ring.optics.coordinates(shrinking * modes))
            tracks = turn.recorded(probes, stops.ravel(), _RECORDED).reshape(*stops.shape, 6, -1)
            pairs = zip(optics, tracks.swapaxes(0, 1), strict=True)
            sizes = np.abs([each.modes(np.hstack(track))[excited] for each, track in pairs])
            sizes = sizes.reshape(len(places), len(excited), _N_TURNS, _N_PROBES)
            misses = sizes - np.median(sizes, axis=(0, 2), keepdims=True)
            # Sextupoles distort with the square of the amplitude.
            misses /= shrinking**2 * amplitudes[excited, None, None]
            if np.isfinite(misses).all():
                return np.sqrt((misses**2).sum(axis=1).mean(axis=(1, 2)))
    return np.zeros(len(places))
