"""SCAD, MCP and capped l1."""

import cvxpy as cp
import numpy as np
import pytest

import lcpg_model as lm

BETA, THETA = 0.8, 3.0
FORMULAS = {
    lm.scad: lambda u: np.select(
        [u <= BETA, u <= BETA * THETA],
        [BETA * u, BETA * u - (u - BETA) ** 2 / (2 * (THETA - 1))],
        (THETA + 1) * BETA**2 / 2,
    ),
    lm.mcp: lambda u: np.where(
        u <= BETA * THETA, BETA * u - u**2 / (2 * THETA), THETA * BETA**2 / 2
    ),
    lm.capped_l1: lambda u: BETA * np.minimum(u, THETA),
}
TARGET = np.array([0.3, -0.6, 1.2, -2.0, 5.0])
each_penalty = pytest.mark.parametrize("penalty", FORMULAS)


@each_penalty
def test_values(penalty):
    u = np.append(np.linspace(-5, 5, 41), 1e18)
    assert penalty(u, BETA, THETA).value == pytest.approx(FORMULAS[penalty](abs(u)))


@each_penalty
@pytest.mark.parametrize("step", ["adaptive", "fixed"])
def test_in_the_objective_it_thresholds(penalty, step):
    x = cp.Variable(5)
    objective = cp.sum_squares(x - TARGET) / 2 + cp.sum(penalty(x, BETA, THETA))
    result = lm.solve(cp.Problem(cp.Minimize(objective)), solver="NATIVE", step=step)
    grid = np.linspace(-6, 6, 24_001)[:, None]
    best = grid[np.argmin((grid - TARGET) ** 2 / 2 + FORMULAS[penalty](abs(grid)), axis=0), 0]
    assert result.status == cp.OPTIMAL
    assert x.value == pytest.approx(best, abs=1e-3)
    assert x.value[:2].tolist() == [0, 0]


@each_penalty
@pytest.mark.parametrize("step", ["adaptive", "fixed"])
def test_in_a_constraint_it_ends_at_a_kkt_point(penalty, step):
    x, points = cp.Variable(5), []
    limit = cp.sum(penalty(x, BETA, THETA)) <= 2.7
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2), [limit])
    result = lm.solve(
        problem, solver="NATIVE", step=step, callback=lambda it: points.append(it.value(x))
    )
    formula, u = FORMULAS[penalty], abs(x.value)
    assert result.status == cp.OPTIMAL
    assert max(formula(abs(point)).sum() for point in points) <= 2.7
    transposed_times = limit.dual_value * (formula(u + 1e-7) - formula(u)) / 1e-7
    assert u == pytest.approx(np.maximum(abs(TARGET) - transposed_times, 0), abs=1e-4)


@each_penalty
@pytest.mark.parametrize("numbers", [(0, 3), (1, -1), (np.nan, 3), ("1", 3)])
def test_bad_numbers(penalty, numbers):
    with pytest.raises(lm.ModelError, match="must be a finite number"):
        penalty(cp.Variable(), *numbers)
