"""The eigenproblem on arrays: the paper's properties, the two solvers, and exact models."""

import numpy as np
import pytest
from rings import folded
from scipy.spatial.transform import Rotation

import xspintune as xst
from xspintune.maps.sampling import maps_on_grid, with_continuous_sign
from xspintune.numerics import fourier, rotations
from xspintune.solver.adaptive import Settings, solve_to_tolerance
from xspintune.solver.dense import eigen_matrix, solve_dense
from xspintune.solver.iterative import solve_iteratively
from xspintune.solver.problem import Problem
from xspintune.torus.torus import Torus

UP = np.array([0.0, 1.0, 0.0])


def random_problem(seed, shape=(1, 61, 1), size=0.25):
    """Four kicks that go with the angles, between four precessions."""
    rng = np.random.default_rng(seed)
    angles = fourier.grid_angles(shape)[np.array(shape) > 1]
    maps = rotations.from_vector(np.zeros((3, *shape)))
    for _ in range(4):
        waves = [np.cos(angle + rng.uniform(0, 6)) for angle in angles]
        kick = sum(np.multiply.outer(size * rng.normal(size=3), wave) for wave in waves)
        maps = rotations.compose(rotations.from_vector(kick), maps)
        maps = rotations.compose(rotations.from_vector(rng.uniform(0, 6) * UP), maps)
    return Problem(maps, rng.random(3), UP)


@pytest.fixture(scope="module", params=[1, 2, 3])
def solved(request):
    problem = random_problem(request.param)
    return problem, *solve_dense(problem)


def spinor_of(solution):
    return fourier.synthesize(solution.harmonics)


def test_the_cyclic_matrix_is_unitary_and_the_one_with_zero_corners_is_not(solved):
    problem, solution, spectrum = solved
    cyclic, zero = eigen_matrix(problem), eigen_matrix(problem, "zero")
    identity = np.eye(len(cyclic))
    np.testing.assert_allclose(cyclic.conj().T @ cyclic, identity, atol=1e-13)
    np.testing.assert_allclose(np.abs(spectrum.eigenvalues), 1, atol=1e-12)
    assert np.abs(zero.conj().T @ zero - identity).max() > 1e-2
    assert solve_dense(problem, "zero")[0].spin_tune == pytest.approx(solution.spin_tune, abs=1e-10)


def test_eigenvectors_are_orthogonal_and_their_weights_add_up(solved):
    spectrum = solved[2]
    vectors = spectrum.harmonics.reshape(len(spectrum.weights), -1)
    np.testing.assert_allclose(vectors.conj() @ vectors.T, np.eye(len(vectors)), atol=1e-9)
    assert spectrum.weights.sum() == pytest.approx(2)


def test_the_spinor_has_a_constant_length(solved):
    np.testing.assert_allclose(np.linalg.norm(spinor_of(solved[1]), axis=0), 1, atol=1e-8)


def test_the_partner_is_a_solution_and_stands_for_minus_n(solved):
    problem, solution, _ = solved
    partner = rotations.partner(spinor_of(solution))
    np.testing.assert_allclose(
        problem.turn(partner), np.conj(solution.eigenvalue) * partner, atol=1e-11
    )
    n = rotations.direction(spinor_of(solution))
    np.testing.assert_allclose(rotations.direction(partner), -n, atol=1e-13)


@pytest.mark.parametrize("m", [-3, -2, 1, 2])
def test_a_phase_factor_gives_the_same_n_with_a_shifted_tune(solved, m):
    """Odd m is not periodic on the grid, so the equation is checked point by point."""
    problem, solution, _ = solved
    angles, mu = fourier.grid_angles(problem.shape), 2 * np.pi * problem.tunes

    def spinor(at):
        return np.exp(-0.5j * m * at[1]) * solution.spinor(at)

    eigenvalue = solution.eigenvalue * np.exp(0.5j * m * mu[1])
    ahead = spinor(angles + mu[:, None, None, None])
    turned = rotations.apply(problem.matrices, spinor(angles))
    np.testing.assert_allclose(turned, eigenvalue * ahead, atol=1e-8)
    n = rotations.direction(spinor_of(solution))
    np.testing.assert_allclose(rotations.direction(spinor(angles)), n, atol=1e-12)


def test_there_are_no_other_solutions(solved):
    problem, solution, spectrum = solved
    family = solution.eigenvalue * np.exp(2j * np.pi * problem.tunes[1] * np.arange(-30, 31))
    family = np.concatenate([family, family.conj()])
    n = rotations.direction(spinor_of(solution))
    unspoilt = np.abs(spectrum.harmonics[:, :, 0, 27:35]).max(axis=(1, 2, 3)) < 1e-5
    assert unspoilt.sum() > 30
    for index in np.flatnonzero(unspoilt):
        assert np.abs(family - spectrum.eigenvalues[index]).min() < 1e-8
        other = rotations.direction(fourier.synthesize(spectrum.harmonics[index]))
        np.testing.assert_allclose(np.abs((other * n).sum(axis=0)), 1, atol=1e-6)


def test_minus_m_gives_the_same_field(solved):
    problem, solution, _ = solved
    other = solve_dense(Problem(-problem.quaternions, problem.tunes, UP))[0]
    assert other.eigenvalue == pytest.approx(-solution.eigenvalue)
    assert other.spin_tune == pytest.approx(solution.spin_tune)
    np.testing.assert_allclose(other.harmonics, solution.harmonics, atol=1e-10)


def test_truncation_spoils_the_constant_length_and_shows_in_the_residual():
    coarse = random_problem(1, (1, 7, 1))
    solution = solve_dense(coarse)[0]
    assert np.ptp(np.linalg.norm(spinor_of(solution), axis=0)) > 1e-4
    assert coarse.residuals(solution)[1] > 1e-4


@pytest.mark.parametrize(
    ("shape", "size", "seeds"),
    [((1, 61, 1), 0.3, 25), ((1, 15, 1), 0.2, 10), ((13, 13, 1), 0.1, 4), ((5, 5, 7), 0.03, 3)],
)
def test_the_default_solver_equals_the_dense_one(shape, size, seeds):
    for seed in range(seeds):
        problem = random_problem(seed, shape, size)
        dense, fast = solve_dense(problem)[0], solve_iteratively(problem, exact=True)
        assert fast.spin_tune == pytest.approx(dense.spin_tune, abs=1e-10), seed
        np.testing.assert_allclose(fast.mean_n, dense.mean_n, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_large_opening_angles_converge_to_an_invariant_field(seed):
    problem = random_problem(seed, (1, 101, 1), size=1.2)
    harmonics = fourier.analyze(problem.quaternions)
    solution, residual, *_ = solve_to_tolerance(harmonics, problem.tunes, UP, Settings())
    assert residual < 1e-8
    angles = fourier.grid_angles(problem.shape).reshape(3, -1)
    here = rotations.direction(solution.spinor(angles))
    ahead = rotations.direction(solution.spinor(angles + 2 * np.pi * problem.tunes[:, None]))
    turn = Rotation.from_quat(np.roll(problem.quaternions.reshape(4, -1), -1, axis=0).T)
    np.testing.assert_allclose(turn.apply(here.T.copy()), ahead.T, atol=1e-7)


def test_the_grid_grows_only_in_the_mode_that_needs_it():
    problem = random_problem(0, (1, 41, 1), size=1.0)
    harmonics = fourier.resized(fourier.analyze(problem.quaternions), (5, 41, 1))
    solution, residual, *_ = solve_to_tolerance(harmonics, problem.tunes, UP, Settings())
    assert residual < 1e-8
    assert solution.shape[0] == 5
    assert solution.shape[1] > 41


def test_signs_are_made_continuous_over_the_torus():
    maps = random_problem(5, (15, 17, 13), size=0.3).quaternions
    flipped = maps * np.random.default_rng(0).choice([-1, 1], maps.shape[1:])
    mended, in_doubt = with_continuous_sign(flipped)
    assert not in_doubt.any()
    np.testing.assert_array_equal(mended * np.sign(np.vdot(mended, maps)), maps)


def test_signs_on_a_coarse_grid_come_from_a_finer_one():
    def exact(modes):
        return rotations.from_vector(np.multiply.outer(UP, 9 * modes[1].real))

    def tracked(modes):
        return exact(modes) * np.sign(exact(modes)[0])

    torus, shape = Torus.linear(UP / 2, UP), (1, 9, 1)
    maps, expected = maps_on_grid(tracked, torus, shape, 1000), exact(torus.on_grid(shape))
    np.testing.assert_allclose(maps * np.sign(np.vdot(maps, expected)), expected, atol=1e-13)


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("distance", [0.1, -0.03, 1e-3, -1e-6])
@pytest.mark.parametrize("strength", [1e-4, 0.1, 0.45])
def test_the_single_resonance_model_has_its_closed_form(solver, distance, strength):
    tune, rate = 0.3137, np.hypot(distance, strength)
    field = xst.single_resonance_model(tune + distance, tune, strength, solver=solver)
    assert field.converged
    assert field.p_lim == pytest.approx(abs(distance) / rate, abs=1e-10)
    assert field.spin_tune == pytest.approx((tune + np.sign(distance) * rate) % 1, abs=1e-11)
    np.testing.assert_allclose(field.n([0, 1, 2])[:, 1], abs(distance) / rate, atol=1e-10)


def test_the_single_resonance_model_with_snakes_matches_the_references(references):
    block = references["single_resonance_with_snakes"]
    for row in block["rows"]:
        axes = np.radians(row["snake_axes_deg"])
        field = xst.single_resonance_model(0.61, 0.2360679775, 0.15, axes)
        found = {"folded": folded(field.spin_tune), "p_lim": field.p_lim}
        for name in row.keys() & found.keys():
            assert found[name] == pytest.approx(row[name], abs=block["tolerance"][name])


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((0.3137, 0.3137, 0.05), r"spin-orbit resonance nu = 0 \+ Qy"),
        ((0.6863, 0.3137, 0.0), r"spin-orbit resonance nu = 1 - Qy"),
        ((0.61, 1 / 6, 0.15, [0, np.pi / 2]), r"orbital resonance 6\*Qy = 1"),
    ],
)
def test_a_resonance_is_not_converged_and_is_named(arguments, named):
    with pytest.warns(xst.ConvergenceWarning, match=named):
        assert not xst.single_resonance_model(*arguments).converged
