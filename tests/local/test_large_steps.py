"""Steps along a face and on working sets, against conditions recomputed in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lcpg_model as lm
from benchmarks.models.learning import THETA, Regression, nmf
from lcpg_model.frontend.compiled import compiled
from lcpg_model.local.barrier import plan
from lcpg_model.model.penalties import stretched
from lcpg_model.model.transforms import restricted
from reproductions import qcqp
from tests.checks import minimise


def keeps_the_promise(result):
    path = [
        r
        for r in result.history
        if r.iteration >= next(r.iteration for r in result.history if r.feasible)
    ]
    is_inside = all(record.feasible and record.slack >= 0 for record in path)
    return is_inside and (np.diff([record.objective for record in path]) <= 0).all()


def l1_residual(gradient, w, weight):
    held = np.maximum(np.abs(gradient) - weight, 0)
    return np.where(w == 0, held, np.abs(gradient + weight * np.sign(w))).max()


def mcp_gradient(data, w):
    """Of the loss and the penalty's concave part."""
    concave = np.clip(w / THETA, -data.beta, data.beta)
    return data.X.T @ (data.X @ w - data.y) / data.y.size - concave


@pytest.mark.parametrize("convex", [True, False])
def test_the_qcqp_ends_at_a_kkt_point_in_few_steps(convex):
    data = qcqp.generate(1500, convex, 3)
    problem, x = qcqp.build(data)
    result, x = lm.solve(problem), x.value
    slopes = [F.T @ (F @ x) - data.shift * x + b for F, b in zip(data.factors, data.b)]
    duals = [1.0, *(c.dual_value for c in problem.constraints)]
    gradient = np.dot(duals, [*slopes, x / np.linalg.norm(x)])
    assert result.status == cp.OPTIMAL and l1_residual(gradient, x, 1.0) < 1e-3
    assert result.gradients < 22 and keeps_the_promise(result)


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25, 1e45])
def test_data_beyond_single_precision_still_gives_the_least_squares_answer(unit):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((700, 400)), rng.standard_normal(700)
    x = cp.Variable(400)
    result = lm.solve(minimise(cp.sum_squares(unit * A @ x - unit * b)))
    assert result.status == cp.OPTIMAL
    assert_allclose(x.value, np.linalg.lstsq(A, b)[0], atol=1e-5)


def test_rows_whose_constants_mislead_get_their_own_curvature():
    """The objective is flat on half the variables, where the row is ill-conditioned."""
    rng = np.random.default_rng(0)
    A, F = rng.standard_normal((150, 300)), rng.standard_normal((330, 300))
    x, c = cp.Variable(300), rng.standard_normal(300)
    problem = minimise(cp.sum_squares(A @ x) + c @ x, cp.sum_squares(F @ x) <= 1)
    result = lm.solve(problem)
    hessian = 2 * (A.T @ A + problem.constraints[0].dual_value * F.T @ F)
    assert result.status == cp.OPTIMAL and result.gradients < 80
    assert_allclose(x.value, np.linalg.solve(hessian, -c), atol=1e-3 * np.abs(x.value).max())


def test_a_factorisation_meets_its_conditions_and_plans_no_newton_steps(monkeypatch):
    monkeypatch.setattr(plan, "NewtonPlan", lambda model: pytest.fail("it was planned"))
    rng = np.random.default_rng(0)
    A = rng.random((400, 6)) @ rng.random((6, 60)) + rng.random((400, 60))
    problem = nmf(A, rank=4)
    result, (W, H) = lm.solve(problem), (factor.value for factor in problem.variables())
    for factor, gradient in ((W, (W @ H - A) @ H.T), (H, W.T @ (W @ H - A))):
        assert np.abs(np.minimum(factor, gradient)).max() < 1e-2
    assert result.status == cp.OPTIMAL and keeps_the_promise(result)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share", [0.25, 1.0])
def test_a_restricted_model_agrees_with_the_whole_where_the_rest_is_zero(seed, share):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 300))
    X = [X, np.asfortranarray(X), sp.csr_array(X), sp.csc_array(X)][seed]
    W, b, weight = cp.Variable((300, 2)), cp.Variable(), cp.Parameter(nonneg=True, value=0.3)
    smooth = cp.sum(cp.logistic(X @ W + b)) + cp.sum_squares(X @ (W[:, 0] - 1)) + cp.sum(cp.exp(W))
    penalty, row = cp.sum(lm.mcp(W, 0.5, 3)), cp.sum(lm.scad(W[:, 1], 1, 4)) - b**2
    problem = minimise(smooth + weight * penalty, row <= 9, W >= -5)
    source = compiled(problem)
    chosen, x = np.sort(rng.choice(601, 90, replace=False)), np.zeros(601)
    x[chosen] = rng.standard_normal(90)
    for variable in (W, b):
        variable.value = source.layout.value(variable, x)
    softened = source.instance()
    parts = [node.op for node in softened.model.graph.nodes if node.op.is_penalty]
    softened.soften({op: stretched(op, 1 / share) for op in parts})
    own = restricted(softened, chosen)
    point, slopes = own.defined_at(x[chosen])
    eased = cp.sum(lm.mcp(W, 0.5, 3 / share))
    assert own.as_written(point)[1] == pytest.approx((smooth + weight * eased).value)
    assert point.rows == pytest.approx([row.value - 9]) and (own.box[0] >= -5).sum() >= 89
    whole = source.instance().defined_at(x)[1]
    assert share < 1 or np.allclose(slopes.gradient, whole.gradient[chosen])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("nonneg", [False, True])
def test_a_wide_lasso_is_certified_on_every_column(form, nonneg):
    data = Regression.drawn(1, 150, 3000, 0.05)
    w, b = cp.Variable(3000, nonneg=nonneg), cp.Variable()
    loss = cp.sum_squares(form(data.X) @ w + b - data.y) / 300
    result = lm.solve(minimise(loss + data.beta * cp.norm1(w)))
    errors = data.X @ w.value + b.value - data.y
    gradient = data.X.T @ errors / 150
    gradient = np.where(nonneg & (w.value == 0), np.minimum(gradient, 0), gradient)
    assert result.status == cp.OPTIMAL and abs(errors.mean()) < 1e-4
    assert l1_residual(gradient, w.value, data.beta) < 1e-3 * data.beta
    assert result.iterations < 12 and keeps_the_promise(result)


def test_columns_in_uneven_units_cost_a_lasso_few_more_steps():
    data, results = Regression.drawn(5, 150, 1500, 0.05), []
    for units in (np.ones(1500), 10 ** np.random.default_rng(0).uniform(-2, 2, 1500)):
        w = cp.Variable(1500)
        loss = cp.sum_squares((data.X * units) @ w - data.y) / 300
        results.append(lm.solve(minimise(loss + data.beta * cp.norm1(cp.multiply(units, w)))))
    even, uneven = results
    assert uneven.value == pytest.approx(even.value) and uneven.gradients < 3 * even.gradients


def test_easing_into_a_weak_penalty_finds_a_better_basin_than_a_start_off_zero():
    data = Regression.drawn(2, 200, 1000)
    problem = data.problem()
    result, w = lm.solve(problem), problem.var_dict["w"]
    assert result.status == cp.OPTIMAL and keeps_the_promise(result)
    assert l1_residual(mcp_gradient(data, w.value), w.value, data.beta) < 1e-2 * data.beta
    w.value = np.full(1000, 1e-9)
    assert result.value < 0.95 * lm.solve(cp.Problem(problem.objective)).value


def test_a_sparse_fit_under_a_nonconvex_constraint():
    data = Regression.drawn(3, 200, 1500, 0.1)
    problem = data.with_a_group_served(0.05)
    result, w = lm.solve(problem), problem.var_dict["w"].value
    errors, dual = data.X[:20] @ w - data.y[:20], problem.constraints[0].dual_value
    gradient = mcp_gradient(data, w) + dual * data.X[:20].T @ (2 * errors / (1 + errors**2)) / 20
    assert result.status == cp.OPTIMAL and dual > 0 and np.log1p(errors**2).mean() <= 0.05
    assert l1_residual(gradient, w, data.beta) < 1e-2 * data.beta and keeps_the_promise(result)


def test_a_run_cut_short_reports_the_residual_of_the_whole_model():
    result = lm.solve(Regression.drawn(4, 200, 2000).problem(), max_iter=1)
    assert result.status == cp.USER_LIMIT and result.kkt.stationarity > 1e-3


def test_the_qcqps_derivative_matches_its_dense_kkt_system():
    data, rng = qcqp.generate(1100, False, 0), np.random.default_rng(0)
    b = cp.Parameter(data.n, value=data.b[0])
    problem, x = qcqp.build(qcqp.Data(data.factors, [b, *data.b[1:]], data.shift, radius=100))
    lm.solve(problem, tol=1e-8)
    x.gradient = rng.standard_normal(data.n)
    lm.backward(problem)
    free, duals = x.value != 0, np.array([1.0, *(c.dual_value for c in problem.constraints[:-1])])
    curvatures = [(F.T @ F).toarray() - data.shift * np.eye(data.n) for F in data.factors]
    normals = np.array([Q @ x.value + own for Q, own in zip(curvatures, data.b)])[1:]
    normals = normals[duals[1:] > 1e-9][:, free]
    hessian = np.tensordot(duals, curvatures, 1)[np.ix_(free, free)]
    system = np.block([[hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
    wanted = -np.linalg.solve(system, np.append(x.gradient[free], np.zeros(len(normals))))
    assert_allclose(b.gradient[free], wanted[: free.sum()], atol=1e-4 * np.abs(wanted).max())
    assert np.abs(b.gradient[~free]).max() < 1e-9
