"""This module pickles a line whole, for the workers of an executor."""

import io
import pickle
from typing import Any

import xtrack as xt

_OPENMP_FUNCTIONS = ("omp_set_num_threads", "omp_get_max_threads")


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
