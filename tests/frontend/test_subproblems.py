"""The paper's subproblems, solved by hand or by `step="proximal"`."""

from itertools import islice, pairwise

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.local.barrier.step import BarrierStep
from reproductions import qcqp
from tests.checks import minimise, violation
from tests.problems.models import MODELS

PAPER = {"step": "fixed", "levels": "harmonic"}
ACCURATELY = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def papers_qcqp(is_convex):
    return qcqp.build(qcqp.generate(30, is_convex, 0, nonzeros_per_row=5))[0]


def scad_constraint():
    x = cp.Variable(3, value=[0.5, 0.0, -0.2])
    return minimise(cp.sum_squares(x - np.array([4, 2, -1])), cp.sum(lm.scad(x, 1, 5)) <= 2.5)


def several_variables():
    x, t = cp.Variable((2, 2), symmetric=True, value=np.eye(2)), cp.Variable(nonneg=True, value=1)
    objective = cp.sum(cp.logistic(x)) - cp.norm(x[0] - t) + cp.max(x) + cp.abs(t - x[1, 1])
    limits = [cp.square(x[0]) - cp.norm1(x) <= np.array([1, 2]), x >> 0, cp.trace(x) + t == 3]
    return minimise(objective, *limits)


def infeasible_start():
    x = cp.Variable(2, value=[0.1, 0.2])
    return minimise(cp.sum_squares(x) + cp.norm1(x), cp.sum_squares(x - 0.3) >= 1)


FIXED_MODELS = {
    "convex QCQP": lambda: papers_qcqp(True),
    "nonconvex QCQP": lambda: papers_qcqp(False),
    "SCAD": scad_constraint,
    "several variables": several_variables,
    "infeasible start": infeasible_start,
}


def point_of(problem, value=lambda variable: variable.value):
    return np.concatenate([np.ravel(value(variable)) for variable in problem.variables()])


@pytest.mark.parametrize("name", FIXED_MODELS)
def test_solving_them_by_hand_gives_the_iterates_of_solve(name):
    problem, by_hand = FIXED_MODELS[name](), []
    for subproblem in islice(lm.reformulate(problem, **PAPER).subproblems(), 6):
        assert {v.id for v in subproblem.variables()} == {v.id for v in problem.variables()}
        assert len(subproblem.constraints) == len(problem.constraints)
        subproblem.solve(**ACCURATELY)
        by_hand.append(point_of(problem))

    problem, iterates = FIXED_MODELS[name](), []

    def record(iterate):
        iterates.append(point_of(problem, iterate.value))

    lm.solve(problem, max_iter=20, callback=record, **PAPER)
    first = int(np.abs(np.array(iterates) - by_hand[0]).max(axis=1).argmin())
    assert first == 1 or name == "infeasible start"
    count = min(len(by_hand), len(iterates) - first)  # Either may have converged.
    assert count >= 4
    assert np.array(iterates[first:][:count]) == pytest.approx(np.array(by_hand[:count]), abs=2e-5)


def test_a_subproblem_prints_as_the_paper_writes_it():
    x = cp.Variable(2, name="x", value=[1.0, 2.0])
    problem = minimise(3 * cp.sum_squares(x) + cp.norm1(x), cp.sum_squares(x) >= 1, cp.sum(x) <= 4)
    assert str(next(lm.reformulate(problem).subproblems())).splitlines() == [
        "minimize 15 + [6, 12] @ (x - [1, 2]) + 3 * sum_squares(x - [1, 2]) + norm1(x)",
        "subject to",
        "    -4 + [-2, -4] @ (x - [1, 2]) <= -2",
        "    sum(x) <= 4",
    ]


def test_long_data_is_printed_by_name():
    text = str(next(lm.reformulate(papers_qcqp(False)).subproblems()))
    assert "grad_f_0 @ (x - x_k)" in text and "grad_f_10 @" in text and len(text) < 1500


@pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", MODELS)
def test_each_model_descends_through_feasible_points_or_is_refused(name):
    problem, _ = MODELS[name]()
    sense, values = -1 if isinstance(problem.objective, cp.Maximize) else 1, []
    try:
        subproblems = lm.reformulate(problem).subproblems()
    except lm.ModelError as error:
        assert "nonlinear equality" in str(error) or "strictly inside" in str(error)
        return
    for subproblem in islice(subproblems, 5):
        values.append(sense * problem.objective.value)
        assert violation(problem) < 1e-6
        # A surrogate is exact at the iterate, unless the model is smoothed.
        assert subproblem.objective.value == pytest.approx(values[-1], abs=1e-2, rel=1e-6)
        subproblem.solve(solver=cp.CLARABEL)
    assert all(later <= earlier + 1e-9 for earlier, later in pairwise(values))


@pytest.mark.parametrize("step", ["adaptive", "proximal"])
def test_a_step_that_the_model_refuses_is_undone_and_posed_again(step):
    x = cp.Variable(2, value=[0.0, 0.0])
    problem = minimise(-x[0] - x[1], cp.sum(cp.exp(4 * x)) <= 4)
    centres = []
    for subproblem in lm.reformulate(problem, step=step).subproblems():
        centres.append(x.value)
        assert violation(problem) == 0
        subproblem.solve(solver=cp.CLARABEL)
    assert any(np.array_equal(*pair) for pair in pairwise(centres)) and len(centres) < 100
    assert x.value == pytest.approx([np.log(2) / 4] * 2, abs=1e-4)


def test_hidden_variables_are_named_and_tied():
    x = cp.Variable(400, value=np.ones(400))
    problem = minimise(cp.sum_squares(x - 2) - cp.sum(cp.abs(x)), cp.cumsum(x) <= 500)
    for subproblem in lm.reformulate(problem, max_iter=3).subproblems():
        assert "auxiliary" in subproblem.var_dict
        subproblem.solve(solver=cp.CLARABEL)
    assert problem.objective.value < -1 and violation(problem) < 1e-6


def test_what_the_paper_cannot_take_is_refused_at_once():
    x, k = cp.Variable(2, name="x"), cp.Variable(integer=True)
    refusals = {
        r"equality sum_squares\(x\) == 1": minimise(x[0], cp.sum_squares(x) == 1),
        "no integer variables": minimise(cp.square(k - 0.4)),
        "strictly inside": minimise(x[0], cp.sum_squares(x) <= 1, cp.sum_squares(x) >= 4),
    }
    for reason, problem in refusals.items():
        with pytest.raises(lm.ModelError, match=reason):
            lm.reformulate(problem).subproblems()
    with pytest.raises(lm.ModelError, match="Solve each subproblem"):
        list(lm.reformulate(scad_constraint()).subproblems())


@pytest.mark.parametrize("name", MODELS)
def test_proximal_steps_solve_each_model_with_no_barrier(name, monkeypatch):
    monkeypatch.setattr(BarrierStep, "start", None)
    problem, value = MODELS[name]()
    result = lm.solve(problem, step="proximal")
    assert result.status == cp.OPTIMAL and result.solver != "NEWTON"
    assert result.value == pytest.approx(value, rel=1e-4, abs=1e-5)
