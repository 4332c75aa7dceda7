"""Reading MAD-X.

Two readers fill one `model.Lattice`: `plain` for files that only define things, and `program`,
which runs MAD-X itself, for all others. `build` makes the line, so both give the same one.
xtrack's own two converters are not used, since each drops different attributes without a word.
"""

from .reading import read_madx

__all__ = ["read_madx"]
