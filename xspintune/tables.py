"""Tables that save whole or not at all."""

import io
from collections.abc import Callable
from typing import Any

import xtrack as xt

from ._files import written_whole


class Table(xt.Table):
    """An ``xt.Table``. It keeps that name, by which ``xt.load`` knows how to read it back."""

    def to_csv(self, file: Any, **kwargs: Any) -> None:
        _save(super().to_csv, file, kwargs)

    def to_json(self, file: Any, **kwargs: Any) -> None:
        _save(super().to_json, file, kwargs)

    def to_tfs(self, file: Any, **kwargs: Any) -> None:
        if "format_spec" not in kwargs:
            kwargs.setdefault("float_precision", 17)  # xtrack's 8 digits would hide tune shifts
        # xtrack takes a column of empty strings for numbers and fails, unless they are quoted.
        columns = [self[name] for name in self.cols.names]
        blank = [column for column in columns if column.dtype == object and (column == "").all()]
        try:
            for column in blank:
                column[:] = '""'
            _save(super().to_tfs, file, kwargs)
        finally:
            for column in blank:
                column[:] = ""


def _save(write: Callable[..., None], file: Any, options: dict[str, Any]) -> None:
    if isinstance(file, io.IOBase):
        write(file, **options)
    else:
        with written_whole(file) as scratch:
            write(str(scratch), **options)
