"""The mean of a function of tori over a Gaussian beam, whose actions have the density exp(−J/ε).

Call `beam_average` with the rule that suits the function:

- `GaussLaguerre` if it is smooth. That takes the fewest tori, and the function may grow without
  bound.
- `AdaptiveGrid` if it is a mean of spins, with dips where resonances lie inside the beam.
- `QuasiRandom` if it is a mean of spins that is nowhere smooth, or if large batches are cheap.

`QuasiRandom` draws its tori from a `SampledBeam`, and tells its `sampling_error`. A ramp, which
follows particles with angles of their own and saves them on the way, calls those two itself.
"""

from .adaptive_grid import AdaptiveGrid
from .crossed_resonances import SpinSpectrum
from .gauss_laguerre import GaussLaguerre, cut_rule
from .interface import BeamAverage, TorusValue, beam_average, torus_by_torus
from .quasi_random import QuasiRandom
from .sampled_beam import N_SETS, SampledBeam, sampling_error
