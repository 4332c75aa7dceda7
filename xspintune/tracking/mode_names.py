"""This module decides which normal mode is called x, y and zeta, from the whole ring.

Twiss goes by the eigenvectors at the start of the line. Where the beam is squeezed flat, a little
coupling then makes it call the horizontal mode vertical, and the names depend on the start.
"""

from itertools import permutations

import numpy as np
import xtrack as xt

from .. import _xtrack

_TIE = 1e-6  # shares that differ by less are equal but for rounding, as in a fully coupled ring


def ring_average(twiss: xt.TwissTable, values: np.ndarray) -> np.ndarray:
    """Return the mean along the ring of `values`, whose first axis has twiss's rows."""
    lengths = np.abs(np.diff(twiss.s))
    weights = lengths if lengths.any() else None
    return np.average((values[:-1] + values[1:]) / 2, axis=0, weights=weights)


def mode_areas(w_matrix: np.ndarray) -> np.ndarray:
    """Return the areas (..., planes, modes) that the modes of `w_matrix` (..., 6, 6) enclose."""
    places, momenta = w_matrix[..., 0::2, :], w_matrix[..., 1::2, :]
    return places[..., 0::2] * momenta[..., 1::2] - momenta[..., 0::2] * places[..., 1::2]


def with_modes_named_by_ring(line: xt.Line, twiss: xt.TwissTable) -> xt.TwissTable:
    """Return the periodic `twiss` of `line`, with its modes in the order of `_mode_order`."""
    order = _mode_order(twiss)
    if order == (0, 1, 2):
        return twiss
    columns = [2 * mode + part for mode in order for part in (0, 1)]
    first = twiss.name[0]
    init = xt.TwissInit(twiss.particle_on_co, twiss.W_matrix[0][:, columns], element_name=first)
    renamed = line.twiss(method=twiss.method, init=init, start=first, end=twiss.name[-1])
    _xtrack.replace_columns(twiss, renamed)
    twiss["qx"], twiss["qy"], twiss["qs"] = twiss.mux[-1], twiss.muy[-1], abs(twiss.muzeta[-1])
    return twiss


def _mode_order(twiss: xt.TwissTable) -> tuple[int, ...]:
    """Give each plane the mode that has the largest share of its area there, along the ring.

    No map that keeps the planes apart changes those shares. In a tie, x has the lower tune.
    """
    areas = mode_areas(twiss.W_matrix)
    shares = ring_average(twiss, areas / areas.sum(axis=1, keepdims=True))
    orders = [order for order in permutations(range(3)) if twiss.method == "6d" or order[2] == 2]
    fits = [shares[range(3), order].sum() for order in orders]
    tunes = [twiss.qx % 1, twiss.qy % 1, 1]
    best = [order for order, fit in zip(orders, fits, strict=True) if not fit < max(fits) - _TIE]
    return min(best, key=lambda order: tunes[order[0]])
