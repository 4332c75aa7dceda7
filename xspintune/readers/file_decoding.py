"""The one place where files are opened and decoded."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from ..errors import SpinError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MARK = b"\x1f\x8b"


def read_text(path: Path) -> str:
    """The text of a file, gzipped or not, in any usual encoding, with plain line ends."""
    try:
        data = path.read_bytes()
        text = _decode(gzip.decompress(data) if data.startswith(_GZIP_MARK) else data)
    except FileNotFoundError:
        raise SpinError(
            f"The file {path} does not exist (looked for {path.absolute()}). Check the path."
        ) from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise SpinError(f"Cannot read {path}: {error}. Give a whole, readable file.") from error
    if "\0" in text:
        raise SpinError(f"{path} is not a text file. Give xsuite JSON, MAD-X or Bmad.")
    # Joined files have byte-order marks in the middle, and DOS editors end a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) / 4:  # UTF-16 without a mark: every other byte is zero
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Which code page it is does not matter: only comments and titles go beyond ASCII.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
