"""Reading a line from xsuite JSON, MAD-X or Bmad files.

A reader of a lattice format, such as `madx`, gives a `lattice_model.Lattice`, of which
`line_builder` makes the line. `loading` chooses the reader and sets the reference particle.
"""

from .loading import load
