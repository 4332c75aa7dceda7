"""Whether to fit the maps, and where."""

from dataclasses import replace
from math import prod

import numpy as np

from .. import fourier
from ..errors import ParticleLostError, SpinError
from ..torus.invariant import TorusFinder
from ..torus.ring import Ring
from ..torus.torus import error_scales
from .basis import Region
from .fitted import FittedMaps
from .fitter import MapFitter
from .kernel import load_kernel

# Counts and not timings, so that the same call makes the same choice on every machine.
_TRACKED_SAMPLES = (1, 50, 600, 4000)  # typical for a torus, by its number of excited modes
_SMALL_JOB = 200_000  # samples times elements: a fraction of a second
_FEWEST_PROBES = 60


def affordable_probes(
    ring: Ring, actions: np.ndarray, shapes: list[fourier.Shape] | None, nonlinear: bool
) -> float:
    """How many probes are cheaper than tracking the tori `actions` (n, 3). Zero: do not fit."""
    typical = sum(_TRACKED_SAMPLES[n_modes] for n_modes in np.count_nonzero(actions, axis=1))
    samples: float = typical if shapes is None else sum(map(prod, shapes))
    samples += nonlinear * typical / 2
    if samples * ring.turn.n_elements < _SMALL_JOB or samples < 2 * _FEWEST_PROBES:
        return 0
    try:
        load_kernel()
    except SpinError:  # no compiler, and tracking needs none
        return 0
    return samples / 1.5


def fit_maps(
    ring: Ring, actions: np.ndarray, nonlinear: bool, tol: float, most_probes: float = np.inf
) -> FittedMaps | None:
    """Maps for the tori `actions` (n, 3). Raises `ParticleLostError` if the outermost is lost."""
    smallest, largest = actions.min(axis=0), actions.max(axis=0)
    if not nonlinear:
        region = Region(np.sqrt(2 * smallest), np.sqrt(2 * largest), np.zeros((3, 3)))
        return MapFitter(ring, region, largest > 0, tol / 3, most_probes).fit(None)
    scales = error_scales(largest, ring.noise)
    region = _nonlinear_region(ring, smallest, largest, scales)
    return MapFitter(ring, region, largest > 0, tol / 3, most_probes).fit(scales)


def _nonlinear_region(
    ring: Ring, smallest: np.ndarray, largest: np.ndarray, scales: np.ndarray
) -> Region:
    finder = TorusFinder(ring.orbit_map, ring.tunes, ring.noise, tol=1e-4)
    drift = np.zeros((3, 3), dtype=complex)
    for mode in np.flatnonzero(largest[:2]):
        torus = finder.rough(largest * np.eye(3)[mode])
        drift[:, mode] = torus.harmonics[:, 0, 0, 0] / (2 * largest[mode])
    if largest[2] or largest[:2].all():
        torus = replace(finder, drift=drift).rough(largest)
    around = Region.around(torus, drift, margin=0.3)
    # Leave room for the modes that are barely driven, and for the iteration's first steps.
    room = 1e-4 * scales * (np.arange(3) < ring.optics.n_modes)
    shrink = np.sqrt(np.divide(smallest, largest, out=np.zeros(3), where=largest > 0))
    return Region(np.maximum(around.inner * shrink - room, 0), around.outer + room, drift)


def fit_inner_maps(
    ring: Ring, actions: np.ndarray, nonlinear: bool, tol: float, most_probes: float
) -> FittedMaps | None:
    """Maps for a scan. If its outer tori lie past the aperture, then for the inner ones."""
    largest = actions.max(axis=0)
    for share in (1, 1 / 2, 1 / 4, 1 / 8):
        inside = actions[(actions <= share * largest).all(axis=1)]
        if not inside.any():
            break
        try:
            maps = fit_maps(ring, inside, nonlinear, tol, most_probes)
        except ParticleLostError:
            continue
        if maps is None or maps.error < tol or most_probes == np.inf:
            return maps
    return None
