"""Functions given as code."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der

import lcpg_model as lm

ATOMS = {
    "blackbox": lm.blackbox,
    "finite_sum": lambda fun, x: lm.finite_sum(fun, x, np.arange(5)),
    "expectation": lambda fun, x: lm.expectation(fun, x, lambda rng, size: size),
}
BAD_RETURNS = [
    None,
    1.0,
    (1.0,),
    (1.0, None),
    (None, [1.0, 1.0]),
    (1.0, [1.0, 1.0, 1.0]),
    ([1.0, 1.0], [1.0, 1.0]),
    (1j, [1.0, 1.0]),
    (1.0, [[1.0], [1.0, 1.0]]),
    ("1", [1.0, 1.0]),
    (np.nan, [1.0, 1.0]),
    (1.0, [np.inf, 1.0]),
]


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("returned", BAD_RETURNS, ids=str)
def test_a_bad_return_is_named_and_changes_nothing(atom, returned):
    def faulty(*_):
        return returned

    x = cp.Variable(2, value=[1.0, 2.0])
    with pytest.raises(lm.ModelError, match=rf"{atom}\[faulty\]"):
        lm.solve(cp.Problem(cp.Minimize(ATOMS[atom](faulty, x))))
    assert x.value.tolist() == [1, 2]


@pytest.mark.parametrize("atom", ATOMS)
def test_an_exception_in_mid_run_passes_through(atom):
    def fun(x, *_):
        if x[0] > -1:
            raise ZeroDivisionError
        return rosen(x), rosen_der(x)

    x = cp.Variable(2, value=[-1.2, 1.0])
    with pytest.raises(ZeroDivisionError):
        lm.solve(cp.Problem(cp.Minimize(ATOMS[atom](fun, x))))
    assert x.value.tolist() == [-1.2, 1]


def test_a_function_may_overwrite_its_input_and_reuse_its_output():
    gradient = np.zeros(2)

    def fun(x):
        value, gradient[:] = rosen(x), rosen_der(x)
        x[:] = np.nan
        return value, gradient

    x = cp.Variable(2, value=[-1.2, 1.0])
    lm.solve(cp.Problem(cp.Minimize(lm.blackbox(fun, x))))
    assert x.value == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_matrix, sp.dia_array, sp.lil_array])
def test_several_values(kind):
    x = cp.Variable(2)
    limit = lm.blackbox(lambda x: (x**2, kind(np.diag(2 * x))), x, size=2) <= [1, 4]
    lm.solve(cp.Problem(cp.Maximize(cp.sum(x)), [limit]))
    assert x.value == pytest.approx([1, 2], rel=1e-5)
    assert limit.dual_value == pytest.approx([0.5, 0.25], rel=1e-4)


def test_a_matrix_argument_keeps_its_layout():
    target, x = np.arange(6.0).reshape(2, 3), cp.Variable((2, 3))
    term = lm.blackbox(lambda x: (((x - target) ** 2).sum(), 2 * (x - target)), x)
    lm.solve(cp.Problem(cp.Minimize(term)))
    assert x.value == pytest.approx(target, abs=1e-4)
    x.value = np.zeros((2, 3))
    assert term.grad[x].toarray().ravel() == pytest.approx(-2 * target.ravel(order="F"))


def test_nan_marks_the_domain():
    x = cp.Variable(value=5.0)
    term = lm.blackbox(lambda x: (10 * x - np.log(x), 10 - 1 / x), x)
    lm.solve(cp.Problem(cp.Minimize(term)))
    assert x.value == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [{"fun": 3}, {"x": [cp.Variable()]}, {"size": 0}, {"size": 1.5}, {"lipschitz": -1}],
    ids=lambda change: next(iter(change)),
)
def test_bad_arguments(change):
    with pytest.raises(lm.ModelError, match="must be"):
        lm.blackbox(**{"fun": rosen, "x": cp.Variable(2)} | change)
