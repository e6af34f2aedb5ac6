"""Solves a subproblem over the rows that a step may violate, and checks the rest."""

import itertools
from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.subproblem.data import Request, Solution, Solver, Subproblem

# With fewer rows than this, leaving some out saves less than a second solve would cost.
MANY_ROWS = 40
# After this many rounds, each further one at least doubles the rows.
PATIENT_ROUNDS = 2


def solve_screened(
    solver: Solver, problem: Subproblem, request: Request, norms: Array
) -> Solution | None:
    """`norms` are those of the rows' slopes."""
    if not problem.center.size:
        return Solution(problem.center, np.zeros(problem.values.size), converged=True)
    if problem.values.size < MANY_ROWS:
        return solver.solve(problem, request)
    distances = -problem.values / np.maximum(norms, 1e-300)
    chosen = (request.multipliers != 0) | (problem.multiplier_lower < 0) | (distances <= 0)
    near = np.flatnonzero(~chosen & (distances < 2 * request.step_size))
    room = max(int(chosen.sum()), MANY_ROWS)
    chosen[near[np.argsort(distances[near])[:room]]] = True
    for attempt in itertools.count():
        if chosen.all():
            break
        rows = np.flatnonzero(chosen)
        own = replace(request, multipliers=request.multipliers[rows])
        solution = solver.solve(problem.restricted(rows), own)
        if solution is None:
            return None
        at_step = problem.rows(solution.step)
        missed = np.flatnonzero(~chosen & (at_step > 0))
        if not missed.size:
            multipliers = np.zeros(chosen.size)
            multipliers[rows] = solution.multipliers
            return replace(solution, multipliers=multipliers)
        # Rows that the step would meet soonest come first, with those it nearly meets.
        closing = np.flatnonzero(~chosen & (at_step > problem.values / 2))
        meets = problem.values[closing] / (problem.values - at_step)[closing]
        chosen[closing[np.argsort(meets)[: max(room, rows.size)]]] = True
        if attempt >= PATIENT_ROUNDS:  # as along a chain, where each row only uncovers the next
            rest = np.flatnonzero(~chosen)
            chosen[rest[np.argsort(distances[rest])[: rows.size]]] = True
    return solver.solve(problem, request)
