"""This module checks that the installed xtrack still is what we rely on."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xtrack as xt

from .. import _xtrack
from ..errors import SpinError, warn
from ..files.kernel_cache import cache_folder
from . import closed_forms
from .correction import SpinCorrection
from .parents import FAMILIES, PARENTS
from .required_fields import missing_fields
from .tracker_cache import digest_of_headers

DEVELOPED_WITH = "0.119.2"
_REMEDY = f"Upgrade xspintune, or install xsuite 0.69.2, which has xtrack {DEVELOPED_WITH}"
# The closed forms are tracked with the line's kernel if possible. Other settings may
# freeze coordinates.
_HARMLESS_SETTINGS = ("XTRACK_USE_EXACT_DRIFTS",)
_testing = threading.local()
_passed: set[Path] = set()


def warn_of_missing_internals() -> None:
    """Name the private attributes that another xtrack lacks, before an analysis trips over one."""
    if xt.__version__ != DEVELOPED_WITH and (missing := _xtrack.missing_internals()):
        warn(
            f"xtrack {xt.__version__} lacks {', '.join(missing)}, so the parts of xspintune that "
            f"need this will fail. {_REMEDY}."
        )


def require_correctable(classes: Iterable[type], config: Mapping[str, Any]) -> None:
    """Raise unless the corrections are right in a tracker for `classes` with this `config`."""
    wanted = set(classes)
    is_spin_off = config.get("XTRACK_MULTIPOLE_NO_SYNRAD")
    if SpinCorrection not in wanted or is_spin_off or getattr(_testing, "now", False):
        return
    parents = [cls for cls in PARENTS if cls in wanted]
    for cls in parents:
        if missing := missing_fields(cls, PARENTS[cls][0]):
            raise _incompatible(cls, f"its data lack {', '.join(missing)}")
    settings = {key: config[key] for key in _HARMLESS_SETTINGS if key in config}
    for whole in dict.fromkeys(PARENTS[cls][0] for cls in parents):
        _test_once(whole, settings)


def _test_once(whole: type, config: Mapping[str, Any]) -> None:
    record = cache_folder() / f"passed_{_digest_of_both_sides()}" / whole.__name__
    if record in _passed:
        return
    if not record.exists():
        _testing.now = True  # the test asks for trackers itself
        try:
            failure = closed_forms.failure(whole, config)
        finally:
            _testing.now = False
        if failure:
            raise _incompatible(whole, failure)
        with contextlib.suppress(OSError):  # in a read-only cache, each process tests it again
            record.parent.mkdir(parents=True, exist_ok=True)
            record.touch()
    _passed.add(record)


@functools.cache
def _digest_of_both_sides() -> str:
    definitions = [_xtrack.c_definition(cls) for cls in (SpinCorrection, *FAMILIES)]
    key = xt.__version__, digest_of_headers("xtrack"), definitions, closed_forms.SAMPLES
    return hashlib.sha256(repr(key).encode()).hexdigest()[:20]


def _incompatible(cls: type, cause: str) -> SpinError:
    return SpinError(
        f"xspintune cannot correct the spin transport of the class {cls.__name__} in xtrack "
        f"{xt.__version__}: {cause}. {_REMEDY}."
    )
