"""The check of users' derivatives, when it is asked for and when a solve has failed."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import lcpg_model as lm
from tests.checks import minimise

pytestmark = pytest.mark.filterwarnings("ignore:The solve ended")


def chain(size, fault=None):
    """Return the function x[1:] * sin(x[:-1]), with one entry of its Jacobian doubled."""

    def links(x):
        diagonals = [x[1:] * np.cos(x[:-1]), np.sin(x[:-1])]
        jacobian = sp.diags_array(diagonals, offsets=[0, 1], shape=(size - 1, size), format="lil")
        if fault:
            jacobian[fault] *= 2
        return x[1:] * np.sin(x[:-1]), jacobian.tocsr()

    x = cp.Variable(size, value=np.random.default_rng(size).uniform(0.3, 1.2, size))
    return minimise(cp.sum_squares(x), lm.blackbox(links, x, size=size - 1) >= 0.1)


@pytest.mark.parametrize("size", [5, 3000])
def test_one_wrong_entry_is_named_and_right_derivatives_pass(size):
    lm.check_gradients(chain(size))
    words = rf"blackbox\[links\].* of value {size - 3} in entry {size - 2} "
    with pytest.raises(lm.ModelError, match=words):
        lm.check_gradients(chain(size, fault=(size - 3, size - 2)))


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("is_right", [True, False])
def test_the_verdict_does_not_depend_on_the_unit_of_the_value(unit, is_right):
    x = cp.Variable(3, value=[0.0, 1.0, -40.0])
    cost = lm.blackbox(lambda v: (unit * np.sin(v).sum(), unit * np.cos(v * is_right)), x)
    if is_right:
        lm.check_gradients(minimise(cost))
    else:
        with pytest.raises(lm.ModelError, match=r"in entry [12] "):
            lm.check_gradients(minimise(cost))


def test_noise_and_kinks_are_not_blamed_on_the_derivative():
    x = cp.Variable(2, value=[0.0, 0.7])

    def noisy(v):
        return np.exp(v).sum() + 1e-7 * np.sin(1e12 * v.sum()), np.exp(v)

    def kinked(v):
        return np.maximum(v, 0).sum(), 1.0 * (v > 0)

    lm.check_gradients(minimise(lm.blackbox(noisy, x) + lm.blackbox(kinked, x)))


def test_differences_stay_inside_the_bounds():
    x, seen = cp.Variable(3, bounds=[0, 1], value=[0.0, 1.0, 0.5]), []

    def cubes(v):
        seen.append(v)
        return (v**3).sum(), 2 * v**2

    with pytest.raises(lm.ModelError, match="returns 8, and they give 12"):
        lm.check_gradients(minimise(lm.blackbox(cubes, 2 * x), x[2] <= 0.5, x[2] >= 0.4999))
    assert np.min(seen) >= 0 and (np.max(seen, axis=0) <= [2, 2, 1]).all()


def test_a_finite_sum_is_checked_too():
    def loss(w, rows):
        return np.mean((rows @ w) ** 2), rows.T @ (rows @ w) / len(rows)

    w = cp.Variable(2, value=[1.0, 2.0])
    with pytest.raises(lm.ModelError, match=r"finite_sum\[loss\]"):
        lm.check_gradients(minimise(lm.finite_sum(loss, w, np.arange(6.0).reshape(3, 2))))


def test_a_point_outside_the_domain_is_an_error_and_no_pass():
    cost = lm.blackbox(lambda v: (np.log(v).sum(), 1 / v), cp.Variable(2, value=[-1.0, 1.0]))
    with pytest.raises(lm.ModelError, match="no finite value"):
        lm.check_gradients(minimise(cost))


def test_a_failed_solve_names_the_function_whose_jacobian_is_transposed():
    matrix = np.array([[0.1, 3.0], [-3.0, 0.1]])

    def turned(v):
        return matrix @ v + v**3, matrix.T + np.diag(3 * v**2)

    x = cp.Variable(2)
    result = lm.solve(minimise(cp.sum_squares(x), lm.blackbox(turned, x, size=2) == [1, 1]))
    assert result.status == cp.INFEASIBLE_INACCURATE
    assert result.message.startswith("The derivative that blackbox[turned] returns disagrees")


def test_right_derivatives_are_not_blamed_for_an_infeasible_model():
    x = cp.Variable(2)
    result = lm.solve(minimise(0, lm.blackbox(lambda v: (v @ v, 2 * v), x) <= -1))
    assert result.status == cp.INFEASIBLE_INACCURATE
    assert "derivative" not in result.message and "gradient" not in result.message
