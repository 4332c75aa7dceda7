"""Writing files whole or not at all, and checking the format version of what is read."""

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import SpinError

PathLike = str | os.PathLike[str]
_LONGEST_SUFFIX = 16


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    with _scratch_beside(path) as (scratch, target):
        yield scratch
        os.replace(scratch, target)


def require_writable(path: PathLike) -> None:
    """This finds out before the work whether `written_whole` could write, and leaves no trace.

    It tries, since permissions tell nothing of a full or read-only disk.
    """
    with _scratch_beside(path) as (scratch, _):
        scratch.write_bytes(b"\n")


@contextmanager
def _scratch_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield a scratch path, which is removed afterwards, and the file that `path` leads to."""
    if "\0" in os.fspath(path):
        raise SpinError(f"Cannot write {path!r}: it has a null character. Choose another name.")
    target = Path(os.path.realpath(path))
    # The target's name may be as long as a name can be, so it is no part of this one.
    scratch = target.parent / f".{uuid.uuid4().hex}{Path(path).suffix[:_LONGEST_SUFFIX]}"
    try:
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(target.stat().st_mode):
                raise SpinError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        yield scratch, target
    except OSError as error:
        remedy = "a file in a folder that exists and is writable"
        if error.errno == errno.ENAMETOOLONG:
            remedy = "a shorter name"
        raise SpinError(
            f"Cannot write {path}: {error.strerror or error}. Choose {remedy}."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def require_known_format(found: object, newest: int, what: str) -> None:
    """Refuse data from a later xspintune, which this one could misread."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise SpinError(
            f"{what} has format version {found!r}, and this xspintune reads up to {newest}. "
            "Upgrade xspintune."
        )
