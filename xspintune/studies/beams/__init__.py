"""From single tori to whole beams."""

from .amplitudes import actions
from .polarization import BeamPolarization, beam_polarization
from .spins import align_spins, spin_action
