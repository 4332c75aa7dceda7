"""Making the xtrack line of a `lattice_model.Lattice`, whichever format it was read from.

xtrack's own converters are not used, since each drops different attributes without a word.
"""

from .assembly import build_line
