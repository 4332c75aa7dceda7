"""Running tasks on a ``concurrent.futures`` executor or a Dask client."""

import hashlib
import pickle
import threading
import zlib
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any, Generic, TypeVar

import xobjects as xo
import xtrack as xt

from ... import _xtrack
from ...errors import SpinError

Result = TypeVar("Result")
_last_opened = threading.local()


def require_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise SpinError("executor takes a concurrent.futures executor or a Dask client.")


def worker_count(executor: Any) -> int | None:
    """How many tasks it runs at once, if it tells."""
    if _is_dask(executor):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None)


def as_finished(
    executor: Any, function: Callable[[Any], Result], tasks: Iterable[Any]
) -> Generator[tuple[int, Result], None, None]:
    """The number of each task, with `function(task)`. Closing this cancels those that wait."""
    if _is_dask(executor):
        executor = executor.get_executor(pure=False)
    numbers = {}
    try:
        for number, task in enumerate(tasks):
            numbers[executor.submit(_quietly, function, task)] = number
        for future in as_completed(numbers):
            yield numbers[future], future.result()
    except BrokenExecutor as error:
        raise SpinError(
            f"A worker of the executor died ({error}). Run the call again on a new one; with "
            "checkpoint= it goes on where it stopped."
        ) from error
    finally:
        for future in numbers:
            future.cancel()


def _quietly(function: Callable[[Any], Result], task: Any) -> Result:
    """xobjects silences itself in places. Among threads it would otherwise stay silent for good."""
    with _xtrack.quiet():
        return function(task)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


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
