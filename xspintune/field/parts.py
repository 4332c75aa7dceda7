"""All that a solve produces. It holds no line, so it can be saved and sent between processes."""

from typing import NamedTuple

from ..solver.dense import Spectrum
from ..solver.problem import Solution
from ..torus.ring import Optics
from ..torus.torus import Torus
from .closed_orbit import ClosedOrbitSpin
from .options import Options
from .verdict import Errors
from .witness import Witness


class Parts(NamedTuple):
    options: Options
    optics: Optics
    closed_orbit: ClosedOrbitSpin
    torus: Torus
    solution: Solution
    witness: Witness
    errors: Errors
    maps: str
    reason: str
    spectrum: Spectrum | None
