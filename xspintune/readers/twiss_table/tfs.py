"""The text of a TFS file: header lines after @, the columns' names after *, and then the rows."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...errors import SpinError

# A header line at the start, or the names of the columns with their types below.
_SIGNATURE = re.compile(r"\A\s*@[ \t]*\S+[ \t]+%|^[ \t]*\*[ \t]*\w.*\n\s*\$[ \t]*%\d*\w", re.M)
_WORD = re.compile(r"\"[^\"]*\"|'[^']*'|\S+")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?", re.I)
# Some of their numbers have all the digits that the table was written with.
_TELLING = ("s", "l", "angle", "k1l", "betx", "mux", "q1", "q2", "length", "gamma")
_MADX_DIGITS, _FEWEST_DIGITS = 10, 4  # where no number has more than the latter, all are round


class Row(NamedTuple):
    """`cells` are the words of a line of the file, by their lowered names, without quotes."""

    path: Path
    line_number: int
    cells: dict[str, str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line_number}" if self.line_number else str(self.path)

    def number(self, name: str, default: float = 0.0) -> float:
        if (text := self.cells.get(name)) is None:
            return default
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(_decimal(text))):
            raise SpinError(
                f"{self.place}: {name.upper()} is {text!r}, which is no finite number. Write it "
                "like 1.5e-3, with a decimal point."
            )
        return value

    def word(self, name: str) -> str:
        return self.cells.get(name, "").strip().lower()


@dataclass
class Tfs:
    header: Row
    columns: list[str]
    rows: list[Row]

    def rounding(self, value: float) -> float:
        """How far the number that was written as `value` may be from it."""
        digits, decimals = self._precision
        leading = math.floor(math.log10(abs(value))) if value else -math.inf
        return max(10.0 ** (leading + 1 - digits), 10.0**-decimals) / 2

    def is_round(self, value: float) -> bool:
        """Whether its last three digits are zeros."""
        unit = 2000 * self.rounding(value)
        return abs(math.remainder(value, unit)) < self.rounding(value)

    @cached_property
    def _precision(self) -> tuple[int, int]:
        """The most significant digits and decimals. A format fixes one, and drops final zeros."""
        texts = {row.cells.get(name, "") for row in (self.header, *self.rows) for name in _TELLING}
        numbers = [_decimal(text).as_tuple() for text in texts if _NUMBER.fullmatch(text)]
        digits = max((len(number.digits) for number in numbers), default=0)
        if digits <= _FEWEST_DIGITS:
            return _MADX_DIGITS, 2 * _MADX_DIGITS
        return digits, max(-int(number.exponent) for number in numbers)


def _decimal(text: str) -> Decimal:
    return Decimal(text.lower().replace("d", "e"))


def is_tfs(path: Path, text: str) -> bool:
    has_suffix = path.name.lower().removesuffix(".gz").endswith(".tfs")
    return bool(_SIGNATURE.search(text) or (has_suffix and ";" not in text))


def parse_tfs(path: Path, text: str) -> Tfs:
    table = Tfs(Row(path, 0, {}), [], [])
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if not line or line[0] in "#!$":
            continue
        words = [word.strip("\"'") for word in _WORD.findall(line.lstrip("@*"))]
        if line[0] in "@*" and table.rows:
            raise SpinError(f"{path}, line {number}: a second table starts here. Give only one.")
        if line[0] == "@":
            if len(words) > 2:
                table.header.cells[words[0].lower()] = words[2]
        elif line[0] == "*":
            table.columns = [word.lower() for word in words]
        elif table.columns:  # before them, it is a title
            if len(words) != len(table.columns):
                raise SpinError(
                    f"{path}, line {number} has {len(words)} values, and the table has "
                    f"{len(table.columns)} columns. Give a whole file, with spaces between them."
                )
            table.rows.append(Row(path, number, dict(zip(table.columns, words, strict=True))))
    if not table.rows:
        lacks = "rows" if table.columns else "line that starts with * and names its columns"
        raise SpinError(f"The table in {path} has no {lacks}. Give a whole twiss table of MAD-X.")
    return table
