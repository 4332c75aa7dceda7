"""Keeping BLAS to one thread. On small matrices its threads gain little, and on a busy machine
their waiting for each other costs a factor of ten."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_n_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    # The limit holds for the whole process, so the last thread to leave lifts it.
    global _n_users
    with _lock:
        if not _n_users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if not _n_users:
                _limit.close()
