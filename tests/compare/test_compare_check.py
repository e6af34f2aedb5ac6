"""The checker passes true KKT points, and measures how far others are off."""

import math

import cvxpy as cp
import numpy as np
import pytest

from lcpg_model.compare.check import score


def models():
    x, t, X = cp.Variable(3), cp.Variable(), cp.Variable((2, 2))
    box, positive = cp.Variable(3, bounds=[0, 1]), cp.Variable(3, nonneg=True)
    c = np.array([2.0, -1.5, 0.2])
    near = cp.sum_squares(x - c)
    return {
        "kink": (cp.Minimize(near + cp.norm1(x)), [x <= 1]),
        "equality": (cp.Minimize(near), [cp.sum(x) == 3]),
        "maximize": (cp.Maximize(-near), [cp.sum(x) == 3, x[1] >= 0]),
        "bounds": (cp.Minimize(cp.sum_squares(box - c)), []),
        "sign": (cp.Minimize(cp.sum_squares(positive - c)), [cp.sum(positive) <= 1]),
        "nonneg": (cp.Minimize(near), [cp.NonNeg(x)]),
        "soc": (cp.Minimize(near + t), [cp.SOC(t, x)]),
        "exp": (cp.Minimize(near), [cp.ExpCone(x[0], x[1], x[2])]),
        "power": (cp.Minimize(near), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]),
        "psd": (cp.Minimize(cp.sum_squares(X - np.array([[1, 2], [2, 1]]))), [X >> 0]),
        "matrix": (cp.Minimize(cp.sum_squares(X - np.array([[1, 2], [3, 0]]))), [X <= 1.5]),
    }


def solved(name):
    problem = cp.Problem(*models()[name])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    values = [variable.value for variable in problem.variables()]
    return problem, values, [[d.value for d in c.dual_variables] for c in problem.constraints]


@pytest.mark.parametrize("name", models())
def test_an_optimum_passes_and_a_nearby_point_does_not(name):
    problem, values, duals = solved(name)
    found = score(problem, values, duals, kkt=True)
    assert found["objective"] == pytest.approx(problem.value, abs=1e-6)
    assert max(found["violation"], found["complementarity"]) < 1e-6
    assert found["stationarity"] < 1e-3
    moved = [0.8 * value for value in values]
    assert score(problem, moved, duals, kkt=True)["stationarity"] > 1e-2


def test_residuals_have_their_stated_values():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(4 * x), [x >= 1])
    found = score(problem, [np.array(0.5)], [[np.array(3.0)]], kkt=True)
    expected = {"objective": 2, "violation": 0.5, "dual_norm": 3}
    assert found == pytest.approx(expected | {"complementarity": 1.5 / 2, "stationarity": 1 / 4})


def test_a_multiplier_of_the_wrong_sign_is_no_certificate():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x <= 1])
    assert score(problem, [np.array(1.0)], [[-1.0]], kkt=True)["stationarity"] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_attributes_and_domains_count_as_violations():
    for attributes, violation in (({"nonneg": True}, 1.25), ({"integer": True}, 0.25)):
        problem = cp.Problem(cp.Minimize(cp.Variable(**attributes)))
        assert score(problem, [np.array(-1.25)], [], kkt=True)["violation"] == violation
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.log(x) >= 0])
    assert score(problem, [np.array(-1.0)], [[None]], kkt=True)["violation"] == math.inf


def test_what_cannot_be_scored_is_left_out():
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == 1])
    assert score(problem, [None], [[None]], kkt=True) == {}
    assert set(score(problem, [np.ones((2, 2))], [[None]], kkt=True)) == {"objective", "violation"}
    assert "stationarity" not in score(problem, [np.ones((2, 2))], [[-2.0]], kkt=True)
