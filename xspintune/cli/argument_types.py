"""The kinds of values that options take, and the options that several commands share."""

import argparse
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

TABLE_SUFFIXES = (".csv", ".json", ".tfs")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "s": (0.0, 0.0, 1.0)}


class Snake(NamedTuple):
    at: str
    axis: tuple[float, float, float]
    angle: float


class Range(NamedTuple):
    """Not yet an array, since the scan may be too large to make one."""

    first: float
    last: float
    n_values: int


def values(text: str) -> float | list[float]:
    words = text.split(":") if text.count(":") == 1 else text.split(",")
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number, nor FIRST:LAST, nor a table such as 20,25,40"
        )
    return numbers if len(numbers) > 1 else numbers[0]


def a_range(text: str) -> float | Range:
    try:
        if ":" not in text:
            return finite(text)
        first, last, n_values = text.split(":")
        return Range(finite(first), finite(last), count(n_values))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor FIRST:LAST:COUNT, such as 0:5e-8:101"
        ) from None


def count(text: str) -> int:
    with contextlib.suppress(ValueError):
        if (number := float(text)) >= 1 and number.is_integer():
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a count of 1 or more")


def finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def assignments(kind: Callable[[str], Any], metavar: str) -> dict[str, Any]:
    def assignment(text: str) -> tuple[str, Any]:
        name, _, value = text.partition("=")
        try:
            return name, kind(value)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {metavar}") from None

    return {"type": assignment, "action": "append", "default": [], "metavar": metavar}


def snake(text: str) -> Snake:
    words = text.split(",")
    try:
        at, axis, degrees = words + ["s", "180"][len(words) - 1 :]
        if axis.lower() in _AXES:
            return Snake(at, _AXES[axis.lower()], math.radians(finite(degrees)))
        angle = math.radians(finite(axis))
        return Snake(at, (math.cos(angle), 0.0, math.sin(angle)), math.radians(finite(degrees)))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not AT[,AXIS[,DEGREES]], such as ip1,x or 120.5,45,18"
        ) from None


def file_ending_in(suffixes: tuple[str, ...]) -> Callable[[str], Path]:
    def output_file(text: str) -> Path:
        path = Path(text)
        if path.suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {', '.join(suffixes)}")
        return path

    return output_file


_SHARED: dict[str, dict[str, Any]] = {
    "output": {
        "type": file_ending_in(TABLE_SUFFIXES),
        "metavar": "FILE",
        "help": "write the table",
    },
    "plot": {"type": file_ending_in(_PLOT_SUFFIXES), "metavar": "FILE", "help": "write a plot"},
    "g-gamma": {"type": a_range, "metavar": "RANGE", "help": "energy, at fixed optics"},
    "vary": {**assignments(a_range, "NAME=RANGE"), "help": "scan a line variable"},
    "adiabatic-damping": {
        "action": "store_true",
        "help": "the actions hold at the ring's own energy, and shrink as the energy rises",
    },
    "no-complete": {"action": "store_true", "help": "keep xtrack's own, incomplete spin transport"},
    "workers": {"type": count, "default": 1, "metavar": "N", "help": "processes to use"},
    "checkpoint": {"metavar": "FILE", "help": "keep what is finished, and resume"},
    "max-points": {"type": count, "metavar": "N", "help": "refuse a larger scan"},
    "max-effort": {"type": float, "metavar": "TURNS", "help": "limit the work of a solve or a fit"},
    "max-elements": {"type": count, "metavar": "N", "help": "refuse a longer line"},
}


def add_shared(parser: Any, *names: str) -> None:
    for name in names:
        parser.add_argument(f"--{name}", **_SHARED[name])
