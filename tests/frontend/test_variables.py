"""Variable attributes, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lcpg_model as lm
from lcpg_model.frontend.compiled import compiled
from lcpg_model.frontend.cvxpy_internals import value_of
from lcpg_model.linalg.arrays import dense

PATTERN = ([2, 0, 1, 0], [0, 2, 1, 0])
RAMP = np.arange(9.0).reshape(3, 3) / 10
SQUARE = (3, 3)
KINDS = [
    *((SQUARE, {name: True}) for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag")),
    *((SQUARE, {name: True}) for name in ("PSD", "NSD", "hermitian", "complex", "imag")),
    (SQUARE, {"sparsity": PATTERN}),
    (SQUARE, {"bounds": [-0.3, 0.2]}),
    (SQUARE, {"bounds": [-RAMP, None]}),
    (SQUARE, {"bounds": [np.where(RAMP > 0.4, -np.inf, 0.0), np.inf]}),
    (SQUARE, {"nonneg": True, "bounds": [-1, 0.2]}),
    (SQUARE, {"symmetric": True, "nonneg": True}),
    (SQUARE, {"PSD": True, "nonneg": True}),
    (SQUARE, {"diag": True, "nonpos": True}),
    (SQUARE, {"sparsity": PATTERN, "nonneg": True}),
    (SQUARE, {"sparsity": PATTERN, "bounds": [-0.3, 0.2]}),
    (SQUARE, {"sparsity": PATTERN, "complex": True}),
    (SQUARE, {"PSD": True, "complex": True}),
    ((1, 1), {"hermitian": True}),
    ((1, 1), {"PSD": True}),
    ((1,), {"complex": True}),
    ((2, 3, 3), {"symmetric": True}),
    ((2, 3, 3), {"PSD": True}),
    ((2, 1, 3), {"nonneg": True}),
]


def projection(shape, attributes):
    rng, variable = np.random.default_rng(0), cp.Variable(shape, **attributes)
    target = rng.standard_normal(shape)
    if variable.is_complex():
        target = target + 1j * rng.standard_normal(shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(variable - target))), variable, target


@pytest.mark.filterwarnings("ignore:::cvxpy")
@pytest.mark.parametrize(("shape", "attributes"), KINDS, ids=lambda kind: str(list(kind)))
def test_projection_matches_clarabel(shape, attributes):
    reference, expected, _ = projection(shape, attributes)
    reference.solve(solver=cp.CLARABEL)
    problem, variable, _ = projection(shape, attributes)
    assert lm.solve(problem).value == pytest.approx(reference.value, abs=1e-5)
    assert_allclose(dense(value_of(variable)), dense(value_of(expected)), atol=5e-4)
    source = compiled(problem)
    assert source.instance().evaluate(source.layout.start()).objective == pytest.approx(
        problem.value
    )


def test_a_complex_symmetric_variable_equals_its_plain_transpose():
    problem, variable, target = projection(SQUARE, {"complex": True, "symmetric": True})
    lm.solve(problem)
    assert_allclose(variable.value, (target + target.T) / 2, atol=1e-5)


def test_a_symmetric_variable_obeys_the_bounds_of_both_triangles():
    problem, variable, target = projection(SQUARE, {"symmetric": True, "bounds": [-RAMP, RAMP]})
    lm.solve(problem)
    limit = np.minimum(RAMP, RAMP.T)
    assert_allclose(variable.value, np.clip((target + target.T) / 2, -limit, limit), atol=1e-5)


def test_sparse_bounds():
    limit = sp.coo_array((np.full(4, 0.1), PATTERN), shape=SQUARE)
    problem, variable, target = projection(SQUARE, {"sparsity": PATTERN, "bounds": [-limit, limit]})
    lm.solve(problem)
    expected = np.clip(target, -limit.toarray(), limit.toarray())
    assert_allclose(variable.value_sparse.toarray(), expected, atol=1e-6)


def test_parameter_bounds_are_read_at_each_solve():
    limit = cp.Parameter(3, name="limit")
    problem, variable, target = projection((3,), {"bounds": [-2 * limit, limit]})
    with pytest.raises(lm.ModelError, match="Parameter limit has no value"):
        lm.solve(problem)
    for limit.value in (np.full(3, 5.0), np.array([0.1, 0.01, 0.3])):
        lm.solve(problem)
        assert_allclose(variable.value, np.clip(target, -2 * limit.value, limit.value), atol=1e-5)


def test_a_nonconvex_model_of_a_semidefinite_variable():
    """Among matrices of unit trace, those of rank one have the greatest Frobenius norm."""
    matrix = cp.Variable(SQUARE, PSD=True)
    problem = cp.Problem(cp.Maximize(cp.sum_squares(matrix)), [cp.trace(matrix) == 1])
    assert lm.solve(problem).value == pytest.approx(1, abs=1e-5)
    assert_allclose(np.linalg.eigvalsh(matrix.value), [0, 0, 1], atol=1e-5)
