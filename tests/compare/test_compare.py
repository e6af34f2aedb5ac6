"""`compare` end to end, with real worker processes and real baselines."""

import functools
import os
import sys
import threading
import time

import cvxpy as cp
import numpy as np
import psutil
import pytest

import lcpg_model as lm
from lcpg_model.compare.isolate import isolate
from lcpg_model.compare.methods import parse_methods
from tests.compare.workers import in_process


def nearest_outside_ball():
    """The optimum is (1, 0), with value 0.25 and multiplier 0.5."""
    x = cp.Variable(2, name="x", value=np.array([2.0, 1.0]))
    objective = cp.Minimize(cp.sum_squares(x - np.array([0.5, 0.0])))
    return cp.Problem(objective, [cp.sum_squares(x) >= 1]), x


@pytest.fixture(scope="module")
def nonconvex():
    problem, x = nearest_outside_ball()
    methods = {
        "ours": "lcpg",
        "dccp": {"method": "dccp", "tau_ini": 10},
        "crash": {"method": "lcpg", "callback": lambda it: os._exit(3)},
    }
    return problem, x, lm.compare(problem, methods)


def test_methods_agree_under_the_checker(nonconvex):
    ours, dccp = nonconvex[2]["ours"], nonconvex[2]["dccp"]
    for row in (ours, dccp):
        assert (row.outcome, row.status) == ("finished", "optimal")
        assert row.objective == pytest.approx(0.25, abs=1e-4)
        assert row.violation < 1e-6
        assert row.trace[-1].objective == pytest.approx(row.objective, abs=1e-6)
    assert ours.trace[0].objective == pytest.approx(1.5**2 + 1)
    assert ours.dual_norm == pytest.approx(0.5, abs=1e-3)
    assert max(ours.stationarity, ours.complementarity) < 1e-3
    assert dccp.iterations == len(dccp.trace) > 1
    assert dccp.stationarity is None


@in_process()
def test_refusals_crashes_and_errors_are_rows(nonconvex):
    methods = {"convex": "clarabel", "error": {"method": "lcpg", "callback": lambda it: 1 / 0}}
    rows, crash = lm.compare(nonconvex[0], methods), nonconvex[2]["crash"]
    assert rows["convex"].outcome == "refused" and "DCP" in rows["convex"].reason
    assert crash.outcome == "failed" and "exit code 3" in crash.reason
    assert rows["error"].outcome == "failed" and "ZeroDivisionError" in rows["error"].reason
    assert crash.objective is None


def test_the_problem_is_left_unchanged(nonconvex):
    problem, x, _ = nonconvex
    assert x.value.tolist() == [2.0, 1.0]
    assert (problem.status, problem.value, problem.constraints[0].dual_value) == (None, None, None)


@in_process()
def test_a_solved_problem_can_be_compared_and_its_old_multipliers_earn_nothing():
    x = cp.Variable(3, name="x")
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.norm(x) <= 1])
    problem.solve(solver="CLARABEL")
    other = cp.Problem(problem.objective, [cp.sum_squares(x) <= 1])
    rows = lm.compare(problem, {"same": "scs", "other": {"solver": "SCS", "formulation": other}})
    assert [row.objective for row in rows.rows] == pytest.approx([3**0.5] * 2, abs=1e-3)
    assert rows["same"].stationarity < 1e-3
    assert rows["other"].dual_norm is None


@in_process()
def test_variables_without_values_get_one_common_start():
    x = cp.Variable(2, name="x")
    x.sample_bounds = (3, 4)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) >= 1, x >= 0])
    rows = lm.compare(problem, {"a": "lcpg", "b": {"method": "lcpg", "seed": 5}}, seed=1)
    assert 6 < rows["a"].trace[0].objective == rows["b"].trace[0].objective < 8
    assert x.value is None
    assert "drawn with seed 1 for x" in rows.to_html()


@in_process()
def test_lcpg_keeps_its_best_point_at_the_time_limit():
    problem, _ = nearest_outside_ball()
    slow = {"method": "lcpg", "callback": lambda it: time.sleep(0.1)}
    row = lm.compare(problem, {"slow": slow}, time_limit=0.1)["slow"]
    assert row.outcome == "timeout" and "0.1 s" in row.reason
    assert row.violation == 0


@pytest.fixture
def without_cvxpy(monkeypatch):
    """The worker skips the package's `__init__`, which these jobs do not need."""
    module = sys.modules[isolate.__module__]
    root = f"types.SimpleNamespace(__path__={list(lm.__path__)!r}, __spec__=None)"
    stub = f"import sys, types; sys.modules['lcpg_model'] = {root}"
    monkeypatch.setattr(module, "_SERVE", f"{stub}; {module._SERVE}")


def test_a_job_past_its_time_is_killed(tmp_path, without_cvxpy):
    def job(file, start_clock):
        file.write_text(str(os.getpid()))
        start_clock()
        time.sleep(600)

    ending = isolate(functools.partial(job, tmp_path / "pid"), time_limit=0.1, memory_limit=4)
    assert ending.outcome == "timeout"
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_a_job_past_its_memory_is_killed(without_cvxpy):
    def job(start_clock):
        held = np.ones(60_000_000)
        time.sleep(600)
        return held

    ending = isolate(job, time_limit=600, memory_limit=0.4)
    assert ending.outcome == "memory" and "0.4 GB" in ending.reason
    assert ending.memory > 0.4


def test_the_default_methods_suit_the_problem():
    problem, x = nearest_outside_ball()
    names = [method.name for method in parse_methods(None, problem)]
    assert names[:2] == ["LCPG", "DCCP"] and "CLARABEL" not in names
    names = [method.name for method in parse_methods(None, cp.Problem(cp.Minimize(cp.norm(x))))]
    assert names[:2] == ["LCPG", "CLARABEL"] and "DCCP" not in names


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"methods": ["clarabell"]}, "Did you mean 'CLARABEL'"),
        ({"methods": []}, "empty"),
        ({"methods": 3}, "list of names"),
        ({"methods": [{"solver": "SCS"}]}, "dict from a label"),
        ({"methods": {"a": {"step": "fixed"}}}, "names no method"),
        ({"methods": {"a": {"solver": "NATIVE"}}}, "method='lcpg'"),
        ({"methods": {"a": {"solver": "SCS", "formulation": 1}}}, "must be a cvxpy.Problem"),
        ({"methods": {"a": {"nlp": True, "formulation": nearest_outside_ball()[0]}}}, "lacks"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"memory_limit": "4GB"}, "memory_limit"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_named(arguments, words):
    with pytest.raises(lm.OptionError, match=words):
        lm.compare(nearest_outside_ball()[0], **arguments)


def test_bad_problems_are_named():
    problem, x = nearest_outside_ball()
    with pytest.raises(lm.ModelError, match="not Variable"):
        lm.compare(x)
    with pytest.raises(lm.ModelError, match="Parameter price"):
        lm.compare(cp.Problem(cp.Minimize(cp.Parameter(name="price") * cp.sum(x))))
    lock = threading.Lock()
    with pytest.raises(lm.ModelError, match="cannot be sent"):
        lm.compare(problem, {"a": {"method": "lcpg", "callback": lambda it: lock.locked()}})


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "psutil", None)
    with pytest.raises(ImportError, match=r"lcpg-model\[compare\]"):
        lm.compare(nearest_outside_ball()[0])
