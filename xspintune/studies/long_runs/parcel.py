"""This module sends a line to the workers of an executor."""

import hashlib
import pickle
import threading
import zlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import xobjects as xo
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError

Result = TypeVar("Result")
_last_opened = threading.local()


class Parcel(Generic[Result]):
    """A line on its way to workers, which each make `build(line, *arguments)` of it."""

    def __init__(self, build: Callable[..., Result], line: xt.Line, *arguments: Any) -> None:
        try:
            pickled_line = _xtrack.pickled(line)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise SpinError(
                f"The line cannot be sent to workers: {error}. Define its own classes and "
                "functions in an importable module, or scan without an executor."
            ) from error
        self._contents = zlib.compress(pickle.dumps((build, pickled_line, arguments)), level=1)
        self._digest = hashlib.sha256(self._contents).digest()

    def opened(self) -> Result:
        """Each thread of a worker has a line of its own, and keeps it from one task to the next."""
        if getattr(_last_opened, "digest", None) != self._digest:
            build, pickled_line, arguments = pickle.loads(zlib.decompress(self._contents))
            line = pickle.loads(pickled_line)
            # Workers share the cores already, and OpenMP hangs in a forked process.
            line.build_tracker(_context=xo.ContextCpu(), compile=False)
            _last_opened.built, _last_opened.digest = build(line, *arguments), self._digest
        return _last_opened.built
