"""Each atom's second derivatives, as products and as a sparse matrix, against differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lcpg_model as lm
from lcpg_model.autodiff import sparse_derivatives
from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.sparse_derivatives import SparseDerivatives
from lcpg_model.frontend.compiled import compiled
from tests.checks import minimise
from tests.ops.test_atoms import REGIMES
from tests.problems.atoms import CASES, Oracle, build, lines

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:conv is deprecated")

ADDED = lines("""
lm.smoothed(cp.norm(X, 2, axis=0), 0.8); lm.smoothed(cp.max(X, axis=1), 2)
lm.smoothed(cp.abs(X), 0.4); lm.smoothed(cp.pos(X), 0.4); lm.smooth(cp.exp(x), lipschitz=1)
cp.exp(cp.sum(cp.exp(X @ Y / 9)) / 9)
lm.blackbox(lambda w: (np.sin(w).prod(), np.sin(w).prod() / np.tan(w)), cp.exp(x / 4))
cp.square(lm.blackbox(lambda w: (w**3, sp.diags_array(3 * w**2)), A @ x, size=3))
""")
ALL_LINKED = [(sparse_derivatives, "LONGEST_SQUARED_ROW", 1), (sparse_derivatives, "FEW_TERMS", 0)]


def full_hessian(derivatives, hessian):
    upper = derivatives.hessian.matrix(hessian.entries).toarray()
    size = derivatives.links.shape[1]
    spread = np.vstack([np.eye(size), derivatives.links.matrix(hessian.links).toarray()])
    return spread.T @ (upper + np.triu(upper, 1).T) @ spread


@pytest.mark.parametrize("case", CASES + ADDED)
def test_second_derivatives(case):
    expr, rng, step = build(case), np.random.default_rng(0), 1e-6
    for regime in (REGIMES[0], REGIMES[-1] + ALL_LINKED):
        with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
            for setting in regime:
                patch.setattr(*setting)
            oracle = Oracle(expr)
            x, trace = oracle.x, oracle.tape.run(oracle.x)
            weights, move = rng.normal(size=oracle.value(x).size), rng.normal(size=x.size)
            ahead, behind = (weights @ oracle.jacobian(x + h * move) for h in (step, -step))
            turn = (ahead - behind) / (2 * step)
            error = {"rtol": 0, "atol": 3e-5 * max(1, np.abs(turn).max(initial=0))}
            assert_allclose(HessianProducts(oracle.tape, trace, weights) @ move, turn, **error)
            derivatives = SparseDerivatives(oracle.tape)
            first = derivatives.first(trace)
            jacobian = derivatives.jacobian.matrix(first.jacobian).toarray()
            assert_allclose(jacobian, oracle.jacobian(x), rtol=1e-9, atol=1e-11)
            hessian = full_hessian(derivatives, derivatives.second(first, weights))
            assert_allclose(hessian @ move, turn, **error)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, data: cp.sum_squares(data @ x),
        lambda x, data: cp.square(cp.sum(x) - 1),
        lambda x, data: cp.log_sum_exp(x),
        lambda x, data: lm.smooth(cp.norm(x)),
        lambda x, data: cp.sum(cp.exp(x)) * cp.sum_squares(x),
    ],
)
def test_a_long_row_is_never_squared(term):
    x, data = cp.Variable(2000), np.random.default_rng(0).normal(size=(3, 2000))
    derivatives = SparseDerivatives(compiled(minimise(term(x, data))).model.tape)
    assert derivatives.hessian.size + derivatives.links.size <= 4 * x.size


@pytest.mark.parametrize("factor", [lambda t: t, lambda t: 1 / t, lambda t: cp.exp(1 / t)])
def test_a_scalar_times_a_long_vector_keeps_the_jacobian_sparse(factor):
    x, t = cp.Variable(2000), cp.Variable()
    model = compiled(minimise(t, x[1:] == factor(t) * x[:-1])).instance()
    jacobian = model.linearize(model.evaluate(np.ones(model.size))).jacobian
    assert sp.issparse(jacobian) and jacobian.nnz <= 3 * x.size


def test_only_code_and_rare_matrix_atoms_take_differences():
    found = set()
    for case in CASES:
        tape = Oracle(build(case)).tape
        found |= {tape.batches[b].op.name for b in tape.varying if tape.batches[b].op.is_opaque}
    rare = {"pf_eigenvalue", "gen_lambda_max"}
    assert found == rare
