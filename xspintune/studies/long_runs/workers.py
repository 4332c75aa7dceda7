"""This module runs tasks on a ``concurrent.futures`` executor or a Dask client, and watches it."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from ... import _xtrack
from ...errors import SpinError, warn
from ...files.safe_writing import PathLike, require_writable

Result = TypeVar("Result")
# All in seconds.
_BETWEEN_LOOKS = 1.0
_FOR_AN_ANSWER = 10.0  # of Dask's scheduler
_UNTIL_A_WARNING, _UNTIL_GIVING_UP = 5.0, 60.0  # without workers
_LONGEST_SILENCE = 3600.0  # of workers that are there


class Workers:
    """The `executor` of one run, if it has one. It knows the `checkpoint` to tell of it.

    A study makes this before any work, since it checks both arguments.
    """

    def __init__(self, executor: Any, checkpoint: PathLike | None) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise SpinError("executor takes a concurrent.futures executor or a Dask client.")
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise SpinError(f"checkpoint={checkpoint!r} is not a path. Give the name of a file.")
        self._advice = "Nothing is saved; with checkpoint= a run goes on where it stopped."
        if checkpoint is not None:
            require_writable(checkpoint)
            self._advice = (
                f"What is finished is kept in the checkpoint {os.path.abspath(checkpoint)}, from "
                "which the same call goes on."
            )
        self.executor, self._have_come = executor, False
        # What `Client.get_executor` returns has its client inside.
        clients = (executor, getattr(executor, "_client", None))
        self._client: Any = next((each for each in clients if hasattr(each, "nthreads")), None)

    def count(self) -> int | None:
        """This tells how many tasks can run at once just now, if the executor knows."""
        if self._client is None:
            return getattr(self.executor, "_max_workers", None)
        count = 0
        with suppress(Exception):  # a scheduler that does not answer has no workers for us
            if self._client.status == "running":
                count = sum(self._client.nthreads(callback_timeout=_FOR_AN_ANSWER).values())
        self._have_come |= count > 0
        return count

    def as_finished(
        self, function: Callable[[Any], Result], tasks: Iterable[Any]
    ) -> Generator[tuple[int, Result], None, None]:
        """Yield each task's number with `function(task)`. Closing this cancels those that wait."""
        futures: dict[int, Any] = {}
        done: SimpleQueue = SimpleQueue()
        outcomes: SimpleQueue = SimpleQueue()
        threading.Thread(target=_fetch, args=(done, outcomes), daemon=True).start()
        try:
            self.count()  # to know later whether workers have left, or have yet to come
            for number, task in enumerate(tasks):
                futures[number] = self._submitted(function, task)
                futures[number].add_done_callback(lambda each, n=number: done.put((n, each)))
            while futures:
                number, result, error = self._next_of(outcomes)
                if error is not None:
                    raise error
                self._have_come = True
                del futures[number]
                yield number, result
        except BrokenExecutor as error:
            futures.clear()  # to cancel them now can keep a process pool from ever shutting down
            raise self._stopped("A worker of the executor died", error) from error
        except BaseException as error:
            if cause := _failure_of_executor(error):
                raise self._stopped(cause, error) from error
            raise
        finally:
            done.put(None)
            for future in futures.values():
                with suppress(RuntimeError):  # a closed client has forgotten them already
                    # Dask's cancel would wait for a scheduler that may be gone.
                    getattr(future, "release", future.cancel)()

    def _submitted(self, function: Callable[[Any], Any], task: Any) -> Any:
        options = {"pure": False} if self.executor is self._client else {}
        try:
            return self.executor.submit(_quietly, function, task, **options)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise self._stopped("The executor takes no more tasks", error) from error

    def _next_of(self, outcomes: SimpleQueue) -> tuple[int, Any, BaseException | None]:
        """Dask itself would wait for ever for workers, and for a client that has been closed."""
        started = last_seen = time.monotonic()
        told: set[str] = set()
        while True:
            with suppress(Empty):
                return outcomes.get(timeout=_BETWEEN_LOOKS)
            if self._client is not None and self._client.status in ("closing", "closed"):
                raise self._stopped("The Dask client has been closed, or has lost its scheduler")
            if self.count() != 0:
                last_seen = time.monotonic()
            now, trouble = time.monotonic(), ""
            # A batch system may take hours to start the first workers, or those it has asked for.
            are_awaited = not self._have_come or _are_ordered(self._client)
            if now - last_seen > _UNTIL_GIVING_UP and not are_awaited:
                raise self._stopped(f"All Dask workers have been gone for {_UNTIL_GIVING_UP:g} s")
            if now - last_seen > _UNTIL_A_WARNING:
                trouble = "The Dask cluster has no workers"
            elif now - started > _LONGEST_SILENCE:
                trouble = "No worker has finished a task for an hour"
            if trouble and trouble not in told:
                told.add(trouble)
                warn(f"{trouble}, and the run is waiting. You may interrupt it. {self._advice}")

    def _stopped(self, cause: str, error: BaseException | None = None) -> SpinError:
        detail = f" ({type(error).__name__}: {error})".replace(": )", ")") if error else ""
        return SpinError(f"{cause}{detail}. Run the call again on new workers. {self._advice}")


def _fetch(done: SimpleQueue, outcomes: SimpleQueue) -> None:
    """This has a thread of its own, since Dask blocks if a result is lost with its worker."""
    for number, future in iter(done.get, None):
        try:
            outcomes.put((number, future.result(), None))
        except BaseException as error:
            outcomes.put((number, None, error))


def _failure_of_executor(error: BaseException) -> str:
    """What has happened, unless the error is the task's own. Dask need not be installed."""
    kind = type(error)
    if isinstance(error, CancelledError) or kind.__name__ == "CancelledError":  # or asyncio's
        return "The executor has cancelled a task, as it does when it is shut down"
    if kind.__name__ == "KilledWorker":
        return "Workers died on one task again and again, perhaps for lack of memory"
    return "The Dask cluster has failed" * kind.__module__.startswith("distributed")


def _are_ordered(client: Any) -> bool:
    return bool(getattr(getattr(client, "cluster", None), "plan", None))


def _quietly(function: Callable[[Any], Result], task: Any) -> Result:
    """xobjects silences itself in places. Among threads it would otherwise stay silent for good."""
    with _xtrack.quiet():
        return function(task)
