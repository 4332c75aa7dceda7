"""Digests of all in a line that can alter a result. They are the same in every process."""

import contextlib
import hashlib
from collections.abc import Mapping
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError
from ...lines.drive import Drive, Settings
from ...lines.settings import line_set_to

# A knob that was moved and put back may differ in the last bits.
_DIGITS = 13
_COURSE_BITS = 30  # fewer, since a course has many values that could round the other way
# Only a run whose variables act through functions has this part, and older files lack it.
COURSES = "what its functions and its energy program make of the variables"
_OF_THE_REFERENCE = (
    *("mass0", "q0", "p0c", "anomalous_magnetic_moment", "chi", "charge_ratio", "pdg_id"),
    *("x", "px", "y", "py", "zeta", "delta"),  # where the search for the closed orbit starts
)


def fingerprint(line: xt.Line, setting: Mapping[str, float], variables: Settings) -> dict[str, str]:
    """A digest for each part of the line, under the words that name the part to a user.

    It is taken at the run's first `setting`, since the run overrides what it varies. No digest
    can see into every function, so it also has their values at the run's `variables`.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(SpinError):
            stack.enter_context(line_set_to(line, setting))
        reference = _xtrack.reference_particle(line)
        parts = {
            "the order of its elements": list(line.element_names),
            "the fields of its elements": _elements(line),
            "its variables": _xtrack.variable_values(line),
            "its expressions": _xtrack.expressions_and_functions(line),
            "its reference particle": [getattr(reference, name) for name in _OF_THE_REFERENCE],
            "its settings": _xtrack.tracking_settings(line),
        }
        if not (drive := Drive(line, variables)).is_linear:
            parts[COURSES] = {_digest(course) for course in drive.courses(variables)}
        return {
            part: hashlib.sha256(repr(_plain(content)).encode()).hexdigest()
            for part, content in parts.items()
        }


def _digest(course: np.ndarray) -> str:
    """The values are rounded to a share of the largest."""
    exponent = np.frexp(np.abs(course).max())[1]
    rounded = np.ldexp(course, _COURSE_BITS - exponent).round()
    return hashlib.sha256(np.append(rounded, exponent).astype("<i8").tobytes()).hexdigest()


def _elements(line: xt.Line) -> dict[str, Any]:
    """The line's elements, and those that they are slices, replicas or corrections of."""
    elements, waiting = _xtrack.element_dict(line), set(line.element_names)
    found: dict[str, Any] = {}
    while waiting:
        element = elements[name := waiting.pop()]
        kind, parent = type(element).__name__, getattr(element, "parent_name", None)
        # What a monitor has recorded is no part of the ring.
        has_fields = isinstance(element, xt.BeamElement) and not kind.endswith("Monitor")
        found[name] = kind, parent, _xtrack.field_values(element) if has_fields else None
        if parent in elements and parent not in found:
            waiting.add(parent)
    return found


def _plain(value: Any) -> Any:
    """Nested lists of strings, which hold no addresses and no accidents of order or type."""
    if isinstance(value, float | int | Real):
        return format(float(value) + 0.0, f".{_DIGITS}g")  # the sum turns -0 into 0
    if value is None or isinstance(value, str | bytes):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return sorted([str(key), _plain(item)] for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(repr(_plain(item)) for item in value)
    if hasattr(value, "to_dict"):
        return _plain(value.to_dict())
    if isinstance(value, CodeType):
        return _plain([value.co_code, value.co_consts, value.co_names])
    if hasattr(value, "__code__"):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        data = [each for each in captured if not callable(each)]  # a function may capture itself
        return _plain([value.__code__, value.__defaults__, data])
    return getattr(value, "__name__", type(value).__name__)
