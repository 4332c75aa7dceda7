"""xtrack's progress indicator, for work that is done in uneven amounts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

from xtrack.progress_indicator import progress


@contextmanager
def progress_of(title: str, total: int, is_shown: bool) -> Iterator[Callable[[int], object]]:
    """Yields what is to be told of each amount of work that is done."""
    ticks = iter(progress(range(total), desc=title) if is_shown else ())
    next(ticks, None)
    yield lambda count: list(islice(ticks, count))
    list(ticks)
