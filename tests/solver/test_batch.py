"""The solver of many tori against that of one, on seeded random spin maps."""

import numpy as np
import pytest

from xspintune.numerics import fourier, rotations
from xspintune.solver.adaptive import Settings, solve_to_tolerance
from xspintune.solver.batch import solve_batch

UP = np.array([0.0, 1.0, 0.0])


def random_maps(rng, shape, strength):
    angles = fourier.grid_angles(shape)
    waves = (
        np.array([*np.cos(angles), *np.sin(angles)])
        * np.tile(np.array(shape) > 1, 2)[:, None, None, None]
    )
    kick = rotations.from_vector(strength * np.tensordot(rng.normal(size=(3, 6)), waves, axes=1))
    precession = rotations.from_vector(UP * rng.uniform(0.5, 5.8))[:, None, None, None]
    return fourier.analyze(rotations.compose(precession, kick))


@pytest.mark.parametrize(
    ("shape", "strength", "tune"),
    [((1, 31, 1), 0.6, 0.2361), ((1, 45, 1), 1.5, 0.33371), ((21, 21, 1), 0.1, 0.2361)],
    ids=["one mode", "beside an orbital resonance", "two modes"],
)
def test_a_batch_gives_the_solutions_of_single_tori(shape, strength, tune):
    rng, count = np.random.default_rng(1), 12
    maps = np.stack([random_maps(rng, shape, strength) for _ in range(count)], axis=1)
    tunes, n0 = np.outer([0.4142, tune, 0], np.ones(count)), np.outer(UP, np.ones(count))
    solved = 0
    for batch in solve_batch(maps, tunes, n0, 1e-8, 1e6):
        for place, member in enumerate(batch.members):
            single = solve_to_tolerance(maps[:, member], tunes[:, member], UP, Settings()).solution
            found = batch.single(place)
            assert found.spin_tune == pytest.approx(single.spin_tune, abs=1e-8)
            assert batch.mean_n[:, place] == pytest.approx(single.mean_n, abs=1e-5)
            assert batch.sensitivities[place] == pytest.approx(found.sensitivity(), rel=1e-3)
            solved += 1
    assert solved >= count - 1
