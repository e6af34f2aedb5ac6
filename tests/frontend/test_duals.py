"""Duals have CVXPY's signs, and measure how the value moves with a constraint's level."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.checks import SOLVERS, assert_kkt, maximise, minimise, random_qcqp, solve

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


def convex_models():
    rng, x = np.random.default_rng(0), cp.Variable(5)
    a, b, c = rng.standard_normal((3, 5)), rng.random(3), rng.standard_normal(5)
    return {
        "linear": minimise(c @ x, a @ x <= b, x >= -1, x <= 2),
        "quadratic": minimise(cp.sum_squares(x - 3 * c), a @ x == b, x >= -9, x[0] <= 0),
        "l1 ball": minimise(cp.sum_squares(x - 3 * c), cp.norm1(x) <= 1),
        "utility": maximise(cp.sum(cp.log(x)), np.abs(a) @ x <= 1 + b),
        "log_sum_exp": minimise(cp.log_sum_exp(a @ x) + c @ x, cp.norm(x) <= 2, cp.sum(x) == 1),
        "minimax": maximise(cp.min(a @ x + b), cp.sum_squares(x) <= 1, c @ x == 0.1),
        "qcqp": random_qcqp(0, shift=0)[0],
    }


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", convex_models())
def test_convex_models_agree_with_clarabel(name, solver):
    problem, reference = convex_models()[name], convex_models()[name]
    result = solve(problem, solver=solver)
    assert result.status == cp.OPTIMAL and "global" in result.message
    assert result.value == pytest.approx(reference.solve(solver=cp.CLARABEL), rel=1e-5)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert np.shape(ours.dual_value) == ours.shape
        assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(2))
def test_nonconvex_duals_satisfy_the_kkt_conditions(seed, solver):
    problem, _ = random_qcqp(seed, l1=0)
    assert solve(problem, solver=solver).status == cp.OPTIMAL
    assert_kkt(problem)


@pytest.mark.parametrize(
    ("row", "dual"),
    [
        (lambda square: square >= 4, 0.75),
        (lambda square: square == 4, -0.75),
        (lambda square: -square == -4, 0.75),
        (lambda square: 1e6 * square >= 4e6, 0.75e-6),
        (lambda square: square >= 0.01, 0),
    ],
)
def test_the_dual_is_the_values_slope(row, dual):
    """With the level s the value is (sqrt(s) - 1/2)^2, whose slope at 4 is 3/4."""
    x = cp.Variable(2)
    constraint, cost = row(cp.sum_squares(x)), cp.sum_squares(x - np.array([0.3, 0.4]))
    for problem in minimise(cost, constraint), maximise(-cost, constraint):
        solve(problem)
        assert constraint.dual_value == pytest.approx(dual, rel=1e-4, abs=1e-10)
