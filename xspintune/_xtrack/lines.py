"""This module reads the elements, names and settings of a line."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import xtrack as xt
from xtrack.line import _is_collective

from .elements import parent_name

# What this package reads of a line that has a tracker.
_INTERNALS = """
    _element_dict _element_names_unique _extra_config _particle_ref _buffer _context
    _radiation_model _beamstrahlung_model _bhabha_model _xdeps_manager.tasks env._get_drift
    env._lines_weakrefs env._xdeps_vref._owner env._xdeps_fref._owner._funcs
    config.XTRACK_MULTIPOLE_NO_SYNRAD tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK
    tracker._tracker_data_base.line_length tracker._tracker_data_base.element_s_locations
    tracker._tracker_data_base._element_ref_data.elements
"""


def missing_internals() -> list[str]:
    """The private attributes of a line that we use and that this xtrack does not have."""
    line = xt.Line([xt.Marker()])
    line.build_tracker(compile=False)
    missing = []
    for path in _INTERNALS.split():
        try:
            attrgetter(path)(line)
        except AttributeError:
            missing.append(f"Line.{path}")
    return missing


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


def switch_spin_on(line: xt.Line) -> None:
    """A line that radiates also gets back the tracker which xtrack's tapering asks for."""
    line.configure_spin("auto")
    if line._radiation_model:
        ensure_tracker(line)


def radiation_flag_for(line: xt.Line) -> int:
    """The flag that the line's ``configure_radiation`` has given to its magnets."""
    return (None, "mean", "quantum", "quantum-kick").index(line._radiation_model)


def collective_names(line: xt.Line) -> list[str]:
    return [name for name in line.element_names if _is_collective(line._element_dict[name], line)]


def unique_names(line: xt.Line) -> tuple[str, ...]:
    """The names in twiss's table, with ``::n`` on repeated elements. Needs a tracker."""
    return line._element_names_unique


def entry_position(line: xt.Line, index: int) -> float:
    return line.tracker._tracker_data_base.element_s_locations[index]


def context_of(line: xt.Line) -> Any:
    return line._context


@contextmanager
def reference_replaced(line: xt.Line, particle: xt.Particles) -> Iterator[None]:
    """Afterwards the line has its own reference again, be that a particle or the name of one."""
    own = line._particle_ref
    try:
        line.particle_ref = particle
        yield
    finally:
        line._particle_ref = own


def own_particle(line: xt.Line) -> Any:
    """This is the reference particle without the view that xtrack puts around a named one."""
    own = line._particle_ref
    return line.env._particles[own] if isinstance(own, str) else own


@contextmanager
def reference_kept(line: xt.Line) -> Iterator[None]:
    """Afterwards the reference particle has its old numbers, to the last bit. An energy program
    changes its delta too, and setting the time back would not undo that exactly."""
    if (particle := own_particle(line)) is None:
        yield
        return
    data = particle._xobject
    before = data._buffer.to_bytearray(data._offset, data._size)
    try:
        yield
    finally:
        data._buffer.update_from_buffer(data._offset, before)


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


def drift_of_length(env: xt.Environment, length: float) -> str:
    """The name of a drift that fills a gap, as xtrack names and shares them."""
    return env._get_drift(length)
