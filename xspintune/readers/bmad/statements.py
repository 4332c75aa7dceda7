"""The statements of Bmad files, each with its file and line, in the order in which Bmad reads them.

latform's parser is made for formatting: it leaves expressions as text and misreads a line that
continues with a leading comma. So only its tables of Bmad's names and constants are used.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ...errors import SpinError, warn
from ..file_decoding import read_text

_STRING = r"\"[^\"]*\"|'[^']*'"
_STRING_OR_END = re.compile(rf"{_STRING}|[!;]")
_STRING_OR_PUNCTUATION = re.compile(rf"{_STRING}|[()\[\]{{}},]")
_OPEN_ENDS, _CONTINUING_STARTS = tuple(",({[="), tuple(",)}]=")
_CALL = re.compile(
    r"call\b[\s,]*(?P<optional>no_abort_on_open_error\s*,)?\s*(?:f[a-z]*\s*=)?(?P<name>.*)", re.I
)
# Tables of fields, walls and wakes are left in their files, which may be binary.
_INLINE_CALL = re.compile(
    rf"(?P<table>(?:_map|_field|wall|_wake|gradients)\]?\s*=\s*)?call::(?P<name>{_STRING}|[^\s,}}]+)",
    re.I,
)
INERT_COMMANDS = (
    *("title", "print", "parser_debug", "debug_marker", "no_digested", "write_digested"),
    "calc_reference_orbit",
)
# Bmad passes over a statement that is joined to one of the first, and refuses it after the second.
_IGNORES_ITS_REST = re.compile(rf"({'|'.join(INERT_COMMANDS)}|no_superimpose)\b(?!\s*[=:\[.])")
_TAKES_NO_LIST = re.compile(
    r"(setenv|call|use|expand_lattice|undefined_vars_evaluate_to_zero)\b(?!\s*[=:\[.])"
    r"|[\w.]+\s*\[\w+\]\s*:?="
)
_STARTS_A_STATEMENT = re.compile(
    r"[^=\"'{}]+\]\s*:?=|[\w.]+\s*:?=|[\w.]+\s*(?:\([^)]*\)\s*)?:\s*[a-z]"
    r"|(?:call|use|beam|(?:no_)?superimpose|expand_lattice|start_branch_at|return|end_file)\b"
)


class Statement(NamedTuple):
    text: str  # in lower case, with = for :=
    where: str


@contextmanager
def located(where: str) -> Iterator[None]:
    """Within the reader a mistake is a ValueError, which gets its file and line here."""
    try:
        yield
    except (ValueError, ArithmeticError) as error:
        raise SpinError(f"{where}: {error}") from None
    except RecursionError:
        raise SpinError(f"{where}: This is nested too deeply. Write it more simply.") from None


def split_at_commas(text: str) -> list[str]:
    """The parts between the commas that are outside all brackets and strings."""
    parts, depth, start = [], 0, 0
    for match in _STRING_OR_PUNCTUATION.finditer(text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth < 0:
            break
        if match[0] == "," and not depth:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    if depth:
        raise ValueError(f"The brackets of `{shortened(text)}` do not match. Close each one once.")
    return [*parts, text[start:].strip()]


def braced(text: str) -> list[str]:
    """The members of a list such as ``{a, b}``."""
    if not (text.startswith("{") and text.endswith("}")):
        raise ValueError(f"`{shortened(text)}` is not a list. Write it in braces.")
    return [member for member in split_at_commas(text[1:-1]) if member]


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else f"{text[:most]}..."


class Files:
    """Follows ``call``, ``return`` and the statements that say where files are."""

    def __init__(self, timeout: float) -> None:
        self._environment = {**os.environ, "PWD": os.getcwd()}
        self._prefers_local = False
        self._open: list[Path] = []
        self._seen: set[Path] = set()
        self._timeout, self._repeating = timeout, 0.0

    def statements(self, path: Path, text: str) -> Iterator[Statement]:
        self._environment.setdefault("LATTICE_ROOT_DIR", str(path.absolute().parent))
        self._open.append(path.resolve())
        self._seen.add(path.resolve())
        for number, parts in _joined_lines(text):
            statement = " ".join(parts).strip()
            where, lower = f"{path}, line {number}", statement.lower()
            if lower in ("return", "end_file"):
                break
            with located(where):
                _check_for_swallowed([part.lower() for part in parts], where)
                if call := _CALL.fullmatch(statement):
                    yield from self._called(call["name"], path, bool(call["optional"]))
                elif setting := re.fullmatch(r"setenv\s+(\w+)\s*=\s*(.*)", statement, re.I):
                    self._environment[setting[1]] = setting[2].strip("\"'")
                elif lower == "use_local_lat_file":
                    self._prefers_local = True
                else:
                    if "call::" in lower:
                        lower = self._with_inline_calls(statement, path).lower()
                    yield Statement(lower.replace(":=", "="), where)
        self._open.pop()

    def _called(self, name: str, caller: Path, is_optional: bool) -> Iterator[Statement]:
        path = self._path(name, caller)
        if is_optional and not path.is_file():
            return
        if path.resolve() in self._open:
            raise ValueError(f"{path} calls itself, which would never end. Remove the call.")
        is_repeated, start, before = path.resolve() in self._seen, time.monotonic(), self._repeating
        yield from self.statements(path, _text_of(path))
        if is_repeated:  # only calls that multiply can keep the reader busy without end
            self._repeating = before + time.monotonic() - start
            if self._repeating > self._timeout:
                raise ValueError(
                    f"The same files have been called again and again for {self._timeout:g} s. "
                    "Check the calls, or raise timeout= in load."
                )

    def _with_inline_calls(self, statement: str, caller: Path) -> str:
        def content(match: re.Match[str]) -> str:
            if match["table"]:
                return match[0]
            text = _text_of(self._path(match["name"], caller))
            return " ".join(part for _, parts in _joined_lines(text) for part in parts)

        return _INLINE_CALL.sub(content, statement)

    def _path(self, name: str, caller: Path) -> Path:
        def variable(match: re.Match[str]) -> str:
            if (key := match[1] or match[2]) not in self._environment:
                raise ValueError(f"The environment variable {key} is not set. Set it.")
            return self._environment[key]

        given = re.sub(r"\$(?:\{(\w+)\}|(\w+))", variable, name.strip().strip("\"'"))
        path = Path(given.replace("\\", "/")).expanduser()
        if self._prefers_local and Path(path.name).is_file():
            return Path(path.name)
        return caller.parent / path


def _text_of(path: Path) -> str:
    try:
        return read_text(path)
    except SpinError as error:
        raise ValueError(str(error)) from None


def _joined_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The parts of each statement, with the number of the line on which it starts."""
    first, pending, is_open = 0, [""], False
    lines = enumerate(text.replace("\xa0", " ").split("\n"), start=1)
    for number, line in lines:
        for index, part in enumerate(_parts_of(line)):
            if not part and not index:
                continue
            if index or not (is_open or part.startswith(_CONTINUING_STARTS)):
                if any(pending):
                    yield first, pending
                first, pending = number, []
            pending.append(part.removesuffix("&").strip())
            first = first or number
            is_open = part.endswith(("&", *_OPEN_ENDS))
            if part.lower() == "title" and len(pending) == 1:
                # Its text is the whole of the next line, even if that is empty.
                pending += _parts_of(next(lines, (0, ""))[1])
    if any(pending):
        yield first, pending


def _check_for_swallowed(parts: list[str], where: str) -> None:
    """A stray comma or a bare ``title`` can make a statement a part of the one before it.

    Definitions and lists need no check, since they refuse the members that they do not know.
    """
    head, *others = parts
    if command := _IGNORES_ITS_REST.match(head):
        if command[1] != "print":
            others.insert(0, re.sub(_STRING, "", head[command.end() :]))
    elif not _TAKES_NO_LIST.match(head):
        return
    before = head
    for part in (other.strip(", ") for other in others):
        is_file = _CALL.fullmatch(head) and re.match(r"f[a-z]*\s*=", part)
        if _STARTS_A_STATEMENT.match(part) and not is_file:
            problem = f"`{shortened(part)}` is taken as a part of `{shortened(head)}`"
            if command:
                warn(
                    f"{where}: {problem} and has no effect, as in Bmad. If it is meant as a "
                    "statement, remove the comma before it, or give the title its text."
                )
            elif "{" not in before:  # a table has members of its own
                raise ValueError(f"{problem}. Remove the comma or the & between them.")
            return
        before += part


def _parts_of(line: str) -> list[str]:
    """The pieces of a line between its semicolons, without the comment."""
    parts, start = [], 0
    for match in _STRING_OR_END.finditer(line):
        if match[0] in ("!", ";"):
            parts.append(line[start : match.start()].strip())
            if match[0] == "!":
                return parts
            start = match.end()
    return [*parts, line[start:].strip()]
