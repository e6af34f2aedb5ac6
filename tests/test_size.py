"""Models built in loops, and large matrix variables."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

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
