"""The input file of sodom2, a Fortran namelist, with that program's defaults."""

import math
import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from nmlform import NamelistFile

from ...errors import SpinError
from ...readers.bmad.statements import located
from ...readers.bmad.vocabulary import suggestion
from ...readers.file_decoding import read_text

_KEY = re.compile(r"sodom2%(?P<name>\w+)(?:\((?P<first>\d*)(?::\d*)?\))?")
_NO_ACTION = 1e-19  # in m. sodom2 takes a mode with no more than this to be at rest.


@dataclass
class Settings:
    lat_file: str = ""
    ele_eval: str = ""
    j: list[float] = field(default_factory=lambda: [-1.0, -1.0, -1.0])
    n_samples: list[int] = field(default_factory=lambda: [1, 1, 1])
    check_n_pts: list[int] = field(default_factory=lambda: [0, 0, 0])
    particle_output_file: str = "sodom2.out"
    n_axis_output_file: str = "n_axis.out"
    linear_tracking: bool = True
    add_closed_orbit_to_particle_output: bool = False
    write_as_beam_init: bool = False
    print_n_mat: bool = False

    def actions(self) -> list[float]:
        return [action if action > _NO_ACTION else 0.0 for action in self.j]

    def grid(self) -> list[int] | None:
        """None if the file leaves it open. One sample, sodom2's default, can hold no field."""
        counts = [n if j else 1 for n, j in zip(self.n_samples, self.actions(), strict=True)]
        return counts if max(counts) > 1 else None


def read_settings(path: Path) -> Settings:
    group = NamelistFile.parse(read_text(path).replace("\xa0", " ")).get_namelist("params")
    if group is None:
        raise SpinError(f"{path} has no namelist &params. Give an input file of sodom2.")
    settings = Settings()
    for assignment in group.assignments:
        with located(f"{path}, line {assignment.span.line + 1}"):
            _assign(settings, assignment.key.lower(), [str(text) for text in assignment.values])
    if not settings.lat_file:
        raise SpinError(f"{path} names no lattice. Give sodom2%lat_file.")
    if max(settings.j) < 0:
        raise SpinError(f"{path} gives no action. Give sodom2%J, in metres.")
    if min(settings.n_samples) < 1:
        raise SpinError(f"{path} has sodom2%n_samples below 1. Give 1 or more for each mode.")
    return settings


def expanded(name: str) -> Path:
    return Path(os.path.expandvars(name)).expanduser()


def _assign(settings: Settings, key: str, texts: list[str]) -> None:
    names, found = [each.name for each in fields(settings)], _KEY.fullmatch(key)
    if found is None or found["name"] not in names:
        hint = suggestion(key, [f"sodom2%{name}" for name in names])
        raise ValueError(f"sodom2 has no setting {key}. {hint}")
    old = getattr(settings, found["name"])
    values, first = old if isinstance(old, list) else [old], int(found["first"] or 1) - 1
    for index, text in enumerate(texts, start=first):
        if text and not 0 <= index < len(values):
            raise ValueError(f"{key} has too many values. Give at most {len(values)}.")
        if text:  # an empty one keeps its default
            values[index] = _converted(key, text, type(values[index]))
    setattr(settings, found["name"], values if isinstance(old, list) else values[0])


def _converted(key: str, text: str, kind: type) -> Any:
    if kind is str:
        return text.strip("'\"").strip()
    if kind is bool and (letter := text.lower().lstrip(".")[:1]) in ("t", "f"):
        return letter == "t"
    try:
        if kind is not bool and math.isfinite(number := kind(text.lower().replace("d", "e"))):
            return number
    except ValueError:
        pass
    wanted = {bool: "T or F", int: "a whole number", float: "a number"}[kind]
    raise ValueError(f"{key} cannot be {text}. Give {wanted}.")
