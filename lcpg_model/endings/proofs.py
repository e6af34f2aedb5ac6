"""Clarabel's word on a convex problem, which leaves the user's variables and duals alone."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from lcpg_model.frontend.cvxpy_internals import values_preserved
from lcpg_model.frontend.layout import Layout
from lcpg_model.linalg.arrays import Array


@dataclass(frozen=True)
class Verdict:
    status: str
    x: Array | None  # a feasible point
    duals: list[list[Any]]  # for each constraint: Farkas's certificate, if it is infeasible


def ask_clarabel(objective: Any, constraints: list[Any], layout: Layout) -> Verdict:
    copies = [constraint.copy() for constraint in constraints]
    present = [0 * cp.sum(cp.real(v) if v.is_complex() else v) <= 1 for v in layout.variables]
    problem = cp.Problem(objective, copies + present)
    with values_preserved(problem.variables()), warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver=cp.CLARABEL, ignore_dpp=True)
        except (cp.SolverError, NotImplementedError):
            return Verdict(cp.SOLVER_ERROR, None, [])
        x = layout.start() if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else None
    duals = [[dual.value for dual in copy.dual_variables] for copy in copies]
    return Verdict(problem.status, x, duals)
