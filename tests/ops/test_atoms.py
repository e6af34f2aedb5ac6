"""Each rule's value against CVXPY's, and its slope against finite differences or convexity."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lcpg_model.autodiff import blocks, tape
from lcpg_model.frontend.compiled import compiled
from lcpg_model.frontend.rules import affine as rules_affine
from lcpg_model.frontend.rules import nonlinear as rules_nonlinear
from lcpg_model.linalg import arrays
from tests.problems.atoms import (
    CASES,
    NONSMOOTH,
    PARAMETRIC,
    SHAPING,
    Oracle,
    build,
    flat_value,
    symbols,
)

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:conv is deprecated")

_UNFOLDED = [
    (rules_affine, "FOLD_LIMIT", 0),
    (rules_nonlinear, "STACKED_SIDE", 0),
    (tape, "MERGE_LIMIT", 0),
]
_SPARSE = [(blocks, "SMALL", 0), (arrays, "SMALL", 0), (arrays, "DENSE_FILL", np.inf)]
# Small cases take the paths of large models once the thresholds are lowered.
REGIMES = [[], _UNFOLDED, _SPARSE, _UNFOLDED + _SPARSE]


def assert_matches(oracle, expr):
    assert_allclose(oracle.value(oracle.x), flat_value(expr), rtol=1e-9, atol=1e-11)
    jacobian, step = oracle.jacobian(oracle.x), 1e-6
    for direction in np.random.default_rng(0).standard_normal((2, oracle.x.size)):
        ahead, behind = (oracle.value(oracle.x + h * direction) for h in (step, -step))
        assert_allclose(jacobian @ direction, (ahead - behind) / (2 * step), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_value_and_jacobian(case):
    expr = build(case)
    for regime in REGIMES:
        with pytest.MonkeyPatch.context() as patch:
            for setting in regime:
                patch.setattr(*setting)
            assert_matches(Oracle(expr), expr)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_high_norm_neither_overflows_nor_vanishes(scale):
    oracle = Oracle(cp.pnorm(cp.Variable(2), 200))
    assert oracle.value(np.full(2, scale)) == pytest.approx(scale * 2 ** (1 / 200))


def change_parameters(names):
    for name, other in vars(symbols(seed=1)).items():
        if type(other) is cp.Parameter and other.sparse_idx is not None:
            getattr(names, name).value_sparse = other.value_sparse
        elif type(other) is cp.Parameter:
            getattr(names, name).value = other.value


@pytest.mark.parametrize("case", PARAMETRIC)
def test_new_parameter_values_need_no_new_graph(case):
    names = symbols()
    expr = build(case, names)
    oracle = Oracle(expr)
    before = oracle.value(oracle.x)
    change_parameters(names)
    oracle.load()
    assert not np.allclose(oracle.value(oracle.x), before)
    assert_matches(oracle, expr)


@pytest.mark.parametrize("case", SHAPING)
def test_a_parameter_that_shapes_the_graph_is_followed(case):
    names = symbols()
    problem = cp.Problem(cp.Minimize(cp.sum(build(case, names))))
    first = compiled(problem)
    assert compiled(problem) is first
    change_parameters(names)
    source = compiled(problem)
    point = source.instance().evaluate(source.layout.start())
    assert point.objective == pytest.approx(problem.objective.value)


_CONVEX_COMPLEX = ["cp.abs(z)", "cp.norm(z)", "cp.norm_inf(z)", "cp.normNuc(Z)", "cp.lambda_max(H)"]


@pytest.mark.parametrize("case", NONSMOOTH + _CONVEX_COMPLEX)
def test_subgradient_inequality_at_kinks_ties_and_elsewhere(case):
    expr, rng = build(case), np.random.default_rng(0)
    oracle, sign = Oracle(expr), 1 if expr.is_convex() else -1
    size = oracle.x.size
    for x in (np.zeros(size), np.ones(size), *rng.integers(-1, 2, (2, size)) * 1.0, oracle.x):
        value, jacobian = oracle.value(x), oracle.jacobian(x)
        for step in rng.standard_normal((12, size)) * np.logspace(-3, 1, 12)[:, None]:
            assert (sign * (oracle.value(x + step) - value - jacobian @ step) >= -1e-10).all()
