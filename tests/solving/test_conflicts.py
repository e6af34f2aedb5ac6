"""An ending that is not plainly optimal says where, and warns."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from benchmarks.models import endings
from tests.checks import maximise, minimise


def positions(result, problem):
    ids = [constraint.id for constraint in problem.constraints]
    return [ids.index(constraint.id) for constraint in result.conflict]


def test_the_conflict_is_the_three_rows_that_cannot_hold_together():
    problem, _ = endings.one_conflict_among_many()
    result = lm.solve(problem)
    assert result.status == cp.INFEASIBLE_INACCURATE
    assert positions(result, problem) == [7, 29, 30]
    assert all(f"constraint {at} " in result.message for at in (7, 29, 30))


def test_a_proven_conflict_names_labels_and_entries_and_leaves_out_the_rest():
    x = cp.Variable(4)
    demand = (x >= np.array([0, 0, 3, 0])).set_label("demand")
    problem = minimise(x[0] * x[1], cp.sum_squares(x) >= 1, demand, x[0] <= 9, x[2] + x[3] <= 2)
    result = lm.solve(problem)
    assert result.status == cp.INFEASIBLE and positions(result, problem) == [1, 3]
    assert "demand" in result.message and "entries 2, 3" in result.message


def test_the_duals_of_an_infeasible_lp_are_a_farkas_certificate():
    x = cp.Variable(2)
    A, b = np.array([[1, 0], [0, 1], [-1, -1]]), np.array([0, 0, -1])
    problem = minimise(0, A @ x <= b)
    assert lm.solve(problem).status == cp.INFEASIBLE
    y = problem.constraints[0].dual_value
    assert y.min() >= 0 and b @ y < -0.1 * y.max() and np.abs(A.T @ y).max() < 1e-6 * y.max()


def test_a_solved_model_has_no_conflict():
    x = cp.Variable()
    assert lm.solve(minimise(x**2, cp.abs(x) >= 1)).conflict == []


VALLEYS = {
    "root": (lambda a, b: ((b - cp.sqrt(a)) ** 2, []), cp.UNBOUNDED_INACCURATE),
    "parabola": (lambda a, b: (0, [b == a**2]), cp.UNBOUNDED_INACCURATE),
    "too narrow to follow far": (lambda a, b: ((b - a**2) ** 2, []), cp.USER_LIMIT),
}


@pytest.mark.parametrize("name", VALLEYS)
def test_the_variables_that_run_off_along_a_curved_valley_are_named(name):
    a, b, c = (cp.Variable(name=name, value=1.0) for name in ("ahead", "bent", "calm"))
    valley, status = VALLEYS[name]
    cost, rows = valley(a, b)
    result = lm.solve(minimise(cost - a + (c - 2) ** 2, *rows), max_iter=500)
    assert result.status == status
    assert "ahead" in result.message and "bent" in result.message and "calm" not in result.message


def test_an_answer_on_an_implied_domain_says_so():
    x = cp.Variable(name="x")
    result = lm.solve(minimise(x**3 + x))
    assert result.status == cp.OPTIMAL and abs(result.value) < 1e-6
    assert "implied domain" in result.message
    assert "implied domain" not in lm.solve(minimise(x**3 - x)).message


def test_a_parameter_that_has_lost_its_effect_is_moved_or_named():
    t = np.linspace(1, 5, 9)
    size, rate = cp.Variable(value=1.0), cp.Variable(name="rate", value=80.0)
    result = lm.solve(minimise(cp.sum_squares(size * cp.exp(-rate * t) - 2 * np.exp(-t / 2))))
    assert result.value < 1e-10 or ("plateau" in result.message and "rate" in result.message)


def ring():
    x = cp.Variable(2)
    return maximise(x[0] * x[1], cp.sum_squares(x) <= 2)


def test_an_unfinished_solve_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="user_limit") as caught:
        ring().solve(method="lcpg", max_iter=0)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("options", [{}, {"callback": lambda it: True}])
def test_neither_an_answer_nor_a_stop_that_was_asked_for_warns(options):
    with warnings.catch_warnings(action="error"):
        assert lm.solve(ring(), **options).status in (cp.OPTIMAL, cp.USER_LIMIT)


def test_a_solver_that_keeps_failing_is_named():
    x = cp.Variable(2)
    problem = minimise(cp.sum_squares(x - 0.3), cp.norm(x) >= 1)
    with pytest.warns(UserWarning, match="CLARABEL failed"):
        lm.solve(problem, solver="CLARABEL", solver_opts={"max_iter": 1})


def test_the_guarantee_says_what_was_searched():
    assert "Check for a saddle point: no descent was found" in lm.solve(ring()).guarantee
