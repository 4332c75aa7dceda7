"""Scans over actions, energy, momentum offset and line variables."""

from .parameter_scan import scan
