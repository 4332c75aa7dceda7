"""Whether to fit the maps, and where."""

from dataclasses import replace
from math import prod

import numpy as np

from ..errors import ParticleLostError, SpinError, TorusError
from ..numerics import effort, fourier, rotations
from ..torus.invariant import TorusFinder
from ..torus.normal_form import Ring
from ..torus.torus import Torus, error_scales
from .basis import Basis, Interpolation, Region
from .fitted import FittedMaps, OrbitFit
from .fitter import MapFitter
from .kernel import load_kernel

# Counts and not timings, so that the same call makes the same choice on every machine.
# They are typical values for one torus, by its number of excited modes.
_TRACKED_SAMPLES = (1, 50, 600, 4000)
_TRACKED_SAMPLES_IF_MILD = (1, 20, 140, 1500)
_PROBES = {False: (1, 70, 80, 170), True: (1, 100, 260, 280)}  # by whether it is nonlinear
_SMALL_JOB = 200_000  # samples times elements: a fraction of a second
_MILD = 0.03  # how far the maps of a mild torus are from the closed orbit's
_FIT_SHARE = 1 / 3  # of tol; the torus and the solver have errors too
_POOR_FIT = 1e-4  # too poor to tell where the torus lies
_ROOM = 1e-4  # of the amplitude, for the modes that are barely driven and for the first steps


def affordable_probes(
    ring: Ring, actions: np.ndarray, shapes: list[fourier.Shape] | None, nonlinear: bool
) -> float:
    """How many probes are cheaper than tracking the tori `actions` (n, 3). Zero: do not fit."""

    def samples_to_track(for_one_torus: tuple[int, ...]) -> float:
        typical = sum(for_one_torus[n_modes] for n_modes in np.count_nonzero(actions, axis=1))
        return (typical if shapes is None else sum(map(prod, shapes))) + nonlinear * typical / 2

    largest, samples = actions.max(axis=0), samples_to_track(_TRACKED_SAMPLES)
    probes = _PROBES[nonlinear][np.count_nonzero(largest)]
    if samples * ring.turn.n_elements < _SMALL_JOB or samples < probes:
        return 0
    if samples_to_track(_TRACKED_SAMPLES_IF_MILD) < probes and _is_mild(ring, largest):
        return 0
    try:
        load_kernel()
    except SpinError:  # no compiler, and tracking needs none
        return 0
    return samples


def _is_mild(ring: Ring, actions: np.ndarray) -> bool:
    modes = Torus.linear(actions, ring.tunes).at(fourier.off_grid_angles(3)) * [0, 1, 1]
    try:
        maps = ring.spin_map(modes)
    except ParticleLostError:
        return False
    return bool(rotations.distance(maps[:, :1], maps[:, 1:]).max() < _MILD)


def fit_maps(
    ring: Ring, actions: np.ndarray, nonlinear: bool, tol: float, most_probes: float = np.inf
) -> FittedMaps | None:
    """Maps for the tori `actions` (n, 3). It is an error if the outermost is lost or no torus."""
    smallest, largest = actions.min(axis=0), actions.max(axis=0)
    if not nonlinear:
        region = Region(np.sqrt(2 * smallest), np.sqrt(2 * largest), np.zeros((3, 3)))
        return MapFitter(ring, region, largest > 0, _FIT_SHARE * tol, most_probes).fit(None)
    scales = error_scales(largest, ring.noise)
    torus, drift = _rough_torus(ring, largest, scales)
    for _ in range(2):
        region = _region_within(torus, drift, smallest, scales, ring.optics.n_modes)
        maps = MapFitter(ring, region, largest > 0, _FIT_SHARE * tol, most_probes).fit(scales)
        if maps is None or maps.error > _POOR_FIT:
            break
        # If the estimate was poor and the torus lies outside, fit again around that.
        torus = TorusFinder(maps.orbit_map, ring.tunes, ring.noise, tol, drift).rough(largest)
        if region.holds(torus, slack=0.2):
            break
    return maps


def _rough_torus(ring: Ring, actions: np.ndarray, scales: np.ndarray) -> tuple[Torus, np.ndarray]:
    """About where the torus lies, and how its centre drifts with the actions."""
    orbit_map = effort.tracked(ring.orbit_map)
    finder = TorusFinder(orbit_map, ring.tunes, ring.noise, tol=_POOR_FIT)
    drift = np.zeros((3, 3), dtype=complex)
    torus: Torus
    for mode in np.flatnonzero(actions):
        if mode == 2:
            torus = finder.synchrotron_torus(actions[2])
        else:
            torus = finder.rough(actions * np.eye(3)[mode])
            drift[:, mode] = torus.harmonics[:, 0, 0, 0] / (2 * actions[mode])
    if np.count_nonzero(actions) == 1:
        return torus, drift
    # A crude polynomial costs fewer turns than iterating on a grid of two or three angles.
    amplitudes, is_mode = np.sqrt(2 * actions), np.arange(3) < ring.optics.n_modes
    region = Region(0.8 * amplitudes, np.maximum(1.2 * amplitudes, 0.03 * scales * is_mode), drift)
    basis = Basis(region, np.where(actions > 0, 1, 2), 3, np.where(actions > 0, [5, 5, 9], 1))
    interpolation = Interpolation(basis, np.random.default_rng(0))
    starts = interpolation.further_points(np.zeros((3, 0), dtype=complex))
    crude = OrbitFit.through(interpolation, starts, orbit_map(starts))
    return replace(finder, orbit_map=crude, drift=drift).rough(actions), drift


def _region_within(
    outermost: Torus, drift: np.ndarray, smallest: np.ndarray, scales: np.ndarray, n_modes: int
) -> Region:
    around, largest = Region.around(outermost, drift, margin=0.3), outermost.actions
    room = _ROOM * scales * (np.arange(3) < n_modes)
    shrink = np.sqrt(np.divide(smallest, largest, out=np.zeros(3), where=largest > 0))
    return Region(np.maximum(around.inner * shrink - room, 0), around.outer + room, drift)


def fit_inner_maps(
    ring: Ring, actions: np.ndarray, nonlinear: bool, tol: float, most_probes: float
) -> FittedMaps | None:
    """Maps for a scan. If its outer tori lie past the aperture, then for the inner ones."""
    tried = 0
    for share in (1, 1 / 2, 1 / 4, 1 / 8):
        above_least = actions - actions.min(axis=0)
        inside = actions[(above_least <= share * above_least.max(axis=0)).all(axis=1)]
        if not inside.any() or len(inside) == tried:
            continue
        tried = len(inside)
        try:
            maps = fit_maps(ring, inside, nonlinear, tol, most_probes)
        except (ParticleLostError, TorusError):
            continue
        if maps is None or maps.error < tol or most_probes == np.inf:
            return maps
    return None
