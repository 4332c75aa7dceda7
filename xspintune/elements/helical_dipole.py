"""The helical dipole, of which real snakes are made."""

from typing import Any

import xobjects as xo
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError
from ..lines.species import finite_number
from .base import SpinElement, headers

_TRACK_SLICE = f"""
GPUFUN
void ThickSliceHelicalDipole_track_local_particle(
        ThickSliceHelicalDipoleData el, LocalParticle* part0) {{
    HelicalDipoleData const whole = ThickSliceHelicalDipoleData_getp__parent(el);
    int64_t const own = ThickSliceHelicalDipoleData_get_radiation_flag(el);
    xst_track_helix(
        whole, part0, ThickSliceHelicalDipoleData_get_start(el),
        ThickSliceHelicalDipoleData_get_weight(el),
        own == {_xtrack.RADIATION_FROM_PARENT} ? HelicalDipoleData_get_radiation_flag(whole) : own);
}}
"""


def positive_length(value: object, name: str) -> float:
    """`value` as a float. `name` is the argument that it came from."""
    if (length := finite_number(value, name)) <= 0:
        raise SpinError(f"{name}={value!r} is not a length. Give one above zero, in metres.")
    return length


class HelicalDipole(SpinElement, xt.BeamElement):
    """A straight magnet whose dipole field turns about its axis. It moves the orbit and the spin.

    The field obeys Maxwell's equations, and so do its hard ends. It is fixed in tesla, so the
    orbit's excursion and the focusing shrink as the energy rises. The map is symplectic.

    Parameters
    ----------
    length : float
        In metres.
    field : float
        On the axis, in tesla.
    pitch : float
        The length of one full twist, in metres. By default it is the `length` given here.
    handedness : int
        1 if the field turns from x towards y along s, as a right-handed screw does, or else -1.
    entry_angle : float
        The direction of the field at the entry, as a right-handed angle about s from +y.
    """

    isthick = True
    _xofields = {
        "length": xo.Float64,
        "field": xo.Float64,
        "pitch": xo.Float64,
        "handedness": xo.Field(xo.Int64, default=1),
        "entry_angle": xo.Float64,
        "radiation_flag": xo.Int64,
    }
    _depends_on = _xtrack.NEEDED_TO_RADIATE
    _extra_c_sources = headers(
        "algebra", "particle", "thin_precession", "helix_motion", "helical_dipole"
    )

    def __init__(self, **kwargs: Any) -> None:
        if "_xobject" not in kwargs:
            kwargs["length"] = positive_length(kwargs.get("length"), "length")
            kwargs["pitch"] = positive_length(kwargs.get("pitch", kwargs["length"]), "pitch")
            for name in ("field", "entry_angle"):
                kwargs[name] = finite_number(kwargs.get(name, 0.0), name)
            if (handedness := kwargs.get("handedness", 1)) not in (1, -1):
                raise SpinError(
                    f"handedness={handedness!r} is neither 1 nor -1. Give 1 for a right-handed "
                    "helix, and -1 for a left-handed one."
                )
        super().__init__(**kwargs)

    @property
    def _thick_slice_class(self) -> type:
        return ThickSliceHelicalDipole


class ThickSliceHelicalDipole(SpinElement, _xtrack.ThickSlice, xt.BeamElement):
    """What xtrack's slicing makes of a helix. It reads its parent at tracking time.

    `start` is the share of the parent's length that lies before it.
    """

    _inherit_strengths = False
    _xofields = {"_parent": xo.Ref(HelicalDipole), **_xtrack.SLICE_FIELDS, "start": xo.Float64}
    _extra_c_sources = [_TRACK_SLICE]

    def __init__(self, parent_name: str = "", **kwargs: Any) -> None:
        if kwargs.get("_parent") is not None:
            kwargs["start"] = kwargs["slice_offset"] / kwargs["_parent"].length
        super().__init__(**kwargs)
        self.parent_name = parent_name


HELICES = (HelicalDipole, ThickSliceHelicalDipole)
