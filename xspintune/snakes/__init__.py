"""Putting snakes and other spin rotators into a line."""
