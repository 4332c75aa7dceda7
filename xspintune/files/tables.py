"""Tables that save whole or not at all."""

import io
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xtrack as xt

from .safe_writing import written_whole

# A spreadsheet would run text that starts so, and xtrack's reader would take # for a comment.
# That reader also cuts a row at any kind of line break.
_NOT_READ_AS_TEXT = re.compile(r"\s*[=+\-@#]|\t|.*[\n-\r\x1c-\x1e\x85\u2028\u2029]")
_JSON_HEADER = re.compile(r'^@ \S+ +%s +"[\[{"].*', re.MULTILINE)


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
        if kwargs.get("format_spec") is not None:
            _save(super().to_tfs, file, kwargs)
            return
        kwargs.setdefault("float_precision", 17)  # xtrack's 8 digits would hide tune shifts
        names = self.cols.names
        columns = {_tfs_heading(name): _tfs_column(self[name]) for name in names}
        headers = {key: _tfs_header(self[key]) for key in self.keys() if key not in names}
        stream = io.StringIO()
        xt.Table(columns | headers, list(columns), index=None).to_tfs(stream, **kwargs)
        # To the reader, an apostrophe in a header's JSON would open a quotation.
        text = _JSON_HEADER.sub(lambda row: row[0].replace("'", r"\u0027"), stream.getvalue())
        if isinstance(file, io.IOBase):
            file.write(text)
        else:
            with written_whole(file) as scratch:
                scratch.write_text(text, encoding="utf-8")


def _tfs_heading(name: str) -> str:
    """The reader cuts the row of the columns' names as a shell would."""
    return json.dumps(name, ensure_ascii=False) if re.search(r"[\s\"'\\]", name) else name


def _tfs_column(column: np.ndarray) -> np.ndarray:
    """xtrack does not double a quotation mark in a cell, and takes empty cells for numbers."""
    if column.dtype.kind not in "OU" or not all(isinstance(cell, str) for cell in column):
        return column
    cells = (re.sub(r"[\r\n]+", " ", cell).replace('"', '""') for cell in column)
    return np.array([f'"{cell}"' for cell in cells], dtype=object)


def _tfs_header(value: Any) -> Any:
    """Text that xtrack would not quote well goes into an array, which it writes as JSON."""
    if not isinstance(value, str):
        return value
    return np.array(value) if re.search(r"[\"\\\r\n]|^[\[{]|^\S*'\S*$", value) else value or '""'


def _save(write: Callable[..., None], file: Any, options: dict[str, Any]) -> None:
    if isinstance(file, io.IOBase):
        write(file, **options)
    else:
        with written_whole(file) as scratch:
            write(str(scratch), **options)
