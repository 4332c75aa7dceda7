"""Comparing a ring's optics with what the header of its table says."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xtrack as xt
from xtrack.twiss.closed_orbit import ClosedOrbitSearchError

from ... import _xtrack
from ...lines.species import species_named
from ...numerics.resonance_names import wrapped
from ..lattice_model import Element, Gap, Lattice
from ..line_builder import build_line
from .tfs import Tfs

# MAD-X's maps end at the second order, so off the axis its tunes are not quite ours.
_SAME_TUNE, _SAME_TUNE_OFF_AXIS, _OTHER_RING = 2e-5, 5e-4, 1e-2
_PER_MOMENTUM_OFFSET = 2  # after `twiss, deltap`, the RF is retuned and moves the orbit as well
_SAME_CHROMATICITY = 5e-3  # and a thousandth of its size
_SAME_ORBIT, _SAME_ORBIT_AT_CENTRES = 0.03, 0.5  # of its largest excursion
_NO_ORBIT, _NO_COUPLING = 1e-7, 1e-6  # in m, and in W
_USUAL_PT = 5e-5  # what RF may make of the path of a distorted orbit, where no column says
_ANY_GAMMA = 1e3  # where the table has none: only the chromaticity depends on it


class Comparison(NamedTuple):
    """`differences` are phrases. With `is_other_ring`, the tunes are far off or there are none."""

    differences: list[str]
    is_other_ring: bool = False
    is_same: bool = False  # also in what need not agree


def has_tunes(table: Tfs) -> bool:
    """A twiss from given initial values has phase advances there, and no momentum compaction."""
    header = table.header
    is_open = not (header.number("alfa", 1) or header.number("gammatr", 1) or header.number("dq1"))
    return bool(header.number("q1") and header.number("q2")) and not is_open


def compared(lattice: Lattice, table: Tfs, is_centred: bool) -> Comparison:
    header = table.header
    stated, offset = _pair(table, "q1", "q2"), abs(header.number("deltap"))
    if (twiss := _twiss(lattice, table)) is None:
        return Comparison([f"it has no stable optics, and the header has {_tunes(stated)}"], True)
    tunes, orbit = np.array([twiss.qx, twiss.qy]), np.abs([twiss.x, twiss.y]).max(axis=1)
    is_coupled = np.abs(twiss.W_matrix[:, :2, 2:4]).max() > _NO_COUPLING
    is_on_axis = max(*orbit, *_pair(table, "xcomax", "ycomax")) < _NO_ORBIT and not offset
    # A wrong ring is off in the fraction too. The whole turns are lost where twiss's steps are
    # long, and coupling may swap the modes.
    orders = (tunes, tunes[::-1]) if is_coupled else (tunes,)
    miss = min(np.abs(wrapped(own - stated)).max() for own in orders)
    allowed = _SAME_TUNE if is_on_axis else _SAME_TUNE_OFF_AXIS + _PER_MOMENTUM_OFFSET * offset
    differences = []
    if miss > allowed + table.rounding(stated.max()):
        differences.append(f"it has {_tunes(tunes)}, and the header has {_tunes(stated)}")
    if not offset:
        differences += _orbit_differences(orbit, table, is_centred)
    if not is_coupled and (coupling := abs(header.number("dqmin"))) > _SAME_TUNE:
        differences.append(f"it has no coupling, and the header has DQMIN = {coupling:.2g}")
    # MAD-X's chromaticities leave out coupling, and how thin and soft edges depend on the energy.
    chromatic = list(_chromatic_differences(twiss, table))
    if is_on_axis and not is_coupled and not any(map(_has_other_edges, lattice.items)):
        differences += chromatic
    return Comparison(differences, miss > _OTHER_RING, not (differences or chromatic))


def _orbit_differences(orbit: np.ndarray, table: Tfs, is_centred: bool) -> Iterator[str]:
    if not {"xcomax", "ycomax"} <= table.header.cells.keys():
        return
    stated = np.abs(_pair(table, "xcomax", "ycomax"))
    both = np.maximum(orbit, stated)
    allowed = _SAME_ORBIT * (both + both.max() / 10)
    if is_centred:  # in the middle of a tilted magnet, MAD-X gives the orbit in its frame
        allowed = _SAME_ORBIT_AT_CENTRES * both.max()
    # With RF or radiation, MAD-X's orbit is off the reference energy.
    energies = (row.number("pt", _USUAL_PT * bool(row.number("volt"))) for row in table.rows)
    allowed += 2 * np.abs(_pair(table, "dxmax", "dymax")) * max(map(abs, energies))
    if (np.abs(orbit - stated) > allowed + _NO_ORBIT + table.rounding(0)).any():
        ours, theirs = (
            "x = {:.3g} m and y = {:.3g} m".format(*each.round(9)) for each in (orbit, stated)
        )
        yield f"its closed orbit reaches {ours}, and the header's {theirs}"


def _chromatic_differences(twiss: xt.TwissTable, table: Tfs) -> Iterator[str]:
    stated = _pair(table, "dq1", "dq2") * twiss.beta0  # MAD-X differentiates by the energy
    if stated.all() and "gamma" in table.header.cells:
        own = np.array([twiss.dqx, twiss.dqy])
        if not np.allclose(own, stated, rtol=1e-3, atol=_SAME_CHROMATICITY):
            ours, theirs = ("{:.4f} and {:.4f}".format(*each) for each in (own, stated))
            yield f"its chromaticities are {ours}, and the header's {theirs}"


def _pair(table: Tfs, *names: str) -> np.ndarray:
    return np.array([table.header.number(name) for name in names])


def _tunes(tunes: np.ndarray) -> str:
    return "the tunes {:.6f} and {:.6f}".format(*tunes)


def _has_other_edges(item: Element | Gap) -> bool:
    return isinstance(item, Element) and (item.kind == "dipedge" or "hgap" in item.attributes)


def _twiss(lattice: Lattice, table: Tfs) -> xt.TwissTable | None:
    """Strengths are normalized, so any species will do."""
    line, gamma = build_line(lattice)[0], table.header.number("gamma")
    line.particle_ref = species_named("proton").particle(gamma0=gamma if gamma > 1 else _ANY_GAMMA)
    line.configure_spin("auto")  # so that it has the tracker that all our lines have
    try:
        with _xtrack.spin_tracking(line, kill_rf=True), np.errstate(all="ignore"):
            line.tracker.track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
            twiss = line.twiss(method="4d", delta0=table.header.number("deltap"))
    except (ClosedOrbitSearchError, ValueError, AssertionError):
        return None
    return twiss if np.isfinite([twiss.qx, twiss.qy]).all() else None
