"""Trackers for lines with our elements: compiled once, then loaded from the disk cache.

xtrack asks ``xsuite.get_suitable_kernel`` for a prebuilt tracker before it compiles one. We answer
for requests that include one of our classes, and pass all others on.
"""

import functools
import hashlib
import importlib
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import xobjects as xo
import xtrack as xt

from .. import _xtrack
from ..errors import warn
from ..files.kernel_cache import BuildContext, cache_folder, cached_module

# One kernel holds all of these, so that most lines share it. Other classes add a kernel.
_COMMON_NAMES = """
    Drift DriftExact Device Marker Multipole Magnet Bend RBend Quadrupole Sextupole Octupole
    DipoleEdge MultipoleEdge MagnetEdge Solenoid UniformSolenoid VariableSolenoid Cavity CrabCavity
    RFMultipole ReferenceEnergyIncrease SimpleThinBend SimpleThinQuadrupole LineSegmentMap
    FirstOrderTaylorMap SecondOrderTaylorMap Misalignment Rotation Translation TimeDelay XYShift
    ZetaShift SRotation XRotation YRotation ParticlesMonitor MultiElementMonitor LimitEllipse
    LimitRect LimitRectEllipse LimitRacetrack LimitPolygon
"""
COMMON_CLASSES = _xtrack.classes_named(_COMMON_NAMES)
# No flag that depends on the processor, since machines may share the cache.
_FLAGS = ("-O2", "-g0", "-w")


def serve_from_cache(
    own_classes: tuple[type, ...], check: Callable[[Iterable[type], Mapping[str, Any]], None]
) -> None:
    """Make xsuite's kernel look-up find a cached tracker for lines with `own_classes`.

    `check` sees the element classes and the config of each such line first, and may refuse them.
    """
    xsuite = _xsuite()
    has_prebuilt = hasattr(xsuite, "__file__")
    prebuilt = getattr(xsuite.get_suitable_kernel, "__wrapped__", xsuite.get_suitable_kernel)
    own = _xtrack.structs_with_slices(own_classes)

    @functools.wraps(prebuilt)
    def get_suitable_kernel(
        config: Mapping[str, Any],
        tracker_element_classes: Iterable[type],
        classes: Iterable[type],
        context: Any = None,
        **kwargs: Any,
    ) -> Any:
        wanted = {*tracker_element_classes, *classes}
        on_cpu = isinstance(context, xo.ContextCpu)
        is_ours = not has_prebuilt or not own.isdisjoint(wanted)
        if not is_ours or not on_cpu or config.get("XTRACK_TPSA_TRACK"):
            return prebuilt(config, tracker_element_classes, classes, context=context, **kwargs)
        check(map(_xtrack.class_of_struct, tracker_element_classes), config)
        if not tracker_element_classes and has_prebuilt:  # one element, tracked outside a line
            return _tracker(own, config, context.openmp_enabled)
        common = _xtrack.structs_with_slices(COMMON_CLASSES)
        return _tracker(own | common | wanted, config, context.openmp_enabled)

    xsuite.get_suitable_kernel = get_suitable_kernel


def _xsuite() -> Any:
    """The package or, if it names a class that xtrack has dropped, a stand-in without kernels.

    xtrack imports xsuite for every tracker, and could otherwise track nothing at all.
    """
    try:
        return importlib.import_module("xsuite")
    except (AttributeError, ImportError) as error:
        warn(
            f"xsuite cannot be imported with xtrack {xt.__version__} ({error}), so its prebuilt "
            "kernels are compiled instead. Install versions that match: pip install -U xsuite."
        )
    stand_in: Any = ModuleType("xsuite")
    stand_in.get_suitable_kernel = lambda *arguments, **options: None
    stand_in.PREBUILT_KERNELS_LOCATION = cache_folder()
    sys.modules["xsuite"] = stand_in
    return stand_in


def _tracker(structs: set[type], config: Mapping[str, Any], openmp: bool) -> dict[str, Any]:
    classes = _xtrack.in_tracker_order(structs)
    settings = {key: value for key, value in sorted(config.items()) if value is not False}
    packages = {"xtrack", "xobjects"} | {cls.__module__.partition(".")[0] for cls in classes}
    key = (
        settings,
        openmp,
        _FLAGS,
        xt.__version__,
        [_xtrack.c_definition(cls) for cls in classes],
        [digest_of_headers(package) for package in sorted(packages - {"xspintune"})],
    )

    def build(name: str, folder: Path) -> None:
        context = BuildContext(folder, _FLAGS, omp_num_threads=int(openmp))
        _xtrack.compile_tracker(context, settings, classes, name)

    folder, name = cached_module(
        "tracker",
        key,
        build,
        "compiling a tracker with spin elements. This takes up to a minute, once on each machine.",
    )
    # xtrack joins this to its own folder, which an absolute path replaces. Python takes the
    # module's name from after the last dot.
    return {"module_name": str(folder / name), "tracker_element_classes": classes}


@functools.cache
def digest_of_headers(package: str) -> str:
    """Covers what the classes' sources only ``#include``, also in an edited installation."""
    digest = hashlib.sha256()
    for folder in getattr(importlib.import_module(package), "__path__", ()):
        for path in sorted(Path(folder).rglob("*.h")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
