"""The ideal spin rotator, of which snakes are made."""

from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from numpy.typing import ArrayLike

from ..errors import SpinError
from .base import SpinElement, headers


def unit_vector(vector: ArrayLike, name: str) -> np.ndarray:
    """`vector` scaled to length one. `name` is the argument that it came from."""
    try:
        values = np.asarray(vector, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (3,) or not np.isfinite(values).all() or not values.any():
        raise SpinError(
            f"{name}={vector!r} is not a direction. Give three finite numbers (x, y, s), "
            "not all zero, such as (0, 0, 1)."
        )
    return values / np.linalg.norm(values)


class SpinRotator(SpinElement, xt.BeamElement):
    """A thin element that turns every spin about one axis and leaves the orbit alone.

    Parameters
    ----------
    axis : three floats
        Direction (x, y, s) of the axis; by default along s. It is stored as ``axis_x``,
        ``axis_y`` and ``axis_s``, which line variables can drive.
    angle : float
        Right-handed angle in radians: π for a full snake, less for a partial one.
    angle_per_g_gamma : float
        Adds this times the particle's own G·γ to the angle. With the axis (0, -1, 0) it is the
        precession in an ideal bend of that many radians.
    """

    _xofields = {
        "axis_x": xo.Float64,
        "axis_y": xo.Float64,
        "axis_s": xo.Float64,
        "angle": xo.Float64,
        "angle_per_g_gamma": xo.Float64,
    }
    _extra_c_sources = headers("algebra", "particle", "rotator")

    def __init__(self, axis: ArrayLike | None = None, **kwargs: Any) -> None:
        if "_xobject" not in kwargs:
            components = ("axis_x", "axis_y", "axis_s")
            if axis is not None or not any(name in kwargs for name in components):
                direction = unit_vector((0, 0, 1) if axis is None else axis, "axis")
                kwargs.update(zip(components, direction, strict=True))
        super().__init__(**kwargs)

    @property
    def axis(self) -> np.ndarray:
        """The axis as a unit vector (x, y, s)."""
        return unit_vector((self.axis_x, self.axis_y, self.axis_s), "axis")

    @axis.setter
    def axis(self, value: ArrayLike) -> None:
        self.axis_x, self.axis_y, self.axis_s = unit_vector(value, "axis")
