"""The search for the axes of a ring's snakes, and for the phase advances between them.

`arcs` has the spin maps between the snakes, and `space` the schemes that keep the tune. `search`
goes through these by the quick `estimates`, and `ranking` solves the fields of the promising ones.
"""

from .applying import apply_snake_scheme
from .optimization import optimize_snakes
