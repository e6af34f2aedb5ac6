"""Models with the inverse trigonometric atoms, whose answers are known in closed form."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from tests.checks import SOLVERS, assert_solved, maximise, minimise, solve


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_picture_is_seen_best_from_the_geometric_mean_of_its_heights(solver):
    distance = cp.Variable(nonneg=True, value=0.5)
    problem = maximise(lm.atan2(4, distance) - lm.atan(1 / distance))
    assert_solved(problem, solve(problem, solver=solver), np.arctan(2) - np.arctan(0.5))
    assert distance.value == pytest.approx(2, abs=1e-2)


def test_the_widest_bearing_of_a_disc_is_along_its_tangent():
    point = cp.Variable(2, value=[2.0, 0.0])
    problem = maximise(lm.atan2(point[1], point[0]), cp.norm(point - np.array([2, 0])) <= 1)
    assert_solved(problem, solve(problem), np.pi / 6)


@pytest.mark.parametrize(("atom", "value"), [(lm.asin, -np.pi / 2), (lm.acos, 0.0)])
def test_the_domain_is_implied_and_its_edge_is_reached(atom, value):
    x = cp.Variable(value=3.0)
    result = solve(minimise(atom(x) + 1))
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(value + 1, abs=1e-4))
    assert abs(x.value) <= 1


def test_bad_arguments_are_refused():
    with pytest.raises(lm.ModelError, match="must be real"):
        lm.atan(cp.Variable(complex=True))
    with pytest.raises(lm.ModelError, match="cannot broadcast"):
        lm.atan2(cp.Variable(2), cp.Variable(3))


def test_the_sign_of_a_zero_does_not_change_the_angle():
    assert lm.atan2(-0.0, np.array([-1.0, -0.0])).value == pytest.approx([np.pi, 0.0])
