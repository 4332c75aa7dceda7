"""Tracking one turn of a line, and checking that it is a ring which the method can treat."""
