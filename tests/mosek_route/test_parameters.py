"""Tolerances and time limits, as they arrive in MOSEK's tasks."""

import time

import cvxpy as cp
import pytest

import lcpg_model as lm
from tests.checks import solve
from tests.mosek_route.models import exponential, exponential_violation, linear, second_order

GAP = "intpnt_co_tol_rel_gap"
TOLERANCES = (GAP, "intpnt_co_tol_pfeas", "intpnt_co_tol_dfeas", "intpnt_co_tol_mu_red")
SECONDS = "optimizer_max_time"


def close_to(value):
    """Compare by the ratio alone, since these values are under pytest's absolute tolerance."""
    return pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize(("tol", "gap"), [(1e-2, 1e-8), (1e-5, 1e-10), (1e-6, 1e-12)])
def test_a_cone_is_solved_to_the_square_of_tol(tol, gap, optimizer):
    model = second_order()
    result = solve(model.smooth(), solver="MOSEK", tol=tol)
    assert result.status == cp.OPTIMAL
    assert model.variable.value == pytest.approx(model.point, abs=100 * tol)
    for name in TOLERANCES:
        assert min(optimizer.values_of(name)) == close_to(gap)


@pytest.mark.parametrize(("tol", "loosest"), [(1e-8, 1e-8), (1e-11, 1e-11), (1e-14, 1e-12)])
def test_no_other_subproblem_is_solved_more_loosely_than_tol(tol, loosest, optimizer):
    solve(linear().smooth(), solver="MOSEK", tol=tol, max_iter=4)
    for name in TOLERANCES:
        # A second attempt leaves MOSEK's default, which is 1e-8.
        asked = [value for value in optimizer.values_of(name) if value != 1e-8 or tol == 1e-8]
        assert max(asked) == close_to(loosest)


def test_the_automatic_choice_leaves_a_tight_tol_to_clarabel(optimizer):
    result = solve(exponential().smooth(), inexact=True, tol=1e-9)
    assert (result.status, result.solver) == (cp.OPTIMAL, "CLARABEL")
    assert not optimizer.calls


def test_a_stall_is_tried_again_at_moseks_defaults(optimizer):
    optimizer.tightest_gap = 1e-9
    model = exponential()
    result = solve(model.smooth(), solver="MOSEK", tol=1e-5)
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(model.value, rel=1e-5)
    assert optimizer.values_of(GAP)[-2:] == close_to([1e-10, 1e-8])


def test_eps_replaces_every_tolerance(optimizer):
    solve(second_order().smooth(), solver="MOSEK", eps=3e-9, max_iter=3)
    for name in TOLERANCES:
        assert set(optimizer.values_of(name)) == {3e-9}


def test_a_named_parameter_replaces_only_itself(optimizer):
    given = {"mosek_params": {"MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 3e-9}}
    solve(second_order().smooth(), solver="MOSEK", solver_opts=given, max_iter=3)
    assert set(optimizer.values_of(GAP)) == {3e-9}
    assert min(optimizer.values_of("intpnt_co_tol_pfeas")) == close_to(1e-12)
    assert given == {"mosek_params": {"MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 3e-9}}


@pytest.mark.parametrize("given", [{"mosek_params": {"MSK_DPAR_NONE": 1.0}}, {"max_iters": 3}])
def test_an_unknown_option_is_refused(given, optimizer):
    with pytest.raises(lm.OptionError, match="MOSEK refused solver_opts"):
        solve(second_order().smooth(), solver="MOSEK", solver_opts=given)


def test_without_a_time_limit_mosek_has_none(optimizer):
    solve(second_order().smooth(), solver="MOSEK")
    assert set(optimizer.values_of(SECONDS)) == {-1.0}


@pytest.mark.parametrize("options", [{"solver": "MOSEK"}, {"inexact": True}])
def test_each_task_gets_the_time_that_is_left(options, optimizer):
    model = exponential()
    problem = model.smooth()
    model.assert_solved(solve(problem, time_limit=1e4, **options))
    limits = optimizer.values_of(SECONDS)
    assert limits == sorted(limits, reverse=True)
    assert 5e3 < limits[-1] < limits[0] <= 1e4


@pytest.mark.parametrize(("own", "most"), [(500.0, 500), ("500", 500), (-1.0, 1e4), (1e6, 1e4)])
def test_the_tighter_time_limit_stands(own, most, optimizer):
    given = {"MSK_DPAR_OPTIMIZER_MAX_TIME": own}
    solve(second_order().convex(), solver="MOSEK", time_limit=1e4, mosek_params=given)
    assert optimizer.calls
    assert all(most / 2 < limit <= most for limit in optimizer.values_of(SECONDS))


@pytest.mark.filterwarnings("ignore:Optimization terminated by time limit")
def test_a_task_that_runs_past_the_deadline_ends_the_solve(optimizer, monkeypatch):
    optimizer.timely_calls = 3
    clock = time.time

    def late_once_mosek_has_run_out():
        return clock() + 2e4 * (len(optimizer.calls) > optimizer.timely_calls)

    monkeypatch.setattr(time, "time", late_once_mosek_has_run_out)
    model = exponential()
    result = solve(model.smooth(), solver="MOSEK", time_limit=1e4)
    assert result.status == cp.USER_LIMIT and "time_limit" in result.message
    assert len(optimizer.calls) == 4
    assert exponential_violation(model) < 1e-6
    assert result.value < result.history[0].objective
