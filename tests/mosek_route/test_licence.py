"""MOSEK with no licence at all, and with one that lapses."""

import cvxpy as cp
import pytest

import lcpg_model as lm
from lcpg_model.subproblem.conic.mosek_support import is_licence_error, mosek_obstacle
from tests.checks import solve
from tests.mosek_route.models import CONES, exponential, exponential_violation

LAPSE = "licence has lapsed.*expired"


@pytest.fixture
def unlicensed():
    """Skip the test unless MOSEK's real licence check fails."""
    mosek_obstacle.cache_clear()
    if mosek_obstacle() is None:
        pytest.skip("MOSEK is licensed here.")


def test_without_a_licence_naming_mosek_says_what_is_missing(unlicensed):
    with pytest.raises(lm.OptionError, match=r"no usable licence.*MOSEKLM_LICENSE_FILE"):
        solve(exponential().smooth(), solver="MOSEK")


@pytest.mark.parametrize("inexact", [False, True])
@pytest.mark.parametrize("cone", CONES)
def test_without_a_licence_the_automatic_choice_solves(cone, inexact, unlicensed):
    model = CONES[cone]()
    problem = model.convex()
    result = solve(problem, inexact=inexact)
    model.assert_solved(result)
    assert result.solver != "MOSEK"


def test_licence_errors_are_told_from_others(mosek):
    codes = mosek.rescode
    for code in (codes.err_license_server, codes.err_license_max, codes.err_missing_license_file):
        assert is_licence_error(mosek.Error(code, ""))
    assert not is_licence_error(mosek.Error(codes.err_space, ""))
    assert not is_licence_error(ValueError("license"))


@pytest.mark.parametrize("best_of", [1, 3])
def test_clarabel_takes_over_from_a_lapsed_licence(best_of, optimizer):
    optimizer.licensed_calls = 3
    model = exponential()
    problem = model.smooth()
    with pytest.warns(UserWarning, match=LAPSE) as warned:
        result = solve(problem, inexact=True, best_of=best_of)
    model.assert_solved(result)
    assert len(optimizer.calls) == 4 and len(warned) == 1


@pytest.mark.parametrize("best_of", [1, 3])
def test_a_named_mosek_keeps_its_best_point_when_the_licence_lapses(best_of, optimizer):
    optimizer.licensed_calls = 3
    model = exponential()
    problem = model.smooth()
    at_the_start = problem.objective.value
    with pytest.warns(UserWarning) as warned:
        result = solve(problem, solver="MOSEK", best_of=best_of)
    assert sum("licence has lapsed" in str(each.message) for each in warned) == 1
    assert (result.status, result.solver) == (cp.OPTIMAL_INACCURATE, "MOSEK")
    assert model.value - 1e-6 < problem.objective.value < at_the_start
    assert exponential_violation(model) < 1e-6
    assert len(optimizer.calls) == 4

    optimizer.licensed_calls = float("inf")  # The next solve tries a renewed licence.
    model.assert_solved(solve(problem, solver="MOSEK"))


def test_a_licence_that_lapses_before_the_first_task(optimizer):
    optimizer.licensed_calls = 0
    with pytest.raises(lm.OptionError, match=LAPSE):
        solve(exponential().smooth(), solver="MOSEK", eps=1e-9)
    assert solve(exponential().smooth(), inexact=True).solver == "CLARABEL"
    assert len(optimizer.calls) == 2


def test_any_other_error_is_warned_of_and_mosek_goes_on(mosek, optimizer, monkeypatch):
    def fail_once(task):
        code = optimizer.optimize(task)
        if len(optimizer.calls) == 3:
            raise mosek.Error(mosek.rescode.err_space, "Out of space.")
        return code

    monkeypatch.setattr(mosek.Task, "optimize", fail_once)
    model = exponential()
    problem = model.smooth()
    with pytest.warns(UserWarning, match="MOSEK failed with.*Out of space"):
        model.assert_solved(solve(problem, solver="MOSEK"))
