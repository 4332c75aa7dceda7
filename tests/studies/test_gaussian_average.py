"""The rules for the mean over a Gaussian beam, against closed forms, and what each is good for."""

import numpy as np
import pytest
from scipy import special

import xspintune as xst
from xspintune.studies.gaussian_average import (
    AdaptiveGrid,
    GaussLaguerre,
    QuasiRandom,
    TorusValue,
    beam_average,
    torus_by_torus,
)


def largest_change(_, change, mode):
    return np.abs(change).max()


def average_of(function, emittances, rule, error=0.0):
    def on_torus(actions, _):
        return TorusValue(np.atleast_1d(function(*actions)), error)

    return beam_average(torus_by_torus(on_torus), np.array(emittances, dtype=float), rule)


RULES = [GaussLaguerre(1e-3, 12, largest_change), AdaptiveGrid(1e-3, 1000), QuasiRandom(1e-2, 2048)]
every_rule = pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)


@every_rule
@pytest.mark.parametrize("seed", range(4))
def test_the_error_holds_for_waves_in_the_actions(rule, seed):
    random = np.random.default_rng(seed)
    emittances = random.uniform(0.05, 0.4, 3) * (np.arange(3) != seed)

    def wave(*actions):
        return [np.cos(sum(actions)), np.sin(sum(actions))]

    expected = np.prod(1 / (1 - 1j * emittances))
    average = average_of(wave, emittances, rule)
    assert (np.abs(average.mean - [expected.real, expected.imag]) < average.error).all()
    assert average.error.max() <= rule[0]


def test_gauss_laguerre_integrates_bessel_functions_within_its_estimate():
    def sideband(jx, _, jzeta):
        return np.cos(jx) * special.jv(2, np.sqrt(2 * jzeta)) ** 2

    average = average_of(sideband, [0.3, 0, 2], GaussLaguerre(5e-5, 20, largest_change))
    assert abs(average.mean[0] - special.ive(2, 2.0) / (1 + 0.3**2)) < average.error[0] < 2e-5


@every_rule
def test_tori_come_in_batches_and_are_counted(rule):
    sizes = []

    def integrand(actions, shares):
        assert actions.shape == (len(shares), 3)
        assert not actions[:, 1].any()
        sizes.append(len(actions))
        return [TorusValue(np.exp(-row[:1])) for row in actions]

    average = beam_average(integrand, np.array([0.2, 0, 1]), rule)
    assert average.n_tori == sum(sizes) > len(sizes)


@every_rule
def test_the_errors_of_single_tori_count(rule):
    assert average_of(lambda *_: 0.5, [1, 0, 0], rule, error=0.03).error[0] >= 0.03 - 1e-12


def lost_where(is_lost):
    def function(jx, *_):
        if is_lost(jx):
            raise xst.ParticleLostError("Lost.")
        return 1.0

    return function


@every_rule
def test_the_share_without_a_value_counts_as_error(rule):
    average = average_of(lost_where(lambda jx: jx > 2), [1, 0, 0], rule)
    assert average.error[0] >= average.missing > 0.01
    if not isinstance(rule, AdaptiveGrid):  # which does not look for the edge of a constant
        assert average.missing == pytest.approx(np.exp(-2), rel=0.4)


@pytest.mark.parametrize("edge", [1, 1.5, 2, 2.5, 3, 4, 5, 7, 8])
def test_the_grid_does_not_understate_the_beam_beyond_an_aperture(edge):
    average = average_of(lost_where(lambda jx: jx > edge), [1, 0, 0], AdaptiveGrid(1e-3, 1000))
    assert 0.9 < average.missing / np.exp(-edge) < 3
    assert average.error[0] >= average.missing
    assert "Lost." in average.error_source


def test_one_torus_that_fails_by_chance_is_no_lost_share():
    rule = AdaptiveGrid(1e-3, 1000)
    at_first_node = lost_where(lambda jx: np.isclose(jx, rule.n_sigma**2 / 8))
    average = average_of(at_first_node, [1, 0, 0], rule)
    assert (average.missing, average.error[0] < rule.tol) == (0, True)


@every_rule
def test_a_beam_without_any_value_is_an_error(rule):
    def lost(*_):
        raise xst.ParticleLostError("Lost at the jaw.")

    with pytest.raises(xst.SpinError, match="jaw"):
        average_of(lost, [1, 1, 0], rule)


def test_gauss_laguerre_takes_the_fewest_tori_for_a_smooth_function():
    laguerre, grid = (
        average_of(lambda *actions: np.exp(-sum(actions)), [0.03] * 3, rule)
        for rule in (GaussLaguerre(1e-2, 6, largest_change), AdaptiveGrid(1e-2, 1000))
    )
    assert max(laguerre.error[0], grid.error[0]) < 1e-2
    assert 2 * laguerre.n_tori < grid.n_tori


def test_only_the_grid_resolves_a_dip():
    def dip(jx, *_):
        return 1 - np.exp(-abs(jx - 2) / 0.2)

    expected = 1 - (np.exp(-2) - np.exp(-10)) / 4 - np.exp(-2) / 6
    laguerre, grid = (average_of(dip, [1, 0, 0], rule) for rule in RULES[:2])
    random = average_of(dip, [1, 0, 0], QuasiRandom(1e-3, 512))
    assert abs(grid.mean[0] - expected) < grid.error[0] < 1e-3
    assert grid.n_tori < 64
    assert min(laguerre.error[0], random.error[0]) > 1e-3


def test_random_tori_take_over_where_dips_run_across_the_modes(monkeypatch):
    def dips(*actions):
        return abs(np.sin(4 * sum(actions)))

    both = average_of(dips, [1, 1, 1], AdaptiveGrid(1e-3, 700))
    monkeypatch.setattr("xspintune.studies.gaussian_average.adaptive_grid._BEYOND_THE_GRID", np.inf)
    grid_alone = average_of(dips, [1, 1, 1], AdaptiveGrid(1e-3, 700))
    assert abs(both.mean[0] - 2 / np.pi) < both.error[0] < grid_alone.error[0] / 3
