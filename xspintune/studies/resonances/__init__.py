"""Where the spin-orbit resonances are, how strong they are, and what crossing one costs."""

from .crossing import froissart_stora
from .first_order import resonance_strengths
from .jumps import jump_strengths
from .nearest import nearest_resonances
