"""Settings of the whole process, which several threads may need at once."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)


def shared_by_threads(setting: Callable[[], AbstractContextManager]) -> Callable[[], Any]:
    """The first thread to enter makes the `setting`, and the last to leave undoes it."""
    lock, undo, n_users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal n_users
        with lock:
            if not n_users:
                undo.enter_context(setting())
            n_users += 1
        try:
            yield
        finally:
            with lock:
                n_users -= 1
                if not n_users:
                    undo.close()

    return shared


@shared_by_threads
def single_threaded_blas() -> AbstractContextManager:
    """On small matrices the threads of BLAS gain little, and on a busy machine their waiting for
    each other costs a factor of ten."""
    return _controller().limit(limits=1, user_api="blas")
