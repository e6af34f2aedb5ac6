"""Checks of a solved problem that use CVXPY's evaluation and finite differences only."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

import lcpg_model as lm

SOLVERS = [None, "CLARABEL"]


def solve(problem, **options):
    """`lm.solve` with a cap, so that a run that crawls fails instead of hanging."""
    return lm.solve(problem, **{"max_iter": 600} | options)


def scalars(count, **attributes):
    return [cp.Variable(**attributes) for _ in range(count)]


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def maximise(objective, *constraints):
    return cp.Problem(cp.Maximize(objective), list(constraints))


def violation(problem):
    return max((np.max(constraint.violation()) for constraint in problem.constraints), default=0.0)


def assert_solved(problem, result, value):
    found = f"{result.status} at {result.value} for {value}, {result.iterations} iterations"
    assert result.status == problem.status == cp.OPTIMAL, found
    assert abs(result.value - value) <= 1e-4 * (abs(value) or 1), found
    assert np.isclose(problem.objective.value, result.value, rtol=1e-7, atol=1e-7), found
    assert problem.value == result.value
    assert violation(problem) <= 1e-6


def rescaled(problem, objective=1.0, rows=1.0):
    """The same model over the same variables, in other units."""
    constraints = [
        type(c)(rows * c.args[0], rows * c.args[1]) if isinstance(c, Equality | Inequality) else c
        for c in problem.constraints
    ]
    return cp.Problem(type(problem.objective)(objective * problem.objective.expr), constraints)


def slope(function, variables):
    entries = []
    for variable in variables:
        center = np.array(variable.value, dtype=float)
        for index in np.ndindex(center.shape):
            step = np.zeros(center.shape)
            step[index] = 1e-6 * (abs(center[index]) + 1e-2)
            variable.save_value(center + step)
            above = function()
            variable.save_value(center - step)
            entries.append((above - function()) / (2 * step[index]))
        variable.save_value(center)
    return np.array(entries)


def assert_kkt(problem, tolerance=1e-4):
    """For smooth models over real variables without attributes."""
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    variables = problem.variables()
    forces = [sense * slope(lambda: np.sum(problem.objective.expr.value), variables)]
    for c in problem.constraints:
        forces.append(slope(lambda c=c: np.sum(c.dual_value * c.expr.value), variables))
        if isinstance(c, Inequality):
            assert np.min(c.dual_value) >= 0
            gap = np.abs(c.dual_value * c.expr.value).sum()
            assert gap <= tolerance * max(1, abs(problem.value))
    assert np.abs(sum(forces)).max() <= tolerance * max(1, np.abs(forces).max())


def random_qcqp(seed, size=6, rows=3, shift=2.0, l1=1.0):
    """A problem over a ball and its variable; convex at `shift=0`. Zero is strictly feasible."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(size)

    def quadratic():
        factor, linear = rng.standard_normal((size, size)) / 2, 3 * rng.standard_normal(size)
        convex = cp.sum_squares(factor @ x) + linear @ x
        return convex - shift * cp.sum_squares(x) if shift else convex

    constraints = [quadratic() <= 1 for _ in range(rows)] + [cp.sum_squares(x) <= 4]
    return minimise(quadratic() + l1 * cp.norm1(x) if l1 else quadratic(), *constraints), x
