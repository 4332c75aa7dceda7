"""Reading a line from xsuite JSON or MAD-X files."""

from .loading import load

__all__ = ["load"]
