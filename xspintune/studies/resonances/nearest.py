"""The resonances around a field's spin tune."""

import numpy as np
import xtrack as xt

from ...errors import ConvergenceWarning, warn
from ...field.spin_field import SpinField, require_field
from ...files.tables import Table
from ...numerics.arguments import require_count
from ...numerics.resonance_names import harmonics_up_to, spin_resonance
from .columns import naming_columns

_HIGHEST_ORDER = 60  # three modes then give 300 000 rows


def nearest_resonances(field: SpinField, max_order: int = 6) -> xt.Table:
    """The resonances ν = k + m·Q of the modes that have an action, the nearest first.

    Returns
    -------
    xt.Table
        A row for each m with Σ|m| ≤ `max_order`: `name`, `k`, `mx`, `my`, `mzeta` and `order`,
        with Q the field's fractional `orbit_tunes`; `distance`, which is ν − k − m·Q; and
        `n_harmonic`, the rms that the harmonics ±m have in n, or 0 beyond the field's grid. Near an
        isolated resonance that is its strength over the distance, so it tells which ones matter.
    """
    require_field(field)
    require_count("max_order", max_order, 0, _HIGHEST_ORDER)
    if not field.converged:
        message = f"The field has not converged, so its tune may be off. {field.reason}"
        warn(message, ConvergenceWarning)
    numbers = harmonics_up_to(max_order, field.actions > 0)
    resonances = [spin_resonance(field.spin_tune, field.orbit_tunes, m) for m in numbers]
    resonances.sort(key=lambda resonance: abs(resonance.distance))
    sizes = _harmonic_sizes(field)
    columns = {
        **naming_columns(resonances),
        "distance": np.array([resonance.distance for resonance in resonances]),
        "n_harmonic": np.array([sizes.get(resonance.m, 0.0) for resonance in resonances]),
    }
    return Table(columns)


def _harmonic_sizes(field: SpinField) -> dict[tuple[int, ...], float]:
    table = field.harmonics()
    numbers = np.array([table.mx, table.my, table.mzeta]).T
    sizes = np.sqrt(2) * np.linalg.norm([table.n_x, table.n_y, table.n_s], axis=0)
    pairs = zip(numbers.tolist(), sizes.tolist(), strict=True)
    return {tuple(m): size for m, size in pairs if any(m)}
