"""Fields as JSON. The keys are the attribute names of `FieldData` and of its members."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import SpinError
from ..files.safe_writing import PathLike, require_known_format, written_whole
from ..solver.dense import Spectrum
from ..solver.problem import Solution
from ..torus.normal_form import Optics
from ..torus.torus import Torus
from .closed_orbit import ClosedOrbitSpin
from .convergence import Errors
from .field_data import FieldData
from .options import Options
from .tracked_samples import TrackedSamples

FORMAT = "xspintune.SpinField"
# Renaming a stored attribute needs a new version, and a migration in `read`. Version 1 lacks
# `options.energy_loss`, `options.max_effort` and `witness.losses`, whose defaults are right for it.
FORMAT_VERSION = 2
_KEYS = {"samples": "witness"}  # where the file's key is not the attribute's name
_MEMBERS = {
    "options": Options,
    "optics": Optics,
    "closed_orbit": ClosedOrbitSpin,
    "torus": Torus,
    "solution": Solution,
    "samples": TrackedSamples,
    "errors": Errors,
    "spectrum": Spectrum,
}


def write(data: FieldData, path: PathLike) -> None:
    members = {_KEYS.get(name, name): member for name, member in _plain(data).items()}
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **members})
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def read(path: PathLike) -> FieldData:
    try:
        saved = json.loads(Path(path).read_bytes(), object_hook=_numbers)
        if saved["format"] != FORMAT:
            raise KeyError("format")
        require_known_format(saved["format_version"], FORMAT_VERSION, str(path))
        plain = {name: saved[_KEYS.get(name, name)] for name in _MEMBERS}
        members = {name: plain[name] and kind(**plain[name]) for name, kind in _MEMBERS.items()}
        return FieldData(**members, maps=saved["maps"], reason=saved["reason"])
    except OSError as error:
        raise SpinError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise SpinError(
            f"{path} is damaged, or is not a saved spin field ({error!r}). "
            "Give a file that field.to_json wrote."
        ) from error


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {item.name: _plain(getattr(value, item.name)) for item in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return {name: _plain(member) for name, member in value._asdict().items()}
    if isinstance(value, np.ndarray | complex):
        imaginary = {"imag": np.imag(np.asarray(value)).tolist()} if np.iscomplexobj(value) else {}
        return {"real": np.real(np.asarray(value)).tolist(), **imaginary}
    return value.item() if isinstance(value, np.generic) else value


def _numbers(saved: dict[str, Any]) -> Any:
    if "real" not in saved:
        return saved
    real = np.array(saved["real"], dtype=float)
    return real + 1j * np.array(saved["imag"], dtype=float) if "imag" in saved else real
