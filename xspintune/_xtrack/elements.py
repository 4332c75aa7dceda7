"""This module reads and copies the data of single elements and particles."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt


def parent_name(element: Any) -> str | None:
    """The name of the element that a slice was cut from. None for anything but a slice."""
    return getattr(element, "parent_name", None) if hasattr(element, "_parent") else None


def contents(element: Any) -> bytes:
    """All fields of an element, without a slice's pointer to its parent."""
    data = element._xobject
    skipped = 8 if hasattr(element, "_parent") else 0
    size = data._get_size()
    return bytes(data._buffer.to_bytearray(data._offset + skipped, size - skipped))


def field_values(element: Any) -> dict[str, Any]:
    """All that the C code reads of an element, by value, without its pointer to a parent."""
    return _values(element._xobject)


def _values(data: Any) -> Any:
    if isinstance(data, xo.Struct):
        names = (f.name for f in data._fields if f.name not in ("_parent", "_internal_record_id"))
        return {name: _values(getattr(data, name)) for name in names}
    if hasattr(data, "_itemtype"):
        is_numeric = hasattr(data._itemtype, "_dtype")
        return data.to_nparray() if is_numeric else [_values(item) for item in data]
    return data.get() if isinstance(data, xo.UnionRef) else data


class FieldOfElements:
    """The same eight-byte field of many elements in one buffer, read and set as an array."""

    def __init__(self, elements: Sequence[Any], name: str, dtype: type) -> None:
        self._dtype, self._buffer = dtype, elements[0]._buffer if elements else new_buffer()
        offsets = np.array([each._xobject._get_offset(name) for each in elements], dtype=int)
        self._bytes = offsets[:, None] + np.arange(8)

    def get(self) -> np.ndarray:
        return self._buffer.buffer[self._bytes].view(self._dtype)[:, 0]

    def set(self, values: np.ndarray) -> None:
        memory = self._buffer.buffer  # it moves when the buffer grows
        memory[self._bytes] = np.array(values, dtype=self._dtype)[:, None].view(memory.dtype)


def has_thick_slices(element: Any) -> bool:
    """Whether xtrack has a class for the parts of this element. It need not be a right one."""
    return hasattr(element, "_parent") or bool(getattr(element, "_thick_slice_class", None))


def new_buffer() -> Any:
    """Memory on the CPU for the elements of one line."""
    return xo.context_default.new_buffer()


def buffer_of(element_or_line: Any) -> Any:
    return element_or_line._buffer


def copy_without_radiation(element: Any, buffer: Any) -> Any:
    copied = element.copy(_buffer=buffer)
    if getattr(copied, "radiation_flag", 0):
        copied.radiation_flag = 0
    return copied


def rewinder(particles: xt.Particles) -> Callable[[], None]:
    """A function that puts `particles`, which own their buffer, back as they are now."""
    buffer = particles._buffer
    saved = buffer.to_bytearray(0, buffer.capacity)
    return lambda: buffer.update_from_buffer(0, saved)


def magnet_of(element: Any) -> Any:
    """The element that a slice was cut from. Any other element is returned as it is."""
    return getattr(element, "_parent", None) or element
