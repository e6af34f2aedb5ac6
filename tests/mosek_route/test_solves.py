"""Answers that come through MOSEK's tasks, by each way in which the package reaches MOSEK."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from reproductions import qcqp, tables
from reproductions.problems import DCCP_START
from tests.checks import assert_solved, minimise, solve
from tests.mosek_route.models import CONES, exponential, second_order

MATRIX = np.array([[1.0, -2.0, 0.5], [0.3, -1.0, 2.0], [1.5, 0.0, -0.7]])
SYMMETRIC = MATRIX + MATRIX.T


def paper_qcqp(convex, size=30):
    return qcqp.build(qcqp.generate(size, convex, seed=0, nonzeros_per_row=3))[0]


@pytest.mark.parametrize("cone", CONES)
def test_the_stand_in_solves_cvxpys_own_task(cone, optimizer):
    model = CONES[cone]()
    value = model.convex().solve(solver="MOSEK", eps=1e-9)
    assert value == pytest.approx(model.value, rel=1e-6)
    model.assert_projected()
    assert cone in optimizer.cones


@pytest.mark.parametrize("form", ["convex", "difference", "smooth"])
@pytest.mark.parametrize("cone", CONES)
def test_each_cone_gives_its_point_and_dual(cone, form, optimizer):
    model = CONES[cone]()
    problem = getattr(model, form)()
    result = solve(problem, solver="MOSEK")
    model.assert_solved(result)
    assert result.solver == "MOSEK" and cone in optimizer.cones
    assert all(record.feasible for record in result.history)


def nuclear_norm():
    x = cp.Variable((3, 3), value=np.eye(3))
    return minimise(cp.normNuc(x) + cp.sum_squares(x - MATRIX) - cp.sum_squares(x) / 4)


def log_determinant():
    x = cp.Variable((3, 3), symmetric=True, value=np.eye(3))
    weights = MATRIX @ MATRIX.T + np.eye(3)
    return minimise(cp.trace(weights @ x) - cp.log_det(x) - cp.norm(x, "fro") / 2)


def linear_matrix_inequality():
    x = cp.Variable(3, value=np.ones(3))
    return minimise(cp.sum_squares(x) - cp.norm(x - 1), cp.diag(x) + SYMMETRIC >> 0)


def bilinear_matrix_inequality():
    x = cp.Variable(3, value=np.ones(3))
    matrix = cp.bmat([[2 - x[0] * x[1], x[2]], [x[2], 3 - x[0]]])
    return minimise(-cp.sum(x), matrix >> 0, x >= 0, x <= 2)


def relative_entropy():
    x = cp.Variable(3, value=np.ones(3))
    return minimise(cp.sum(cp.kl_div(x, [1, 2, 3])) - cp.norm(x) / 2, cp.sum(x) == 2)


def general_power_cone():
    x = cp.Variable(3, value=np.ones(3))
    cone = cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7]))
    return minimise(cp.sum_squares(x - [1, 1, 3]) - cp.norm(x) / 2, cone)


def distant_start_outside_a_cone():
    x = cp.Variable(3, value=[-1e4, 3e4, 3e4])
    return minimise(cp.nlp.sin(x[0]) + cp.sum_squares(x - 1), cp.SOC(x[0], x[1:]))


@pytest.mark.parametrize(
    ("build", "cone"),
    [
        (nuclear_norm, "semidefinite"),
        (log_determinant, "dexp"),
        (linear_matrix_inequality, "semidefinite"),
        (bilinear_matrix_inequality, "semidefinite"),
        (relative_entropy, "dexp"),
        (general_power_cone, "dpow"),
        (distant_start_outside_a_cone, "quad"),
    ],
)
def test_nonconvex_models_end_where_clarabel_does(build, cone, optimizer):
    problem = build()
    result = solve(problem, solver="MOSEK")
    assert_solved(problem, result, solve(build(), solver="CLARABEL").value)
    assert cone in optimizer.cones


@pytest.mark.parametrize(("form", "expected"), [("difference", True), ("smooth", False)])
def test_only_a_difference_takes_convex_concave_steps(form, expected, optimizer):
    problem = getattr(second_order(), form)()
    plan = lm.reformulate(problem, solver="MOSEK").explain()
    assert ("convex-concave" in plan.lower()) == expected


def test_the_automatic_choice_is_mosek(optimizer):
    model = exponential()
    problem = model.smooth()
    result = solve(problem, inexact=True)  # That option rules out Newton steps.
    model.assert_solved(result)
    assert result.solver == "MOSEK" and "dexp" in optimizer.cones


def test_a_model_solved_as_one_cone_program_does_not_go_to_mosek(optimizer):
    x = cp.Variable((3, 3), symmetric=True)
    problem = minimise(cp.trace(SYMMETRIC @ x), x >> 0, cp.trace(x) == 1)
    assert_solved(problem, solve(problem), np.linalg.eigvalsh(SYMMETRIC)[0])
    assert not optimizer.calls


def test_integers_reach_mosek_only_as_continuous_subproblems(optimizer):
    x = cp.Variable(2, integer=True)
    problem = minimise(cp.norm(x - [0.4, 1.7]), cp.sum(x) <= 4)
    assert_solved(problem, solve(problem, solver="MOSEK"), 0.5)
    assert optimizer.calls  # The stand-in refuses a task with integers.


@pytest.mark.parametrize("convex", [True, False])
def test_the_papers_qcqp_with_default_settings(convex, optimizer):
    problem, reference = paper_qcqp(convex), paper_qcqp(convex)
    result = solve(problem, solver="MOSEK")
    assert_solved(problem, result, solve(reference, solver="CLARABEL").value)
    assert all(record.feasible for record in result.history)
    assert optimizer.cones == {"linear", "quad"}
    duals = np.hstack([each.dual_value for each in problem.constraints])
    expected = np.hstack([each.dual_value for each in reference.constraints])
    assert expected.max() > 0.01
    assert duals == pytest.approx(expected, abs=1e-3 * expected.max())


@pytest.mark.parametrize("convex", [True, False])
def test_the_papers_settings_give_clarabels_iterates(convex, optimizer):
    paper = {"step": "fixed", "levels": "harmonic", "max_iter": 20}
    result = solve(paper_qcqp(convex), solver="MOSEK", **paper)
    reference = solve(paper_qcqp(convex), solver="CLARABEL", **paper)
    objectives = [record.objective for record in result.history]
    expected = [record.objective for record in reference.history]
    assert objectives == pytest.approx(expected, rel=1e-3)
    assert all(record.feasible for record in result.history)
    assert len(optimizer.calls) >= result.iterations == 20


def test_a_qcqp_large_enough_to_be_reduced(optimizer):
    paper = {"step": "fixed", "levels": "harmonic", "max_iter": 3}
    result = solve(paper_qcqp(False, size=400), solver="MOSEK", **paper)
    reference = solve(paper_qcqp(False, size=400), solver="CLARABEL", **paper)
    assert optimizer.calls and result.value < -1
    assert result.value == pytest.approx(reference.value, rel=1e-3)


def test_the_subproblems_data_is_sparse():
    subproblem = lm.reformulate(paper_qcqp(False), step="fixed").subproblem()
    data = subproblem.get_problem_data("MOSEK")[0]
    dims = data[cp.settings.PARAM_PROB].cone_dims
    assert dims.soc
    assert not (dims.exp or dims.psd or dims.p3d)
    assert np.isfinite(data["A"].data).all()
    assert data["A"].nnz < 30 * 25


@pytest.mark.parametrize("table", ["table3", "table4"])
def test_the_baselines_of_the_papers_tables(table, optimizer):
    pytest.importorskip("dccp")
    data = qcqp.generate(10, table == "table3", seed=0, nonzeros_per_row=3)
    values = []
    for solver in ("MOSEK", "CLARABEL"):
        problem, x = qcqp.build(data)
        if table == "table4":
            x.value = np.full(data.n, DCCP_START)
            problem = qcqp.build_for_dccp(data, x)
        problem.solve(**tables.methods(table, solver, iterations=1)[tables.BASELINES[table]])
        values.append(problem.objective.value)
    assert optimizer.calls and values[0] == pytest.approx(values[1], rel=1e-4)


def test_an_infeasible_model(optimizer):
    x = cp.Variable(2)
    problem = minimise(x[0], cp.SOC(cp.Constant(1), x), x[0] >= 2)
    assert problem.solve(solver="MOSEK") == np.inf  # CVXPY reads the stand-in's certificate.
    optimizer.calls.clear()
    result = solve(problem, solver="MOSEK")
    assert optimizer.calls and (result.status, result.value) == (cp.INFEASIBLE, np.inf)


def test_an_unbounded_concave_model(optimizer):
    x = cp.Variable(2)
    result = solve(minimise(-cp.sum_squares(x), x[0] >= x[1], x[1] >= 0), solver="MOSEK")
    assert optimizer.calls and (result.status, result.value) == (cp.UNBOUNDED_INACCURATE, -np.inf)


def test_an_unbounded_linear_program_is_never_called_optimal(optimizer):
    x = cp.Variable(2)
    problem = minimise(-x[0], x[0] >= x[1], x[1] >= 0)
    assert problem.solve(solver="MOSEK") == -np.inf  # CVXPY reads the stand-in's certificate.
    result = solve(problem, solver="MOSEK")
    # Far out, the cone that holds the tiny quadratic term is so badly scaled that steps may stall.
    assert result.status in (cp.UNBOUNDED, cp.OPTIMAL_INACCURATE)
    assert result.value < -1e9
