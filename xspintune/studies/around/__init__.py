"""Carrying a solved field around the ring."""

from .moved import field_at
from .table import around_ring

__all__ = ["around_ring", "field_at"]
