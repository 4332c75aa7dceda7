"""Scans over actions, energy, momentum offset and line variables."""

from .entry import scan

__all__ = ["scan"]
