"""`gap=` on the inverse trigonometric atoms, against grids and answers in closed form."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from tests.checks import maximise, minimise

pytest.importorskip("pyscipopt")
GAP = 1e-4


def prove(problem):
    return lm.solve(problem, gap=GAP, best_of=2)


def assert_proven(problem, value):
    result = prove(problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(value, rel=2 * GAP, abs=1e-5)
    assert result.bound == pytest.approx(value, rel=2 * GAP, abs=1e-5)


@pytest.mark.parametrize(
    ("atom", "function"), [(lm.asin, np.arcsin), (lm.acos, np.arccos), (lm.atan, np.arctan)]
)
def test_a_wave_in_the_angle_has_the_least_value_of_a_grid(atom, function):
    x, grid = cp.Variable(value=0.9, bounds=[-1, 1]), np.linspace(-1, 1, 200_001)
    least = (np.sin(9 * function(grid)) + function(grid) / 3).min()
    assert_proven(minimise(cp.nlp.sin(9 * atom(x)) + atom(x) / 3), least)


@pytest.mark.parametrize(
    ("atom", "least", "greatest"), [(lm.asin, -np.pi / 2, np.pi / 2), (lm.acos, 0, np.pi)]
)
def test_the_edges_of_the_domain_stay_in_the_model(atom, least, greatest):
    x = cp.Variable(2, bounds=[-3, 3])
    assert_proven(maximise(atom(x[0]) - atom(x[1])), greatest - least)


def test_atan_needs_no_bounds_on_its_argument():
    x = cp.Variable(value=-3.0)
    assert_proven(minimise(cp.square(x) / 4 - lm.atan(x)), 1 / 4 - np.pi / 4)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
@pytest.mark.parametrize("bearing", [0.3, 2.0, -2.4])
def test_the_least_bearing_of_a_disc_is_along_its_tangent_in_any_units(bearing, unit):
    point = cp.Variable(2, bounds=[-3 * unit, 3 * unit])
    centre = 2 * np.array([np.cos(bearing), np.sin(bearing)])
    disc = cp.sum_squares(point / unit - centre) <= 1
    assert_proven(minimise(lm.atan2(point[1], point[0]), disc), bearing - np.pi / 6)


def test_bearings_from_three_stations_are_fitted_as_on_a_grid():
    stations, seen = np.array([[-3, 0.5], [0.5, -3], [1, 3]]), np.array([0.2, 1.9, -1.7])
    place = cp.Variable(2, bounds=[-2, 2])
    bearings = lm.atan2(place[1] - stations[:, 1], place[0] - stations[:, 0])
    x, y = np.meshgrid(*[np.linspace(-2, 2, 1001)] * 2)
    errors = np.arctan2(y[..., None] - stations[:, 1], x[..., None] - stations[:, 0]) - seen
    assert_proven(minimise(cp.sum_squares(bearings - seen)), (errors**2).sum(axis=2).min())


def test_a_point_on_the_negative_x_axis_is_not_excluded():
    """Only there does the angle exceed 3, since `y` is whole."""
    x, y = cp.Variable(bounds=[-2, -1]), cp.Variable(integer=True, bounds=[-2, 2])
    assert_proven(minimise(x + y, lm.atan2(y, x) >= 3), -2)


def test_the_origin_is_not_excluded():
    point = cp.Variable(2, integer=True, bounds=[-2, 2])
    is_ahead = cp.abs(lm.atan2(point[1], point[0])) <= 0.1
    assert_proven(minimise(cp.sum_squares(point) + 1, is_ahead), 1)


def test_bounds_that_end_on_the_negative_x_axis_leave_out_minus_pi():
    x, y = cp.Variable(bounds=[-2, -1]), cp.Variable(bounds=[0, 1])
    assert_proven(minimise(lm.atan2(y, x)), 3 * np.pi / 4)


def test_where_minus_pi_is_allowed_the_bound_holds_and_the_message_says_why_it_is_short():
    x, y = cp.Variable(bounds=[-2, -1]), cp.Variable(integer=True, bounds=[-1, 1])
    with pytest.warns(UserWarning, match="negative x axis"):
        result = prove(minimise(lm.atan2(y, x)))
    assert result.status == cp.USER_LIMIT
    assert result.value == pytest.approx(np.arctan2(-1, -2), abs=1e-5)
    assert result.bound == pytest.approx(-np.pi, abs=1e-5)


def test_an_angle_that_no_point_has_is_proven_infeasible():
    point = cp.Variable(2, bounds=[-3, 3])
    disc = cp.sum_squares(point - np.array([2, 0])) <= 1
    assert prove(minimise(0, disc, lm.atan2(point[1], point[0]) >= 0.6)).status == cp.INFEASIBLE
