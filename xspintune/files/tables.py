"""Tables that save whole or not at all."""

import io
import re
from collections.abc import Callable
from typing import Any

import xtrack as xt

from .safe_writing import written_whole

# A spreadsheet would run text that starts so, and xtrack's reader would take # for a comment.
_NOT_READ_AS_TEXT = re.compile(r"\s*[=+\-@#]|[\t\r\n]")


class Table(xt.Table):
    """An ``xt.Table``. It keeps that name, by which ``xt.load`` knows how to read it back."""

    def to_csv(self, file: Any, **kwargs: Any) -> None:
        headers = {n: f"'{n}" if _NOT_READ_AS_TEXT.match(n) else n for n in self.cols.names}
        if all(name == header for name, header in headers.items()):
            _save(super().to_csv, file, kwargs)
            return
        # xtrack's reader decodes no header, so the spreadsheets' own mark of text must do.
        data = {headers.get(name, name): self[name] for name in self.keys()}
        Table(data, col_names=list(headers.values()), index=None).to_csv(file, **kwargs)

    def _needs_json_serialization(self, column: Any) -> bool:
        """xtrack writes such a column's cells as JSON, so in quotes, and reads them back."""
        is_risky = any(isinstance(cell, str) and _NOT_READ_AS_TEXT.match(cell) for cell in column)
        return is_risky or super()._needs_json_serialization(column)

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
