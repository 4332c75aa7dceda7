"""The columns that name a resonance in every table of them."""

from collections.abc import Sequence

import numpy as np

from ...numerics.resonance_names import Resonance


def naming_columns(resonances: Sequence[Resonance]) -> dict[str, np.ndarray]:
    numbers = np.array([resonance.m for resonance in resonances], dtype=int).reshape(-1, 3)
    return {
        "name": np.array([str(resonance) for resonance in resonances], dtype=object),
        "k": np.array([resonance.k for resonance in resonances], dtype=int),
        **dict(zip(("mx", "my", "mzeta"), numbers.T.copy(), strict=True)),
        "order": np.abs(numbers).sum(axis=1),
    }
