"""A solve's cones and convex programs share nothing with the user's CVXPY objects."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.linalg import norm
from numpy.testing import assert_allclose

import lcpg_model as lm
from lcpg_model.frontend.compiled import compiled
from lcpg_model.ops.program import Program
from lcpg_model.subproblem.conic.through_cvxpy import Conic
from lcpg_model.subproblem.data import Metric, Request, Subproblem

TARGETS = 5 * np.random.default_rng(0).normal(size=(12, 3))


def least_bound(x, scale):
    bound = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(bound), [scale * cp.norm(x) <= bound]), [bound])


def support(x, scale):
    point = cp.Variable(3)
    return scale * cp.suppfunc(point, [cp.norm(point) <= 1])(x)


def on_threads(function):
    with ThreadPoolExecutor(4) as pool:
        return np.array(list(pool.map(function, TARGETS)))


def projection(cones, target):
    zero, free, none = np.zeros(3), np.full(3, np.inf), np.zeros(0)
    rows = none, np.zeros((0, 3)), none, none, none
    problem = Subproblem(zero, -target, Metric(1.0), -free, free, *rows, cones=cones)
    return Conic("CLARABEL").solve(problem, Request(none)).step


@pytest.mark.parametrize(
    "ball",
    [
        lambda x, scale: cp.SOC(cp.Constant(1.0), scale * x),
        lambda x, scale: cp.SOC(cp.Constant(1.0), cp.CallbackParam(lambda: scale.value) * x),
        lambda x, scale: least_bound(x, scale) <= 1,
        lambda x, scale: support(x, scale) <= 1,
    ],
)
def test_threads_share_a_snapshot_after_its_parameter_has_changed(ball):
    x, scale = cp.Variable(3, value=np.ones(3)), cp.Parameter(nonneg=True, value=2.0)
    constraint = ball(x, scale)
    cones = compiled(cp.Problem(cp.Minimize(cp.sum(x)), [constraint])).cones
    snapshot, held, filters = cones.snapshot(), x.value, list(warnings.filters)
    scale.value, lengths = 4.0, norm(TARGETS, axis=1)
    assert_allclose(on_threads(snapshot.violation), 2 * lengths - 1, rtol=1e-5)
    steps = on_threads(lambda target: projection(snapshot, target))
    assert_allclose(steps, TARGETS / lengths[:, None] / 2, atol=1e-3)
    assert x.value is held and all(dual.value is None for dual in constraint.dual_variables)
    assert warnings.filters == filters
    assert cones.snapshot().violation(TARGETS[0]) == pytest.approx(4 * lengths[0] - 1, rel=1e-5)


def test_without_parameters_one_snapshot_serves():
    X = cp.Variable((2, 2), PSD=True)
    cones = compiled(cp.Problem(cp.Minimize(cp.trace(X)))).cones
    assert cones.snapshot() is cones.snapshot() is not cones


def test_threads_evaluate_a_program_after_its_parameter_has_changed():
    x, scale = cp.Variable(3), cp.Parameter(nonneg=True, value=2.0)
    atom = least_bound(x, scale)
    problem = cp.Problem(cp.Minimize(atom + cp.sum_squares(x - [3, 4, 0])))
    (op,) = (node.op for node in compiled(problem).graph.nodes if isinstance(node.op, Program))
    scale.value = 4.0
    values = on_threads(lambda point: op.forward([point])[0][0])
    assert_allclose(values, 2 * norm(TARGETS, axis=1), rtol=1e-5)
    assert all(variable.value is None for variable in atom.variables())
    assert atom.args[0].constraints[0].dual_value is None
    assert lm.solve(problem).value == pytest.approx(16, rel=1e-5)
