"""Nonlinear equalities in integers alone are met, at the value that enumeration gives."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm
from lcpg_model.search import whole_points

# Each has its number of integers, their largest value, and its equalities as a function of the
# integers and of the module that holds `prod`.
EQUALITIES = {
    "box": (3, 50, lambda x, m: [(m.prod(x, axis=0), 2093)]),
    "four factors": (4, 30, lambda x, m: [(x[0] * x[1] * x[2] * x[3], 7 * 11 * 17 * 26)]),
    "two primes": (2, 1000, lambda x, m: [(x[0] * x[1], 613 * 827)]),
    "three squares": (3, 80, lambda x, m: [(m.sum(x**2, axis=0), 5003)]),
    "cubes": (2, 200, lambda x, m: [(x[0] ** 3 + x[1] ** 3, 4104)]),
    "gears": (4, 30, lambda x, m: [(x[0] * x[1] / (x[2] * x[3]), 13 * 19 / (23 * 7))]),
    "fractions": (3, 60, lambda x, m: [(1 / x[0] + 1 / x[1] + 1 / x[2], 4 / 13)]),
    "pell": (2, 700, lambda x, m: [(x[0] ** 2 - 13 * x[1] ** 2, 1)]),
    "two rows": (
        4,
        25,
        lambda x, m: [(x[0] * x[1] + x[2] * x[3], 386), (m.sum(x**2, axis=0), 1060)],
    ),
}


@pytest.mark.parametrize("name", EQUALITIES)
def test_the_best_whole_point_is_found(name):
    size, most, sides = EQUALITIES[name]
    costs = np.arange(1.0, size + 1)
    grid = 1.0 + np.indices((most,) * size).reshape(size, -1)
    is_met = np.all([abs(left - right) < 1e-10 for left, right in sides(grid, np)], axis=0)
    x = cp.Variable(size, integer=True, bounds=[1, most])
    rows = [left == right for left, right in sides(x, cp)]
    result = lm.solve(cp.Problem(cp.Minimize(costs @ x), rows))
    assert result.status == "optimal"
    assert result.value == pytest.approx((costs @ grid)[is_met].min(), abs=1e-6)


def test_integers_without_bounds_are_searched_outwards():
    x = cp.Variable(2, integer=True)
    result = lm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[0] * x[1] == 7 * 101]))
    assert result.value == pytest.approx(6**2 + 100**2, abs=1e-6)


def test_other_variables_are_solved_for_and_no_bound_is_claimed():
    sides = cp.Variable(3, integer=True, bounds=[1, 50])
    crates, fill = cp.Variable(integer=True, bounds=[0, 20]), cp.Variable(bounds=[0, 9])
    rows = [cp.prod(sides) == 2093, 4 * crates >= sides[0], fill * sides[1] >= 46]
    result = lm.solve(cp.Problem(cp.Minimize(cp.sum(sides) + crates + fill), rows))
    assert result.value == pytest.approx(43 + 2 + 2, abs=1e-5)
    assert result.bound is None


def three_squares_that_do_not_exist():
    """No number that leaves 7 when divided by 8 is a sum of three squares."""
    x = cp.Variable(3, integer=True, bounds=[0, 20])
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 8 * 30 + 7])


def test_ruling_out_every_part_proves_infeasibility():
    assert lm.solve(three_squares_that_do_not_exist()).status == "infeasible"


def test_a_search_that_is_cut_short_proves_nothing_and_points_to_gap(monkeypatch):
    monkeypatch.setattr(whole_points, "WORK_FOR_A_WHOLE_POINT", 5)
    result = lm.solve(three_squares_that_do_not_exist())
    assert result.status == "infeasible_inaccurate" and "gap=" in result.message
