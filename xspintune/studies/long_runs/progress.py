"""xtrack's progress indicator, for work that is done in uneven amounts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

import xtrack as xt
from xtrack.progress_indicator import progress


def shows_progress(with_progress: bool) -> bool:
    """Tell whether progress is wanted, by the caller and by xtrack's own settings."""
    settings = xt.settings.progress_indicator, xt.settings.print_mode
    return with_progress and "suppress" not in settings


@contextmanager
def progress_of(title: str, total: int, is_shown: bool) -> Iterator[Callable[[int], object]]:
    """Yields what is to be told of each amount of work that is done."""
    ticks = iter(progress(range(total), desc=title) if is_shown else ())
    next(ticks, None)
    yield lambda count: list(islice(ticks, count))
    list(ticks)
