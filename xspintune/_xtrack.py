"""Every use of xtrack's and xobjects' private attributes. Look here first after an upgrade."""

import functools
import hashlib
import io
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from xtrack.beam_elements.slice_base import COMMON_SLICE_XO_FIELDS, ID_RADIATION_FROM_PARENT
from xtrack.beam_elements.slice_elements_thick import _ThickSliceElementBase
from xtrack.line import _is_collective
from xtrack.tracker import TrackerConfig
from xtrack.tracker_data import _expand_element_classes_with_slice_classes

from .numerics.threads import shared_by_threads

RADIATION_FROM_PARENT = ID_RADIATION_FROM_PARENT  # a slice's radiation_flag
ThickSlice, SLICE_FIELDS = _ThickSliceElementBase, COMMON_SLICE_XO_FIELDS
NEEDED_TO_RADIATE = [*ThickSlice._depends_on, ThickSlice._internal_record_class]
IDLE_TURN = -10  # monitors in the line record nothing before turn zero
_OPENMP_FUNCTIONS = ("omp_set_num_threads", "omp_get_max_threads")

# --- Kernels ---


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
    """Compile xtrack's tracker for `classes` into the working directory."""
    xt.Tracker._compile_kernel_from_classes(
        context=context,
        config=TrackerConfig(settings),
        tracker_element_classes=classes,
        extra_classes=[xt.ParticlesMonitor, xt.MultiElementMonitor],
        module_name=module_name,
    )


# --- Element classes ---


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
    _followed: tuple[Any, Any] = None, None
    _xobject: Any
    parent_name: str

    @property
    def _parent(self) -> Any:
        # xtrack's tables ask for it hundreds of times, and following the pointer is slow.
        if self._followed[0] is not self._xobject:
            self._followed = self._xobject, self._xobject._parent
        return self._followed[1]

    @_parent.setter
    def _parent(self, element: Any) -> None:
        self._xobject._parent, self._followed = element._xobject, (None, None)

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
        vars(twin).update(vars(self), _followed=(None, None), _xobject=self._unlinked(**where))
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


# --- Expressions ---


def variables_in(expression: Any) -> set[str]:
    """The names of the line variables that an xdeps expression reads."""
    references = expression._get_dependencies()
    return {ref._key for ref in references if getattr(ref._owner, "_key", None) == "vars"}


def value_of(expression: Any) -> Any:
    """The present value of an xdeps expression. Anything else is returned as it is."""
    return expression._get_value() if hasattr(expression, "_get_value") else expression


def expression_of(line: xt.Line, name: str, field: str) -> Any:
    """The expression that drives a field of the element `name`, or None."""
    return getattr(line.element_refs[name], field)._expr if line._xdeps_manager else None


def variable_values(line: xt.Line) -> dict[str, Any]:
    """The line's variables by name. There are none after ``optimize_for_tracking``."""
    values = line.env._xdeps_vref._owner if line._xdeps_manager else {}
    return {name: value for name, value in values.items() if name != "__vary_default"}


def expressions_and_functions(line: xt.Line) -> tuple[dict[str, str], dict[str, Any]]:
    """The text of each expression by its target, and the user's functions that they may call."""
    if not line._xdeps_manager:
        return {}, {}
    return dict(line._xdeps_manager.dump()), dict(line.env._xdeps_fref._owner._funcs)


# --- Lines ---


def element_dict(line: xt.Line) -> dict[str, Any]:
    """The elements of the line's environment by name, without xtrack's views around them."""
    return line._element_dict


def resolved(line: xt.Line, name: str) -> Any:
    """The element called `name`, or the one that it replicates."""
    element = line._element_dict[name]
    return element.resolve(line) if isinstance(element, xt.Replica) else element


def whole_of(line: xt.Line, element: Any) -> Any:
    """The parent of a slice or a correction, also before a tracker has linked it, or `element`."""
    parent = parent_name(element)
    return element if parent is None else resolved(line, parent)


def reference_particle(line: xt.Line) -> xt.Particles | None:
    """The line's reference particle itself, also where the line holds it by name."""
    return None if line.particle_ref is None else line.particle_ref._resolved


def ensure_tracker(line: xt.Line) -> None:
    if not line._has_valid_tracker():
        line.build_tracker(compile=False)


def tracked_length(line: xt.Line) -> float | None:
    """The length that the line had when its tracker was made. None without a tracker."""
    return line.tracker._tracker_data_base.line_length if line._has_valid_tracker() else None


def with_settings_of(line: xt.Line, elements: dict[str, Any], names: list[str]) -> xt.Line:
    """A new line, with a tracker, that shares the memory and the settings of `line`."""
    new = xt.Line(elements=elements, element_names=names)
    new.config, new._extra_config = line.config, line._extra_config
    new.build_tracker(_buffer=line._buffer, compile=False)
    return new


def tracking_settings(line: xt.Line) -> dict[str, Any]:
    """The settings that bear on tracking and twiss, but for the switch of spin. Needs a tracker."""
    config = {key: value for key, value in line.config.items() if value is not False}
    config.pop("XTRACK_MULTIPOLE_NO_SYNRAD", None)
    unrelated = ("_", "steering_", "corrector_", "end_compose")
    extra = {key: v for key, v in line._extra_config.items() if not key.startswith(unrelated)}
    return {"config": config, "flags": line.tracker.track_flags.flags, **extra}


def spin_is_on(line: xt.Line) -> bool:
    return not line.config.get("XTRACK_MULTIPOLE_NO_SYNRAD", False)


def radiation_is_on(line: xt.Line) -> bool:
    return bool(line._radiation_model or line._beamstrahlung_model or line._bhabha_model)


def any_element_radiates(line: xt.Line) -> bool:
    """Flags set on single elements, which take effect as soon as spin is switched on."""
    elements = (resolved(line, name) for name in set(line.element_names))
    return any(
        getattr(element, "radiation_flag", 0) not in (0, RADIATION_FROM_PARENT)
        for element in elements
    )


def collective_names(line: xt.Line) -> list[str]:
    return [name for name in line.element_names if _is_collective(line._element_dict[name], line)]


def unique_names(line: xt.Line) -> tuple[str, ...]:
    """The names in twiss's table, with ``::n`` on repeated elements. Needs a tracker."""
    return line._element_names_unique


def entry_position(line: xt.Line, index: int) -> float:
    return line.tracker._tracker_data_base.element_s_locations[index]


def context_of(line: xt.Line) -> Any:
    return line._context


quiet = shared_by_threads(lambda: xo.settings.override(print_mode="suppress"))


@contextmanager
def spin_tracking(line: xt.Line, kill_rf: bool = False) -> Iterator[None]:
    """Inside, the line has a tracker and turns spins. Its settings and records come back after."""
    config = dict(line.config.data)
    ensure_tracker(line)
    tracker = line.tracker
    flags = dict(tracker.track_flags.flags)
    names = ("record_last_track", "record_multi_element_last_track", "time_last_track")
    records = {name: getattr(tracker, name, None) for name in names}
    try:
        line.config.XTRACK_MULTIPOLE_NO_SYNRAD = False
        if kill_rf:
            tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True
        with quiet():  # twiss and the compiler report on their attempts
            yield
    finally:
        line.config.data.clear()
        line.config.data.update(config)
        tracker.track_flags.flags.update(flags)
        vars(tracker).update(records)


def stepper(line: xt.Line, particles: xt.Particles) -> Callable[[int, int], None]:
    """A function that tracks `count` elements from `first`, up to the end of the line at most.

    It calls the kernel directly, since ``line.track`` takes longer than a few elements do.
    """
    tracker = line.tracker
    line.track(particles, ele_start=0, num_elements=0)  # sets the particles' clock
    kernel, data = tracker.get_track_kernel_and_data_for_present_config()
    values = {
        "buffer": data._buffer.buffer,
        "tracker_data": data._element_ref_data,
        "particles": particles._xobject,
        "num_turns": 1,
        "ele_start": 0,
        "num_ele_track": 0,
        "flag_end_turn_actions": 0,
        "flag_reset_s_at_end_turn": tracker.reset_s_at_end_turn,
        "flag_monitor": 0,
        "num_ele_line": len(data.element_names),
        "line_length": data.line_length,
        "buffer_tbt_monitor": particles._buffer.buffer,
        "offset_tbt_monitor": 0,
        "buffer_multi_element_monitor": particles._buffer.buffer,
        "offset_multi_element_monitor": -1,
        "io_buffer": tracker.io_buffer.buffer,
        "track_flags": tracker.track_flags.get_flags_register(),
    }
    if values.keys() != {arg.name for arg in kernel.description.args}:  # a later xtrack
        return lambda first, count: line.track(particles, ele_start=first, num_elements=count)
    arguments = {a.name: kernel.to_function_arg(a, values[a.name]) for a in kernel.description.args}

    def step(first: int, count: int) -> None:
        ends_turn = first + count == values["num_ele_line"] and not tracker.skip_end_turn_actions
        arguments.update(ele_start=first, num_ele_track=count, flag_end_turn_actions=ends_turn)
        kernel.function(*arguments.values())

    return step


def add_radiation_integrals(twiss: xt.TwissTable, line: xt.Line, added: list[int]) -> None:
    """For the twiss of `line` with thin elements that do not bend at the places `added`.

    Twiss's own option gathers all strengths of all elements, which takes ten times as long.
    """
    own = np.delete(np.arange(len(twiss) - 1), added)
    kinds = np.full(len(twiss), "", dtype=object)
    kinds[own] = [type(resolved(line, name)).__name__ for name in line.element_names]
    twiss["element_type"] = kinds.astype(str)
    for name in ("length", "angle", "rot_s_rad", "k1l"):
        twiss[name] = np.bincount(own, line.attr[name], len(twiss))
    twiss._get_radiation_integrals(add_to_tw=True)


@contextmanager
def reference_replaced(line: xt.Line, particle: xt.Particles) -> Iterator[None]:
    """Afterwards the line has its own reference again, be that a particle or the name of one."""
    own = line._particle_ref
    try:
        line.particle_ref = particle
        yield
    finally:
        line._particle_ref = own


class _LinePickler(pickle.Pickler):
    """xobjects pickles only an element's C data, so a slice would lose its parent's name."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, xt.BeamElement) and "parent_name" in vars(obj):
            return _restored_slice, (type(obj), obj.__getstate__(), obj.parent_name)
        return NotImplemented


def _restored_slice(cls: Any, state: Any, parent_name: str) -> Any:
    element = cls.__new__(cls)
    element.__setstate__(state)
    element.parent_name = parent_name
    return element


def pickled(line: xt.Line) -> bytes:
    """The line without its tracker, which xtrack would strip of its kernels in pickling it."""
    lines = {id(other): other for other in (line, *line.env._lines_weakrefs)}.values()
    trackers = [other.tracker for other in lines]
    # An OpenMP context keeps two functions of its compiled module, which cannot be pickled.
    context = vars(line._context)
    compiled = {name: context.pop(name) for name in _OPENMP_FUNCTIONS if name in context}
    try:
        for other in lines:
            other.tracker = None
        stream = io.BytesIO()
        _LinePickler(stream).dump(line)
        return stream.getvalue()
    finally:
        context.update(compiled)
        for other, tracker in zip(lines, trackers, strict=True):
            other.tracker = tracker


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


def fields_driven_by(line: xt.Line, variable: str) -> set[tuple[str | None, str]]:
    """The (element, field) that a variable moves, through any chain of expressions. The element
    is None for whatever is neither a variable nor a plain field."""
    found: set[tuple[str | None, str]] = set()
    for task in line._xdeps_manager.find_tasks([line.vars[variable]]):
        owner = getattr(task.taskid, "_owner", None)
        if getattr(owner, "_key", None) != "vars":
            is_field = getattr(getattr(owner, "_owner", None), "_key", None) == "element_refs"
            found.add((owner._key, task.taskid._key) if is_field else (None, ""))  # type: ignore[union-attr]
    return found


def driven_fields(line: xt.Line) -> dict[int, set[tuple[str, int | None]]]:
    """By the id of each element, the fields that an expression drives, with their index if any."""
    found = defaultdict(set)
    for target in line._xdeps_manager.tasks if line._xdeps_manager else ():
        index = getattr(target, "_key", None)
        field, index = (target._owner, int(index)) if isinstance(index, int) else (target, None)
        owner: Any = getattr(field, "_owner", None)
        if getattr(getattr(owner, "_owner", None), "_key", None) == "element_refs":
            found[id(line._element_dict.get(owner._key))].add((field._key, index))
    return found


def drift_of_length(env: xt.Environment, length: float) -> str:
    """The name of a drift that fills a gap, as xtrack names and shares them."""
    return env._get_drift(length)
