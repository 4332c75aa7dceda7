"""The element that gives the element before it the right spin rotation."""

from typing import Any

import xobjects as xo
import xtrack as xt

from .. import _xtrack
from . import neighbours, parents
from .base import FORMAT_VERSION, SpinElement, headers

DEFAULT_ACCURACY = 1e-6
ACCURACIES = (1e-12, 0.1)  # the finest and the coarsest that may be asked for

_TRACK = """
GPUFUN
void SpinCorrection_track_local_particle(SpinCorrectionData el, LocalParticle* part0) {
#ifndef XTRACK_MULTIPOLE_NO_SYNRAD
    int any_spin = 0;
    START_PER_PARTICLE_BLOCK(part0, part);
        any_spin |= xst_has_spin(part);
    END_PER_PARTICLE_BLOCK;
    if (any_spin) xst_correct_all(el, part0);
#endif
}
"""


class SpinCorrection(SpinElement, _xtrack.LinkedToParent, xt.BeamElement):
    """Stands right after its parent, and replaces the parent's spin rotation by the true one.

    ``complete_spin_transport`` places these; they are not meant to be built by hand. The parent is
    read at tracking time, so its knobs and misalignments are followed. The orbit is left alone.

    Parameters
    ----------
    parent_name : str
        The element that it was made for. In a tracker it follows whichever element stands before
        it, so it stays right when xtrack clones or replaces that one.
    accuracy : float
        As in ``complete_spin_transport``.
    is_exit_edge : bool
        The parent is a dipole edge that closes a magnet, although it is marked as an entry.
    field_before, field_after : bool
        The parent is a solenoid whose field goes on in its neighbour, so it has no end there.
    format_1_edges : bool
        A linear edge twists the spin partly about a level axis, and a fringe has no length. That is
        slightly off. Only lines saved in format 1 have it, so that their fields still hold.
    """

    _xofields = {
        "_parent": _xtrack.reference_to_any("SpinCorrectionParent", parents.PARENTS),
        "accuracy": xo.Float64,
        "is_exit_edge": xo.Int64,
        "field_before": xo.Int64,
        "field_after": xo.Int64,
        "format_1_edges": xo.Int64,
    }
    implied_by_format_1 = {"format_1_edges": True}
    parent_place = staticmethod(neighbours.parent_place)
    _extra_c_sources = [
        *headers("algebra", "particle"),
        "#ifndef XTRACK_MULTIPOLE_NO_SYNRAD",
        *headers("thin_precession", "thick_precession", "probe", "parent_fields", "parent_model"),
        parents.c_source(),
        *headers("replay", "correction"),
        "#endif",
        _TRACK,
    ]

    def __init__(self, parent_name: str = "", **kwargs: Any) -> None:
        if "_xobject" not in kwargs:
            kwargs.setdefault("accuracy", DEFAULT_ACCURACY)
        super().__init__(**kwargs)
        self.parent_name = parent_name

    def to_dict(self, **kwargs: Any) -> dict[str, Any]:
        return SpinElement.to_dict(self, **{**kwargs, "copy_to_cpu": False})

    def __getstate__(self) -> Any:
        return *_xtrack.LinkedToParent.__getstate__(self), FORMAT_VERSION

    def __setstate__(self, state: Any) -> None:
        _xtrack.LinkedToParent.__setstate__(self, state[:2])
        if len(state) == 2:  # pickled in format 1, whose data end before the last field
            names = ("accuracy", "is_exit_edge", "field_before", "field_after")
            fields = {name: getattr(self, name) for name in names} | self.implied_by_format_1
            whole = SpinCorrection(self.parent_name, **fields, _buffer=_xtrack.buffer_of(self))
            self.__dict__ = whole.__dict__

    def track_frame(self, frame: Any, backtrack: bool = False) -> None:
        """For xtrack's survey: the reference frame stays as it is."""
