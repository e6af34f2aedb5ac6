"""Concave costs with a cusp, judged by enumeration and by reweighted l1."""

import cvxpy as cp
import numpy as np
import pytest

from tests.checks import SOLVERS, minimise, solve

# Each cost, with its slope.
COSTS = {
    "root": (cp.sqrt, lambda size: 0.5 / np.sqrt(size + 1e-9)),
    "power": (lambda size: size**0.7, lambda size: 0.7 * (size + 1e-9) ** -0.3),
    "logarithm": (lambda size: 0.2 * cp.log(0.01 + size), lambda size: 0.2 / (0.01 + size)),
}


class Market:
    """Thirty assets, whose forecasts drift from month to month."""

    def __init__(self, seed, cost):
        self.rng, (self.cost, self.slope) = np.random.default_rng(seed), COSTS[cost]
        self.forecast = cp.Parameter(30, value=0.05 * self.rng.standard_normal(30))
        self.held = cp.Parameter(30, value=np.full(30, 1 / 30))
        self.weights = w = cp.Variable(30, nonneg=True)
        self.loss = cp.sum_squares(0.1 * self.rng.standard_normal((5, 30)) @ w) - self.forecast @ w
        self.loss += 0.2 * cp.sum_squares(w)
        self.limits = [cp.sum(w) == 1, w <= 0.2]
        self.problem = minimise(
            self.loss + 3e-3 * cp.sum(self.cost(cp.abs(w - self.held))), *self.limits
        )

    def reweighted(self):
        """Return the value that reweighted l1 reaches from no cost, and its number of solves."""
        w, held, start = self.weights, self.held.value, self.weights.value
        prices, values = np.zeros(30), [np.inf]
        while len(values) < 3 or values[-2] - values[-1] > 1e-6 * abs(values[-1]):
            minimise(self.loss + prices @ cp.abs(w - held), *self.limits).solve(solver="CLARABEL")
            w.value = np.where(np.abs(w.value - held) < 1e-7, held, w.value.clip(0))
            prices = 3e-3 * self.slope(np.abs(w.value - held))
            values.append(self.problem.objective.value)
        w.value = start
        return values[-1], len(values) - 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rounding", [0.0, 1e-11])
@pytest.mark.parametrize("cost", COSTS)
def test_a_start_on_the_cusps_gains_what_reweighted_l1_does(cost, rounding, solver):
    market = Market(0, cost)
    market.weights.value = market.held.value + rounding * market.rng.random(30)
    idle, (value, _) = market.problem.objective.value, market.reweighted()
    result = solve(market.problem, solver=solver)
    assert result.status == cp.OPTIMAL
    assert idle - result.value >= 0.98 * (idle - value) > 0


@pytest.mark.parametrize("warm_start", [False, True])
def test_a_back_test_misses_no_gain_in_any_month(warm_start):
    market = Market(1, "root")
    market.weights.value = market.held.value
    for _ in range(6):
        idle, (value, _) = market.problem.objective.value, market.reweighted()
        result = solve(market.problem, warm_start=warm_start)
        assert result.status == cp.OPTIMAL
        assert idle - result.value >= 0.9 * (idle - value)
        market.held.value = market.weights.value.copy()
        market.forecast.value = 0.8 * market.forecast.value + 0.03 * market.rng.standard_normal(30)


@pytest.mark.parametrize("solver", SOLVERS)
def test_entries_on_a_cusp_are_exactly_there_and_the_rest_are_stationary(solver):
    targets, x = np.array([-3.0, -0.2, 0.0, 0.1, 2.0, 40.0]), cp.Variable(6)
    problem = minimise(cp.sum_squares(x - targets) + cp.sum(cp.sqrt(cp.abs(x))))
    assert solve(problem, solver=solver, tol=1e-9).status == cp.OPTIMAL
    is_free = np.abs(targets) > 1
    assert not x.value[~is_free].any()
    free = x.value[is_free]
    slopes = 2 * (free - targets[is_free]) + np.sign(free) / (2 * np.sqrt(np.abs(free)))
    assert slopes == pytest.approx(0, abs=1e-2)


def test_an_entry_far_below_the_rest_is_not_taken_for_zero():
    x = cp.Variable(2)
    misfit = cp.square(x[0] - 100) + 1e7 * cp.square(x[1] - 0.01)
    assert solve(minimise(misfit + cp.sum(cp.sqrt(cp.abs(x)))), tol=1e-9).status == cp.OPTIMAL
    assert 2e7 * (0.01 - x.value[1]) == pytest.approx(0.5 / np.sqrt(x.value[1]), rel=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_stages_never_cost_a_good_start_its_value(solver):
    """The l1 norm prefers the two small entries, and the root the single large one."""
    x = cp.Variable(3, value=[0.0, 0.0, 1.0])
    rows = [x[0] + 0.4 * x[2] == 0.4, x[1] + 0.4 * x[2] == 0.4]
    result = solve(minimise(cp.sum(cp.sqrt(cp.abs(x))), *rows), solver=solver)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(1.0, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_convex_concave_steps_need_about_the_solves_of_reweighted_l1(seed):
    market = Market(seed, "root")
    _, solves = market.reweighted()
    result = solve(market.problem, solver="CLARABEL")
    assert result.status == cp.OPTIMAL
    assert result.subproblems <= solves + 2


def test_the_log_det_heuristic_completes_a_matrix_of_rank_one():
    rng = np.random.default_rng(0)
    factor, x = rng.uniform(0.5, 1.5, 6), cp.Variable((6, 6), PSD=True)
    truth = np.outer(factor, factor)
    rows, columns = np.nonzero(np.tri(6, k=1) * np.tri(6).T)
    errors = cp.abs(x[rows, columns] - truth[rows, columns])
    result = solve(minimise(cp.log_det(x + 1e-3 * np.eye(6)), errors <= 1e-4))
    assert result.status == cp.OPTIMAL
    assert x.value == pytest.approx(truth, abs=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("effort", [{}, {"best_of": 3}], ids=str)
def test_a_large_variable_beside_a_root_does_not_hide_its_slope(effort, solver):
    x, other = cp.Variable(bounds=[1, 5], value=3.0), cp.Variable(bounds=[1e7, 3e7], value=1.5e7)
    problem = minimise(cp.square(x - 4.25) + 2 * cp.sqrt(x) + cp.square(other / 1e7 - 2))
    assert solve(problem, solver=solver, **effort).status == cp.OPTIMAL
    assert x.value == pytest.approx(4, abs=1e-2)
