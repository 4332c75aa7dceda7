"""Writing files whole or not at all, and checking the format version of what is read."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import SpinError

PathLike = str | os.PathLike[str]


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}.{target.name}")
    try:
        yield scratch
        os.replace(scratch, target)
    except OSError as error:
        raise SpinError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Choose a file in a folder that exists and is writable."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def require_known_format(found: object, newest: int, what: str) -> None:
    """Refuse data from a later xspintune, which this one could misread."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise SpinError(
            f"{what} has format version {found!r}, and this xspintune reads up to {newest}. "
            "Upgrade xspintune."
        )
