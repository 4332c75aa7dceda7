"""This module reads the C structs of xtrack's element classes, and compiles trackers for them."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xobjects as xo
import xtrack as xt
from xtrack.beam_elements.slice_base import COMMON_SLICE_XO_FIELDS
from xtrack.beam_elements.slice_elements_thick import _ThickSliceElementBase
from xtrack.tracker import TrackerConfig
from xtrack.tracker_data import _expand_element_classes_with_slice_classes

ThickSlice, SLICE_FIELDS = _ThickSliceElementBase, COMMON_SLICE_XO_FIELDS
NEEDED_TO_RADIATE = [*ThickSlice._depends_on, ThickSlice._internal_record_class]


def structs_with_slices(classes: Iterable[type]) -> set[type]:
    """The xobjects structs of element classes and of their slices."""
    return _expand_element_classes_with_slice_classes(classes)


def in_tracker_order(structs: Iterable[type]) -> list[type]:
    """The element classes of `structs`, in the order of a compiled tracker's type numbers."""
    return sorted(map(class_of_struct, structs_with_slices(structs)), key=lambda cls: cls.__name__)


def class_of_struct(struct: Any) -> type:
    return getattr(struct, "_DressingClass", struct)


@functools.cache
def c_definition(cls: Any) -> tuple[object, ...]:
    """All that an element class contributes to a kernel: its fields and its sources."""
    struct = cls._XoStruct
    sources = [getattr(source, "source", source) for source in struct._extra_c_sources]
    texts = [item.read_text("utf-8") if isinstance(item, Path) else item for item in sources]
    fields = [(field.name, field.ftype.__name__) for field in struct._fields]
    return cls.__name__, fields, hashlib.sha256(repr(texts).encode()).hexdigest()


def compile_tracker(
    context: Any, settings: Mapping[str, Any], classes: list[type], module_name: str
) -> None:
    """Compile xtrack's tracker for `classes` into the folder of the `context`."""
    xt.Tracker._compile_kernel_from_classes(
        context=context,
        config=TrackerConfig(settings),
        tracker_element_classes=classes,
        extra_classes=[xt.ParticlesMonitor, xt.MultiElementMonitor],
        module_name=module_name,
    )


def classes_named(names: str) -> tuple[Any, ...]:
    """Those of the classes, with spaces between their names, that this xtrack still has."""
    return tuple(getattr(xt, name) for name in names.split() if hasattr(xt, name))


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


def register_classes(classes: Iterable[type]) -> None:
    """Let xtrack clone these element classes and load them from JSON, as it does its own."""
    getattr(xt.line, "_ALLOWED_ELEMENT_TYPES_IN_NEW", []).extend(classes)  # later ones may lack it
    xt.line.element_classes += tuple(classes)
