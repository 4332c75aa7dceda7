"""Reading a twiss table of MAD-X into the lattice model.

`tfs` parses the file, `elements` converts its rows, and `layout` places them. A table leaves some
things open, so `reading` takes the ring that `header_check` finds to have the table's own optics.
"""

from .reading import read_twiss_table
from .tfs import is_tfs
