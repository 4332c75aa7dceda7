"""This module shows a line that says what a long call is doing, and for how long it has run.

The line belongs to the `status_line` block that the code runs in, so nobody has to hand it on.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_DELAY = 3  # in seconds, so that a quick call shows nothing

_line: ContextVar[tqdm | None] = ContextVar("status", default=None)


@contextmanager
def status_line(title: str, is_shown: bool) -> Iterator[None]:
    """Show what the block tells `report`, after the `title`. The line goes when the block ends."""
    if not is_shown or sys.stderr is None:
        yield
        return
    layout = title + ", {desc} [{elapsed}]"
    pace = {"delay": _DELAY, "mininterval": _DELAY / 3, "miniters": 0}
    with tqdm(desc="starting", bar_format=layout, leave=False, **pace) as line:
        token = _line.set(line)
        try:
            yield
        finally:
            _line.reset(token)


def report(activity: str) -> None:
    """Put the `activity` into the status line, if one is shown."""
    if (line := _line.get()) is not None:
        line.set_description_str(activity, refresh=False)
        line.update(0)
