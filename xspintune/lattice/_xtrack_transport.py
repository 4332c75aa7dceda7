"""The uses of xtrack's and xobjects' private attributes that spin transport needs."""

from collections.abc import Callable, Iterable
from typing import Any

import xobjects as xo
import xtrack as xt
from xtrack.beam_elements.slice_base import ID_RADIATION_FROM_PARENT

RADIATION_FROM_PARENT = ID_RADIATION_FROM_PARENT

# --- Element classes ---


def slice_classes(cls: type) -> dict[str, type]:
    """The classes of the slices of `cls` that carry a field, by the kind of slice."""
    found = {}
    for kind in ("thick", "thin", "entry", "exit"):
        value = getattr(cls, f"_{kind}_slice_class", None)
        value = value.fget(None) if isinstance(value, property) and value.fget else value
        if isinstance(value, type):
            found[f"{kind.upper()}_SLICE"] = value
    return found


def c_fields(cls: Any) -> tuple[dict[str, int], set[str]]:
    """The numbers of a class with their places in 8-byte words, and the names of its arrays."""
    fields = cls._XoStruct._fields
    arrays = {field.name for field in fields if hasattr(field.ftype, "_itemtype")}
    return {field.name: field.offset // 8 for field in fields if field.name not in arrays}, arrays


def fixed_size(cls: Any) -> int | None:
    """The size of an element in bytes. Where it varies, it is the element's first word."""
    return cls._XoStruct._size


def is_always_thick(cls: Any) -> bool:
    """False for thin classes, and for those where each element has an ``isthick`` field."""
    return "isthick" not in cls._xofields and bool(cls._isthick)


def reference_to_any(name: str, classes: Iterable[Any]) -> type:
    """The type of a field that points to an element of one of `classes`."""
    return type(name, (xo.UnionRef,), {"_reftypes": [cls._XoStruct for cls in classes]})


class LinkedToParent:
    """Mixin for an element with a field ``_parent``, which each new tracker points to the element
    called ``parent_name``, as it does for slices.

    Python sees only the parent's bare data there, so tables take no length or strength from it.
    """

    allow_rot_and_shift = False
    rot_and_shift_from_parent = False
    _rename = {"_parent": "_link"}
    _skip_in_to_dict = ["_parent"]
    _force_moveable = True
    _xobject: Any
    parent_name: str

    @property
    def _parent(self) -> Any:
        return self._xobject._parent

    @_parent.setter
    def _parent(self, element: Any) -> None:
        self._xobject._parent = element._xobject

    def _unlinked(self, **where: Any) -> Any:
        # A plain copy would drag a copy of the parent along.
        data = self._xobject
        names = (field.name for field in data._fields if field.name != "_parent")
        return type(data)(**{name: getattr(data, name) for name in names}, **where)

    def move(self, **where: Any) -> None:
        self._xobject = self._unlinked(**where)

    def copy(self, **where: Any) -> Any:
        if where.get("_buffer") is None and where.get("_context") is None:
            where["_context"] = self._xobject._buffer.context
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _xobject=self._unlinked(**where))
        return twin

    def __getstate__(self) -> Any:
        return xt.BeamElement.__getstate__(self), self.parent_name

    def __setstate__(self, state: Any) -> None:
        data, self.parent_name = state
        xt.BeamElement.__setstate__(self, data)


# --- Elements ---


def parent_name(element: Any) -> str | None:
    """The name of the element that a slice was cut from. None for anything but a slice."""
    return getattr(element, "parent_name", None) if hasattr(element, "_parent") else None


def contents(element: Any) -> bytes:
    """All fields of an element, without a slice's pointer to its parent."""
    data = element._xobject
    skipped = 8 if hasattr(element, "_parent") else 0
    size = data._get_size()
    return bytes(data._buffer.to_bytearray(data._offset + skipped, size - skipped))


def new_buffer() -> Any:
    """Memory on the CPU for the elements of one line."""
    return xo.context_default.new_buffer()


def buffer_of(element: Any) -> Any:
    return element._buffer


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


# --- Lines ---


def placed_copy(line: xt.Line) -> xt.Line:
    """`line` itself or, while it is still being composed, a copy with its elements in place."""
    if line.mode != "compose":
        return line
    copied = line.copy(shallow=True)
    copied.end_compose()
    return copied


def holds(line: xt.Line, name: str) -> bool:
    """Whether the line's environment uses `name` for anything."""
    env = line.env
    variables = env.vars if line._xdeps_manager else ()
    return any(name in names for names in (env._element_dict, env.lines, variables, env.particles))


def with_knobs_on_extra_gradients(line: xt.Line) -> set[int]:
    """The ids of the elements in which an expression drives ``k1s``, ``knl[1]`` or ``ksl[1]``."""
    found = set()
    manager = line._xdeps_manager  # None after ``optimize_for_tracking``
    for target in manager.tasks if manager else ():
        key = getattr(target, "_key", None)
        owner: Any = getattr(target, "_owner", None)
        if isinstance(key, int) and key == 1 and getattr(owner, "_key", None) in ("knl", "ksl"):
            found.add(id(owner._owner._value))
        elif isinstance(key, str) and key == "k1s":
            found.add(id(owner._value))
    return found
