"""Finding and mending the spin motion that xtrack leaves out."""

from .check import check_spin_transport
from .complete import complete_spin_transport
from .spin_lag import transport_warning
from .transparent import declare_spin_transparent
