"""Our beam elements. Importing them puts the kernel cache into xsuite's kernel look-up."""

from ..kernels import serve_from_cache
from .rotator import SpinRotator

element_classes: tuple[type, ...] = (SpinRotator,)

serve_from_cache(element_classes)
