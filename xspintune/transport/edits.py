import xtrack as xt

from .. import _xtrack
from ..elements import SpinCorrection


def past_correction(line: xt.Line, index: int) -> int:
    names = line.element_names
    return index + isinstance(_xtrack.resolved(line, names[index % len(names)]), SpinCorrection)
