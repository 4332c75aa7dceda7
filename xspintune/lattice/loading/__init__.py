"""Reading a line from xsuite JSON or MAD-X files."""

from .entry import load

__all__ = ["load"]
