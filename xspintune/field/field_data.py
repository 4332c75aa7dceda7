"""All that a solve produces. It holds no line, so it can be saved and sent between processes."""

from typing import NamedTuple

from ..solver.dense import Spectrum
from ..solver.problem import Solution
from ..torus.normal_form import Optics
from ..torus.torus import Torus
from .closed_orbit import ClosedOrbitSpin
from .convergence import Errors
from .options import Options
from .tracked_samples import TrackedSamples


class FieldData(NamedTuple):
    options: Options
    optics: Optics
    closed_orbit: ClosedOrbitSpin
    torus: Torus
    solution: Solution
    samples: TrackedSamples
    errors: Errors
    maps: str
    reason: str
    spectrum: Spectrum | None
