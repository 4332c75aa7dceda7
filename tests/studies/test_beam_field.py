"""The field in a radiating beam, on made-up turns whose depolarization has a closed form."""

import numpy as np
import pytest
from scipy import special

from xspintune.field.options import Options
from xspintune.numerics import rotations
from xspintune.studies.electrons.beam_field.basis import BeamBasis, plane
from xspintune.studies.electrons.beam_field.integrator import Accuracy
from xspintune.studies.electrons.equilibrium import over_beam
from xspintune.studies.electrons.turn_model.tracked_model import (
    Constants,
    TurnModel,
    polynomials_at,
)

TUNES = np.array([0.3183, 0.2361, -0.0617])
SPIN_FLIPS = 1e-16  # a turn; so rare that rtol holds for the depolarization itself


def made_up(emittances, damping, spin_tune, kicks, slip=0.0, detuning=0.0):
    """Spins turn by `kicks(variables)`, and then about y by `slip` more for each sigma of δ.

    One emittance raises the vertical advance by `detuning`. Photons change only δ in its plane.
    """

    def turn(variables):
        modes = variables[0::2] - 1j * variables[1::2]
        advances = 2 * np.pi * TUNES[:, None] + np.outer([0, detuning, 0], abs(modes[1]) ** 2 / 2)
        modes = modes * np.exp(1j * advances)
        about_y = np.outer([0, -1, 0], 2 * np.pi * spin_tune + slip * variables[5])
        spin = rotations.compose(*map(rotations.from_vector, (about_y, kicks(variables))))
        return np.vstack([np.stack([modes.real, -modes.imag], axis=1).reshape(6, -1), spin])

    excitation = 2 * damping * np.array(emittances, dtype=float)
    covariance = np.diag([*excitation[:2].repeat(2), 0, 2 * excitation[2], 0, 0, 0])
    moments = np.r_[0, 1, 0, np.eye(3).ravel(), np.zeros(27), covariance.ravel() / (2 * SPIN_FLIPS)]
    slopes = (turn(1e-6 * np.eye(6)) - turn(-1e-6 * np.eye(6)))[:6] / 2e-6
    constants = Constants(
        sizes=np.array(emittances, dtype=float),
        natural=np.zeros(3),
        scales=np.ones(3),
        emittances=np.array(emittances, dtype=float),
        damping=np.full(3, damping),
        excitation=excitation,
        tunes=TUNES,
        rotation=turn(np.zeros((6, 1)))[6:, 0],
        turn=np.vstack([slopes, np.outer([0, -slip, 0], np.eye(6)[5])]),
        rate=SPIN_FLIPS,
        period=1.0,
        energy_loss=0.0,
        linear=moments,
        bend_errors=np.zeros(2),
    )
    models = []
    for level in (3, 2):
        of_maps, of_moments = polynomials_at(level, np.ones(3))
        fits = (
            of_maps.through(turn(of_maps.points).T),
            np.outer(np.eye(of_moments.size)[0], moments),
        )
        models.append(Fixed(level, constants, *fits))
    return models


class Fixed(TurnModel):
    @property
    def polynomials(self):
        return polynomials_at(self.level, np.ones(3))


def depolarization(models, rtol=1e-2):
    result = over_beam(*models, Accuracy(rtol, 20, Options())).result
    return (
        1 / result.depolarization_time,
        result.buildup_time_error / result.buildup_time**2,
        result,
    )


@pytest.mark.parametrize(
    ("index", "damping", "sidebands"),
    [(0.3, 1e-3, 1), (0.3, 1e-4, 2.0004), (1.2, 3e-3, 2.5), (1.2, 3e-3, 3.03), (2.2, 1e-3, 6)],
)
def test_sidebands_of_an_integer_resonance_have_the_rate_of_gaussian_phase_noise(
    index, damping, sidebands
):
    """A fixed kick adds up for as long as the spins' phase, a sum of the δs, stays in step."""
    kick, advance, spin_tune = 1e-6, 2 * np.pi * TUNES[2], -sidebands * TUNES[2]
    slip = index * abs(2 * np.sin(advance / 2))
    models = made_up(
        [0, 0, 1], damping, spin_tune, lambda z: np.outer([0, 0, kick], 1 + 0 * z[0]), slip
    )
    rate, error, result = depolarization(models)

    cos, sin, kept = np.cos(advance), np.sin(advance), np.diag([1, np.exp(-damping)])
    rates, modes = np.linalg.eig(kept @ [[cos, sin], [-sin, cos]] @ kept)
    turns = np.arange(int(25 / damping))
    memory = ((modes[1] * np.linalg.inv(modes)[:, 1]) @ rates[:, None] ** turns).real
    variances = slip**2 * np.append(0, np.cumsum(2 * np.cumsum(memory) - 1))[:-1]
    # What is left at the end is the resonance itself, which only tilts n0.
    coherence = np.exp(-variances / 2) - np.exp(-variances[-1] / 2)
    expected = kick**2 * (coherence @ np.cos(2 * np.pi * spin_tune * turns) - coherence[0] / 2)
    assert abs(rate - expected) < error < 0.015 * expected
    assert result.converged == (sidebands in (2.5, 3.03))
    assert result.resonance == {1: "nu = 0 - Qzeta", 2.5: ""}.get(
        sidebands, f"nu = 0 - {round(sidebands)}*Qzeta"
    )


def test_more_sidebands_than_the_grid_holds_leave_no_bound_on_the_error():
    models = made_up([0, 0, 1], 1e-3, 0.4, lambda z: np.outer([0, 0, 1e-6], 1 + 0 * z[0]), slip=0.9)
    result = over_beam(*models, Accuracy(0.01, 4, Options())).result
    assert (result.converged, result.buildup_time_error) == (False, np.inf)
    assert "swings by 2.3 rad" in result.reason


@pytest.mark.parametrize("action", [0.7, 5.0, 14.0])
def test_a_resonance_across_a_weakly_damped_beam_has_the_rate_of_fast_crossings(action):
    """The golden rule: the square of the drive, times the beam's density at the resonance."""
    kick, detuning = 1e-7, 0.01
    spin_tune = TUNES[1] + action * detuning / (2 * np.pi)
    models = made_up(
        [0, 1, 0], 1e-6, spin_tune, lambda z: np.outer([kick, 0, 0], z[2]), 0, detuning
    )
    rate, error, result = depolarization(models)
    expected = np.pi * kick**2 * action * np.exp(-action) / (2 * detuning)
    assert abs(rate - expected) < error
    assert rate == pytest.approx(expected, rel=0.05)
    assert "Qy" in result.resonance


def test_a_field_that_tilts_far_from_n0_is_that_of_the_single_resonance_model():
    """There n makes the angle atan(ε/Δ) with n0, and ε² goes with the action."""
    strength, distance, damping = 2e-3, 6e-3, 1e-6

    def kicks(z):
        return strength * np.array([z[2], 0 * z[2], -z[3]]) / np.sqrt(2)

    rates = []
    for sign in (1, -1):  # the kicks turn with one of the two resonances
        models = made_up([0, 1, 0], damping, sign * (TUNES[1] + distance / (2 * np.pi)) % 1, kicks)
        rates.append(depolarization(models))
    rate, error, result = max(rates, key=lambda each: each[0])
    actions, weights = special.roots_laguerre(30)
    tangents = strength**2 * actions / distance**2  # squared
    squares = (1 / (1 + tangents) ** 2 + 1 / (1 + tangents)) * strength**2 / distance**2 / 2
    assert result.converged
    assert rate == pytest.approx(damping * weights @ squares, abs=error)
    assert rate < 0.9 * damping * strength**2 / distance**2


@pytest.mark.parametrize("seed", range(3))
def test_the_polynomials_are_orthonormal_and_decay_as_their_degree(seed):
    random = np.random.default_rng(seed)
    basis = BeamBasis([plane(n, 60, 2 * n - 1) for n in random.integers(1, 5, 3)])
    coefficients = random.normal(size=(*np.shape(sum(basis.degrees)), 2)) @ [1, 1j]
    stack = basis.with_gradient(coefficients)
    np.testing.assert_allclose(basis.fitted(stack[0]), coefficients, atol=1e-10)
    stack[0] = 0
    np.testing.assert_allclose(basis.tested(stack), sum(basis.degrees) * coefficients, atol=1e-9)
