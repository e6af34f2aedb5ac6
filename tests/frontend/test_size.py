"""Models built in loops, and large matrix variables."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import lcpg_model as lm
from tests.checks import assert_solved, minimise, scalars, solve

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


def test_an_objective_summed_in_a_loop():
    x, total = cp.Variable(1000), 0
    for i in range(x.size):
        total += x[i] ** 4 - 2 * x[i] ** 2
    problem = minimise(total)
    assert_solved(problem, solve(problem), -x.size)


def test_scalar_variables_and_constraints_made_in_a_loop():
    xs = scalars(1000)
    problem = minimise(cp.sum_squares(cp.hstack(xs)), *(x**2 >= 1 for x in xs))
    assert_solved(problem, solve(problem), len(xs))
    assert all(row.dual_value == pytest.approx(1, rel=1e-3) for row in problem.constraints)


def test_a_recurrence_nested_in_a_loop():
    start = cp.Variable(value=0.1)
    state, expected = start, 0.5
    for _ in range(60):
        state, expected = state + 0.01 * cp.nlp.sin(1.0 * start), expected + 0.01 * np.sin(0.5)
    assert solve(minimise(cp.square(state - expected))).status == cp.OPTIMAL
    assert start.value == pytest.approx(0.5, abs=1e-4)


def test_a_200_by_200_variable_stays_small():
    target = np.random.default_rng(0).standard_normal((200, 200))
    matrix, norm = cp.Variable((200, 200)), np.linalg.norm(target)
    problem = minimise(cp.sum_squares(matrix - target), cp.sum_squares(matrix) >= 4 * norm**2)
    tracemalloc.start()
    try:
        result = solve(problem)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_solved(problem, result, norm**2)
    assert peak < 200e6


def test_a_long_chain_of_nonlinear_equalities_takes_few_iterations():
    """A pendulum swung upright. With a weight for each row, violation fled to the cheapest one."""
    steps, h = 300, 5 / 300
    angle, speed = cp.Variable(steps + 1), cp.Variable(steps + 1)
    torque = cp.Variable(steps, bounds=[-2, 2])
    rows = [
        angle[1:] == angle[:-1] + h * speed[:-1],
        speed[1:] == speed[:-1] + h * (torque - cp.nlp.sin(angle[:-1])),
        cp.hstack([angle[0], speed[0], angle[-1] - np.pi, speed[-1]]) == 0,
    ]
    result = lm.solve(cp.Problem(cp.Minimize(h * cp.sum_squares(torque)), rows), max_iter=40)
    assert result.status == cp.OPTIMAL
    assert max(row.violation().max() for row in rows) < 1e-6


def test_curvatures_that_span_many_orders_do_not_slow_a_large_model():
    gains, p = 3 * np.random.default_rng(0).standard_normal(1000), cp.Variable(1000)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(p)) + gains @ p), [cp.sum(p) == 1])
    result = lm.solve(problem, max_iter=40)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(np.log(np.exp(gains).sum()))


def test_constraining_each_entry_of_a_large_product_is_refused():
    matrix = cp.Variable((160, 160))
    problem = cp.Problem(cp.Minimize(cp.trace(matrix)), [matrix.T @ matrix == np.eye(160)])
    with pytest.raises(lm.ModelError, match="sum_squares of the difference"):
        lm.solve(problem)


def test_blas_threads_are_limited_only_during_a_solve():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    x, before, during = cp.Variable(30), threads(), []
    problem = cp.Problem(cp.Minimize(cp.sum(cp.power(x - 1, 4))))
    lm.solve(problem, max_iter=1, callback=lambda it: during.append(threads()))
    assert min(during[0], default=1) == 1 and threads() == before
