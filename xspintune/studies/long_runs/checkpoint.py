"""The file from which a long run goes on after a kill."""

import hashlib
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import SpinError, warn
from ...files.safe_writing import PathLike, require_known_format, written_whole
from .fingerprint import COURSES

_REMEDY = "Delete the file to start again, or name another."
_TIME_A_SAVE = 10  # however large the file grows, saving takes at most a tenth of the time
_OF_DAMAGE = OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile


class Format(NamedTuple):
    """The header has the run's digest under `key`. `other` words a run with another digest."""

    name: str
    version: int
    key: str = "scan"
    other: str = "a scan with other points or options"


class CheckpointFile:
    """The file of the run with this `description`, on the line with this `fingerprint`.

    `more` goes into its header too.
    """

    def __init__(
        self,
        path: PathLike,
        form: Format,
        description: str,
        fingerprint: dict[str, str],
        **more: Any,
    ) -> None:
        self.path, self._form, self.exists = Path(path), form, os.path.exists(path)
        self.header: dict[str, Any] = {
            "format": form.name,
            "format_version": form.version,
            form.key: hashlib.sha256(description.encode()).hexdigest(),
            **more,
            "fingerprint": fingerprint,
        }

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._next_save

    @contextmanager
    def writing(self) -> Iterator[Path]:
        started = time.monotonic()
        with written_whole(self.path) as scratch:
            yield scratch
        self._next_save = started + _TIME_A_SAVE * (time.monotonic() - started)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except _OF_DAMAGE as error:
            raise SpinError(f"{self.path} is not a readable checkpoint. {_REMEDY}") from error

    def require_same_run(self, saved: Mapping[str, Any]) -> None:
        """`saved` is the header that is being read."""
        form, parts = self._form, self.header["fingerprint"]
        if saved["format"] != form.name:
            raise KeyError("format")
        require_known_format(saved["format_version"], form.version, str(self.path))
        if saved[form.key] != self.header[form.key]:
            raise SpinError(f"{self.path} is of {form.other}. {_REMEDY}")
        theirs = {COURSES: parts.get(COURSES), **saved["fingerprint"]}
        if changed := [part for part in parts if theirs[part] != parts[part]]:
            raise self.changed_line(f"it differs in {' and in '.join(changed)}")
        if parts.keys() - saved["fingerprint"].keys():
            warn(
                f"{self.path} is from a version that did not record {COURSES}, and that could "
                "miss a narrow pulse. Delete it if those have changed, or if they make one."
            )

    def changed_line(self, how: str) -> SpinError:
        return SpinError(f"The line has changed since {self.path} was written: {how}. {_REMEDY}")
