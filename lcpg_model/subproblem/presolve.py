"""Removes what an iterative solver cannot move: fixed variables and constant rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import Array, row_norms
from lcpg_model.subproblem.data import Metric, Request, Solution, Subproblem

ROW_TOLERANCE = 1e-13


def solve_presolved(
    problem: Subproblem, request: Request, solve: Callable[[Subproblem, Request], Solution | None]
) -> Solution | None:
    """`solve` on what is left of `problem`. None if the bounds or a constant row cannot hold."""
    if (problem.lower > problem.upper).any():
        return None
    variables = problem.lower - problem.center < problem.upper - problem.center
    variables |= bool(problem.prox_terms)  # prox terms are functions of the whole step
    step = np.where(variables, 0.0, problem.lower - problem.center)
    reduced = problem if variables.all() else _fix_variables(problem, variables, step)

    lower, upper, values = problem.multiplier_lower, problem.multiplier_upper, reduced.values
    moves = row_norms(reduced.jacobian) > 0
    if reduced.is_curved:
        moves |= reduced.curvature * reduced.squared_lengths(np.ones(reduced.center.size)) > 0
    if reduced.row_l1 is not None:
        moves |= row_norms(reduced.row_l1) > 0
    for term in reduced.prox_terms:
        moves |= row_norms(term.weights)[1:] > 0
    rows = moves & (lower < upper)
    multipliers = np.where(values > 0, upper, np.where(values < 0, lower, 0.0))
    if not rows.all():
        sizes = np.abs(problem.values) + abs(problem.jacobian) @ np.abs(problem.center + step)
        broken = np.isinf(multipliers) & (np.abs(values) > request.accuracy + ROW_TOLERANCE * sizes)
        if (broken & ~rows).any():
            return None
        reduced = reduced.restricted(np.flatnonzero(rows))
    multipliers[np.isinf(multipliers)] = 0
    if not variables.any():
        return Solution(step, multipliers, converged=True)

    solution = solve(reduced, replace(request, multipliers=request.multipliers[rows]))
    if solution is None:
        return None
    step[variables], multipliers[rows] = solution.step, solution.multipliers
    return replace(solution, step=step, multipliers=multipliers)


def _fix_variables(problem: Subproblem, free: Array, step: Array) -> Subproblem:
    metric, keep = problem.metric, np.flatnonzero(free)
    return replace(
        problem,
        center=problem.center[keep],
        gradient=(problem.gradient + metric @ step)[keep],
        metric=Metric(
            metric.scale,
            None if metric.basis is None else metric.basis[:, keep],  # no longer orthonormal
            metric.weights,
            None if metric.matrix is None else metric.matrix[keep][:, keep],
        ),
        lower=problem.lower[keep],
        upper=problem.upper[keep],
        values=problem.rows(step),
        jacobian=problem.jacobian[:, keep],
        l1=None if problem.l1 is None else problem.l1[keep],
        row_l1=None if problem.row_l1 is None else problem.row_l1[:, keep],
    )
