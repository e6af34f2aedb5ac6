"""A conic solver is given few variables, and its answer is that of the whole subproblem."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.subproblem.conic import reduction
from lcpg_model.subproblem.conic.through_cvxpy import Conic
from lcpg_model.subproblem.data import Request
from lcpg_model.subproblem.interior.solver import InteriorPoint
from tests.problems.subproblems import (
    METRICS,
    cold,
    hard_violation,
    infeasible_problem,
    random_problem,
    total_objective,
)

SIZE = 400


def solve_and_count(problem, request):
    sizes, solver = [], InteriorPoint()

    def solve(own, asked):
        sizes.append(own.center.size)
        return solver.solve(own, asked)

    return reduction.solve_reduced(problem, request, solve), sizes


@pytest.mark.parametrize("seed", range(16))
def test_the_answer_is_that_of_the_whole(seed):
    problem = random_problem(seed, SIZE, 6, METRICS[seed % 2], box=seed % 8 < 6, l1=seed < 12)
    whole = InteriorPoint().solve(problem, cold(problem))
    best = total_objective(problem, whole.step)
    for request in cold(problem), Request(whole.multipliers * 1.001):
        solution, sizes = solve_and_count(problem, request)
        np.testing.assert_allclose(solution.step, whole.step, atol=1e-5)
        step = Conic("CLARABEL").solve(problem, request).step
        assert total_objective(problem, step) == pytest.approx(best, rel=1e-5)
        assert hard_violation(problem, step) <= 1e-6
    is_local = problem.local and problem.is_curved
    assert sizes == [SIZE] if is_local else max(sizes) <= SIZE / 4


def test_an_infeasible_subproblem_has_no_answer():
    problem = infeasible_problem(0, size=SIZE, rows=4, metric="scalar")
    assert Conic("CLARABEL").solve(problem, cold(problem)) is None


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_a_sparse_fit_outside_a_ball_agrees_with_our_own_solver(solver):
    rng = np.random.default_rng(0)
    x, goal = cp.Variable(SIZE, bounds=[-1, 1.5]), rng.normal(size=SIZE)
    misfit = cp.sum_squares(cp.multiply(rng.uniform(1, 2, SIZE), x - goal)) + cp.norm1(x)
    problem = cp.Problem(cp.Minimize(misfit), [cp.norm1(x) <= 150, cp.sum(x) == 3, x @ goal >= 20])
    ours = lm.solve(problem, solver="NATIVE", warm_start=False)
    named = lm.solve(problem, solver=solver, warm_start=False, tol=1e-5)
    assert named.status == ours.status == cp.OPTIMAL
    assert named.value == pytest.approx(ours.value, rel=1e-5)
