"""Each kind of constraint: its solution, and its dual in CVXPY's sign and shape."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import lcpg_model as lm
from tests.problems.atoms import build, lines, symbols

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:.*NonPos")

CONVEX = lines("""
x <= b; X >= A; t <= -1; X[:, :1] <= -1; x <= t; T[:, :2, :2] >= 0; 2 * x == b; A @ x == a; X == x
t == 3; cp.sum(X, axis=0) == 1; cp.NonNeg(A @ x - 3); cp.NonNeg(X); cp.NonPos(X); cp.Zero(A @ x - 1)
P @ x <= -k; cp.multiply(p, x) >= 1; z == c; C @ z == 1j; cp.Zero(C @ z - 1); cp.real(z) >= 0
x == z; cp.abs(X) <= 0.5; cp.abs(z) <= 0.5; cp.norm(x) <= 0.5; cp.norm(x) <= k / 9
cp.norm(X, 2, axis=0) <= x; cp.norm_inf(x) <= 0.3; cp.norm1(x) <= 0.5; cp.maximum(X, Y.T) <= 0
cp.min(X, axis=1) >= t; cp.exp(X) <= 1; cp.hstack([cp.exp(t), x]) <= 0.5; cp.log(u) >= 0
cp.max(cp.abs(X), axis=0) <= 0.5; cp.SOC(t, x); cp.SOC(x, X); cp.SOC(v, X, axis=1); cp.SOC(t, z)
X[:, :3] >> 0; S << 1; H << np.eye(3); T[:, :, :3] >> 0; cp.ExpCone(x, y, u)
cp.ExpCone(t, 1, r - 2); cp.PowCone3D(u, x, y, 0.3)
cp.PowConeND(v, t + 3, np.array([0.2, 0.3, 0.5])); cp.PowConeND(X, x, np.full((3, 4), 1 / 3))
cp.RelEntrConeQuad(u, x, y, 3, 3)
""")


def nearest(case, maximize=False):
    """The feasible point nearest to the variables' values."""
    constraint = build(case, symbols())
    distance = sum(cp.sum_squares(v - v.value) for v in constraint.variables())
    return cp.Problem(cp.Maximize(-distance) if maximize else cp.Minimize(distance), [constraint])


def assert_same_solution(problem, reference):
    reference.solve(solver=cp.CLARABEL)
    assert lm.solve(problem).value == pytest.approx(reference.value, rel=2e-5, abs=1e-6)
    for constraint, expected in zip(problem.constraints, reference.constraints):
        for ours, theirs in zip(constraint.dual_variables, expected.dual_variables):
            if theirs.value is not None:
                assert np.shape(ours.value) == np.shape(theirs.value)
                assert_allclose(ours.value, theirs.value, rtol=5e-3, atol=2e-3)


@pytest.mark.parametrize("case", CONVEX)
def test_convex_constraint(case):
    assert_same_solution(nearest(case), nearest(case))


@pytest.mark.parametrize("case", ["x <= b", "A @ x == a", "cp.norm(x) <= 0.5", "S << 1"])
def test_duals_under_maximize(case):
    assert_same_solution(nearest(case, maximize=True), nearest(case, maximize=True))


@pytest.mark.parametrize(
    "case",
    lines("""
    cp.SOC(t + ZERO, Y[:, :1]); cp.SOC(x + ZERO, X); cp.SOC(v + ZERO, X, axis=1)
    cp.SOC(t + ZERO, z); S + ZERO >> 1.3 * np.eye(3); H + ZERO >> 1.5 * np.eye(3)
    U + ZERO >> -0.4 * np.eye(3); cp.stack([S, R]) + ZERO >> 1.2 * np.eye(3)
    """),
)
def test_a_cone_of_nonaffine_arguments(case):
    """ZERO is a nonlinear term that vanishes, so Clarabel can solve the same model."""
    vanishing = "(cp.nlp.sin(t) ** 2 + cp.nlp.cos(t) ** 2 - 1)"
    problem = nearest(case.replace("ZERO", vanishing))
    assert not problem.constraints[0].is_dcp()
    assert_same_solution(problem, nearest(case.replace("ZERO", "0 * t")))


def test_a_bilinear_matrix_inequality():
    """[[1, xy], [xy, 1]] is semidefinite where |xy| <= 1."""
    x = cp.Variable(2)
    inequality = cp.bmat([[1, x[0] * x[1]], [x[0] * x[1], 1]]) >> 0
    lm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1.5)), [inequality]))
    assert_allclose(x.value, [1, 1], atol=1e-4)
    assert_allclose(inequality.dual_value, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-3)


def test_data_on_the_edge_of_a_domain_does_not_block_the_start():
    x = cp.Variable(value=0.0)
    roots = cp.sum(cp.sqrt(cp.hstack([x - 3, 0])))
    assert lm.solve(cp.Problem(cp.Maximize(roots - x / 2))).value == pytest.approx(-1, abs=1e-6)


def support_of_ball(x):
    point = cp.Variable(x.shape)
    return cp.suppfunc(point, [cp.norm(point) <= 1])(x)


def least_bound(x):
    bound = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(bound), [cp.norm(x) <= bound]), [bound])


def negated_greatest_bound(x):
    bound = cp.Variable()
    return -partial_optimize(cp.Problem(cp.Maximize(bound), [cp.norm(x) <= -bound]), [bound])


@pytest.mark.parametrize("norm", [support_of_ball, least_bound, negated_greatest_bound])
def test_a_norm_written_as_a_convex_program(norm):
    x = cp.Variable(2)
    distance = cp.sum_squares(x - np.array([3.0, 4.0]))
    inside, outside = norm(x) <= 2, norm(x) >= 7
    for objective, constraints, value in [
        (distance, [inside], 9),
        (distance + 2 * norm(x), [], 9),
        (distance, [outside], 4),
    ]:
        problem = cp.Problem(cp.Minimize(objective), constraints)
        assert lm.solve(problem).value == pytest.approx(value, abs=1e-4)
    assert_allclose([inside.dual_value, outside.dual_value], [6, 4], atol=1e-2)
