"""`lm.smoothed` stays within its accuracy of the term, and on the safe side of it."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((7, 3)), RNG.standard_normal(7)
ACCURACY = 1e-2
TERMS = {
    "max": cp.max,
    "abs": lambda r: cp.sum(cp.abs(r)),
    "hinge": lambda r: cp.sum(cp.pos(1 - r)),
    "maximum": lambda r: cp.maximum(r[0], 2 * r[1], r[2]),
    "l1": lambda r: 3 * cp.norm1(r),
    "l2": cp.norm,
    "infinity": cp.norm_inf,
}


@pytest.mark.parametrize("name", TERMS)
def test_in_the_objective(name):
    x = cp.Variable(3)
    term, rest = TERMS[name](A @ x - B), cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(lm.smoothed(term, ACCURACY) + rest))
    result = lm.solve(problem, solver="NATIVE")
    reached = problem.objective.value
    best = cp.Problem(cp.Minimize(term + rest)).solve(solver="CLARABEL")
    assert result.status == cp.OPTIMAL
    assert "lm.smoothed applied" in result.guarantee and "lm.smoothed applied" in result.message
    assert best - 1e-7 <= reached <= best + ACCURACY


def test_the_reported_value_is_the_objectives():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(lm.smoothed(cp.norm1(A @ x - B), ACCURACY)))
    assert problem.solve(method="lcpg") == pytest.approx(problem.objective.value)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("step", ["adaptive", "fixed"])
def test_in_a_constraint(name, step):
    x, points = cp.Variable(3, value=np.zeros(3)), []
    term, objective = TERMS[name](A @ x - B), cp.Minimize(cp.sum_squares(x - [3, -4, 5]))
    level = term.value + 1
    result = lm.solve(
        cp.Problem(objective, [lm.smoothed(term, ACCURACY) <= level]),
        solver="NATIVE",
        step=step,
        max_iter=30 if step == "fixed" else None,
        callback=lambda it: points.append(it.value(x)),
    )
    for x.value in points:
        assert term.value <= level
    tightened = cp.Problem(objective, [term <= level - ACCURACY]).solve(solver="CLARABEL")
    assert step == "fixed" or result.value <= tightened + 1e-4


def test_the_concave_side_is_refused():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [lm.smoothed(cp.norm1(x), 0.1) >= 1])
    with pytest.raises(lm.ModelError, match="smoothed"):
        lm.solve(problem)
