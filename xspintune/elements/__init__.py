"""Our beam elements. Importing them puts the kernel cache into xsuite's kernel look-up."""

from .compatibility import require_correctable
from .correction import SpinCorrection
from .rotator import SpinRotator
from .tracker_cache import serve_from_cache

element_classes: tuple[type, ...] = (SpinRotator, SpinCorrection)

serve_from_cache(element_classes, require_correctable)
