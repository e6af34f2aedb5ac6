"""Spectral terms by their proximal maps, and matrix inequalities that are not affine."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as sla
from numpy.testing import assert_allclose

import lcpg_model as lm
from benchmarks.models import matrices
from lcpg_model.subproblem.native.spectral_prox import shrink
from tests.checks import minimise

RNG = np.random.default_rng(0)
WIDE, SQUARE = RNG.normal(size=(5, 7)), RNG.normal(size=(6, 6))
SQUARE = SQUARE + SQUARE.T


def wide(cost, rows=lambda X: [], data=WIDE):
    X = cp.Variable(data.shape)
    return minimise(cp.sum_squares(X - data) + cost(X), *rows(X))


def symmetric(cost, rows=lambda X: [], kind="symmetric"):
    X = cp.Variable(SQUARE.shape, **{kind: True})
    return minimise(cp.sum_squares(X - SQUARE) + cost(X), *rows(X))


CONVEX = {
    "nuclear": lambda: wide(lambda X: 3 * cp.normNuc(X)),
    "tall, shifted": lambda: wide(lambda X: cp.normNuc(2 * X - 1), data=WIDE.T),
    "two norms": lambda: wide(lambda X: 4 * cp.sigma_max(X) + cp.normNuc(X)),
    "nuclear ball": lambda: wide(lambda X: 0, lambda X: [cp.normNuc(X) <= 3]),
    "smooth row": lambda: wide(cp.normNuc, lambda X: [cp.sum_squares(X[0]) <= 0.1]),
    "bounds": lambda: wide(cp.normNuc, lambda X: [X >= -0.3, X <= 0.5]),
    "l1": lambda: wide(lambda X: cp.normNuc(X) + cp.sum(cp.abs(X))),
    "shifted l1": lambda: wide(lambda X: cp.normNuc(X) + cp.sum(cp.abs(X - 1)) / 2),
    "PSD": lambda: symmetric(lambda X: 0, kind="PSD"),
    "NSD": lambda: symmetric(lambda X: 0, kind="NSD"),
    "symmetric nuclear": lambda: symmetric(cp.normNuc),
    "correlation": lambda: symmetric(lambda X: 0, lambda X: [X >> 0, cp.diag(X) == 1]),
    "density": lambda: symmetric(cp.normNuc, lambda X: [cp.trace(X) == 1], "PSD"),
    "between": lambda: symmetric(lambda X: 0, lambda X: [X >> -np.eye(6), 2 * X << np.eye(6)]),
    "spread": lambda: symmetric(lambda X: 9 * cp.lambda_max(X) - 9 * cp.lambda_min(X)),
    "top two": lambda: symmetric(lambda X: 5 * cp.lambda_sum_largest(X, 2), kind="PSD"),
}


@pytest.mark.parametrize("name", CONVEX)
def test_values_and_duals_agree_with_clarabel(name):
    problem, reference = CONVEX[name](), CONVEX[name]()
    result = lm.solve(problem, solver="NATIVE")
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(reference.solve(solver="CLARABEL"), rel=2e-6)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert_allclose(ours.dual_value, theirs.dual_value, atol=5e-3)


@pytest.mark.parametrize("of_eigenvalues", [False, True])
@pytest.mark.parametrize("top", [1, 3, 5])
def test_the_maps_derivative_matches_differences(top, of_eigenvalues):
    matrix, move = (SQUARE, SQUARE @ SQUARE) if of_eigenvalues else (WIDE, WIDE[::-1])
    weights = 1.5 * (np.arange(len(matrix)) < top)

    def image(at):
        shrunk = shrink(at, weights, (0.0, np.inf), of_eigenvalues)
        return shrunk.matrix(shrunk.values)

    difference = (image(matrix + 1e-6 * move) - image(matrix - 1e-6 * move)) / 2e-6
    exact = shrink(matrix, weights, (0.0, np.inf), of_eigenvalues).derivative(move)
    assert_allclose(exact, difference, atol=1e-6)


def test_a_large_nuclear_norm_needs_no_conic_solver():
    problem, value = matrices.kept_nuclear_norm_50()
    assert "proximal map" in lm.reformulate(problem).explain()
    result = lm.solve(problem)
    assert (result.status, result.solver) == (cp.OPTIMAL, "NATIVE")
    assert result.value == pytest.approx(value, rel=1e-6)


def test_a_nuclear_norm_under_a_nonconvex_budget_keeps_to_it():
    problem, _ = matrices.completion_under_a_budget(30)
    result = lm.solve(problem)
    assert (result.status, result.solver) == (cp.OPTIMAL, "NATIVE")
    assert -1e-3 < problem.constraints[0].expr.value <= 0


def test_a_bmi_takes_tens_of_steps_and_has_the_gramian_as_its_dual():
    problem, value = matrices.regulator_as_a_bmi()
    result = lm.solve(problem)
    assert result.status == cp.OPTIMAL and result.iterations < 50
    assert result.value == pytest.approx(value, rel=1e-6)
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    A -= (np.linalg.eigvals(A).real.max() + 0.2) * np.eye(4)
    gramian = sla.solve_continuous_lyapunov(A + B @ problem.var_dict["K"].value, -np.eye(4))
    assert_allclose(problem.constraints[1].dual_value, gramian, atol=1e-3)


def test_the_dual_of_a_complex_matrix_inequality_has_full_rank():
    C = np.array([[2, 1j], [-1j, 3]])
    X, s = cp.Variable((2, 2), hermitian=True), cp.Variable(bounds=[1, 2])
    problem = minimise(cp.real(cp.trace(C @ X)) + 9 * s, s * X >> np.eye(2))
    assert lm.solve(problem).value == pytest.approx(14, rel=1e-5)
    assert_allclose(problem.constraints[0].dual_value, C, atol=1e-3)


@pytest.mark.parametrize("name", ["invariant_ellipsoid_bmi", "small_rank_two"])
def test_known_values(name):
    problem, value = matrices.MODELS[name]()
    result = lm.solve(problem)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-5))


def test_a_rank_limit_gives_the_truncated_decomposition():
    X, values = cp.Variable((6, 6), PSD=True), np.linalg.eigvalsh(SQUARE)
    result = lm.solve(
        minimise(cp.sum_squares(X - SQUARE), cp.trace(X) <= cp.lambda_sum_largest(X, 2))
    )
    assert result.value == pytest.approx(values[:-2] @ values[:-2], rel=1e-5)
