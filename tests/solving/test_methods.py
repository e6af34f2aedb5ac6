"""`explain()`, the log and `Result` name the method that ran, and speak of the user's model."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.result import MethodName
from tests.checks import minimise

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "results.md"


def difference_of_convex():
    x = cp.Variable(2)
    return minimise(cp.sum_squares(x - 1) + (cp.norm1(x) - cp.norm(x)) / 2)


def logistic():
    data, x = np.random.default_rng(0).normal(size=(30, 3)), cp.Variable(3)
    return minimise(cp.sum(cp.logistic(data @ x)), cp.sum(lm.scad(x, 1, 5)) <= 2)


def cone_program():
    return minimise(cp.pnorm(cp.Variable(2, bounds=[-1, 1]) - 2, 3))


def with_integers():
    return minimise(cp.Variable(integer=True, bounds=[0, 3]) * cp.Variable(bounds=[-1, 1]))


def with_a_finite_set():
    x = cp.Variable(2)
    return minimise(cp.sum_squares(x - 0.4), cp.FiniteSet(x[0], [0, 1.5, 3]))


def with_a_rule():
    x = cp.Variable(2)
    objective = cp.quad_form(x, np.array([[1.0, 3.0], [3.0, 1.0]])) + 0.1 * cp.norm1(x)
    return minimise(objective, cp.norm(x) <= 2, cp.abs(x[0]) >= 1.5)


@pytest.mark.parametrize(
    "build, options, words",
    [
        (difference_of_convex, {"step": "fixed"}, "LCPG steps (fixed constants)"),
        (difference_of_convex, {"solver": "CLARABEL"}, "convex-concave steps"),
        (difference_of_convex, {"step": "newton"}, "Newton steps (interior point)"),
        (logistic, {}, "LCPG steps (adaptive)"),
        (logistic, {"algorithm": "lcsvrg"}, "LCPG steps (stochastic)"),
        (cone_program, {}, "one conic solve"),
        (with_integers, {}, "a search over integers"),
        (with_a_finite_set, {}, "a search over finite sets"),
    ],
)
def test_all_three_texts_name_the_same_method(build, options, words, capsys):
    problem = build()
    assert f"First method: {words}" in lm.reformulate(problem, **options).explain()
    result = lm.solve(problem, verbose=True, **options)
    log = capsys.readouterr().out
    assert result.method == words and f"  method     {words}\n" in repr(result)
    assert f"First method: {words}" in log and "Changing to" not in log


def test_a_re_solve_names_its_own_steps(capsys):
    x, radius = cp.Variable(2), cp.Parameter(value=2.0)
    problem = minimise(x[0] + 2 * x[1], cp.sum_squares(x) == radius)
    lm.solve(problem)
    radius.value = 2.1
    assert lm.solve(problem, verbose=True).method == "Newton steps (active set)"
    assert "First method: Newton steps (active set)" in capsys.readouterr().out


def test_a_change_of_method_is_logged_and_kept(capsys):
    result = lm.solve(with_a_rule(), verbose=True)
    assert result.method == "Newton steps (interior point), then a search over either-or rules"
    assert result.solver == "NEWTON"
    assert "Changing to a search over either-or rules." in capsys.readouterr().out


@pytest.mark.parametrize("build", [with_a_rule, with_a_finite_set])
def test_a_model_without_integers_hears_of_none(build, capsys):
    print(lm.reformulate(problem := build()).explain())
    lm.solve(problem, verbose=True)
    assert "integer" not in capsys.readouterr().out


def test_the_work_line_tells_newton_steps_from_subproblems():
    newton = lm.solve(difference_of_convex(), step="newton")
    assert newton.newton_steps == newton.subproblems > 0
    assert f"work       {newton.subproblems} Newton steps, " in repr(newton)
    assert "subproblem" not in repr(newton)
    fixed = lm.solve(difference_of_convex(), step="fixed")
    assert f"work       {fixed.subproblems} convex subproblems, " in repr(fixed)


def test_a_descent_that_may_remain_is_in_the_message():
    x = cp.Variable(name="x", value=2.0)
    result = lm.solve(minimise(cp.nlp.sin(cp.abs(x))))
    for text in (result.message, result.guarantee):
        assert "kink of abs(x)" in text and "a descent direction may remain" in text


def test_a_convex_model_has_no_such_caveat():
    result = lm.solve(minimise(cp.exp(cp.abs(cp.Variable() - 1))))
    assert "global" in result.message and "may remain" not in result.message + result.guarantee


def test_the_manual_defines_every_method():
    page = MANUAL.read_text("utf-8")
    assert [method for method in MethodName if f"\n| {method} |" not in page] == []
