"""Carrying a solved field around the ring."""

from .carried_field import field_at
from .ring_table import around_ring
