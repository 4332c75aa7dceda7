"""Orbit motion: the linear normal form, and invariant tori in its coordinates."""
