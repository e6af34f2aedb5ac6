"""Turns the way a run ended into a status, a message and a guarantee that claim no more."""

import warnings
from typing import Any

import cvxpy as cp

from lcpg_model.compiler.compiled import Compiled
from lcpg_model.compiler.cvxpy_internals import values_preserved
from lcpg_model.compiler.naming import describe
from lcpg_model.method.estimators import sampled_terms
from lcpg_model.method.journal import Ending
from lcpg_model.options import Options
from lcpg_model.session import Outcome

_LIMITS = {
    Ending.MAX_ITER: "Stopped at max_iter. Solve again to go on from here, or raise max_iter.",
    Ending.TIME_LIMIT: "Stopped at time_limit. Solve again to go on from here, or raise it.",
    Ending.CALLBACK: "Stopped by the callback.",
    Ending.INTERRUPTED: "Interrupted by Ctrl-C.",
}


def status_and_message(source: Compiled, outcome: Outcome, options: Options) -> tuple[str, str]:
    ending, iterate = outcome.ending, outcome.iterate
    if ending is Ending.NOT_FEASIBLE:
        convex = [constraint for constraint in source.constraints if constraint.is_dcp()]
        if _verdict(cp.Minimize(0), convex, source) == cp.INFEASIBLE:
            return cp.INFEASIBLE, "The convex constraints alone contradict each other."
        if iterate is None and source.domains:
            return cp.INFEASIBLE_INACCURATE, (
                "No point was found that meets the constraints within the atoms' domains, such as "
                f"that of {describe(source.atoms_with_domains[0])}. Check the constraints."
            )
        held = (
            f" The variables hold the least violating one ({iterate.violation:.1e})."
            if iterate
            else ""
        )
        return cp.INFEASIBLE_INACCURATE, (
            f"No feasible point was found, which does not prove that there is none.{held} "
            "Check the constraints, give a start, or try best_of=20."
        )
    if ending is Ending.UNBOUNDED:
        is_dcp = all(part.is_dcp() for part in [source.objective, *source.constraints])
        if is_dcp and _verdict(source.objective, source.constraints, source) == cp.UNBOUNDED:
            return cp.UNBOUNDED, "The model is convex and unbounded. A constraint may be missing."
        return cp.UNBOUNDED_INACCURATE, (
            "The objective kept improving along feasible points that ran off to infinity or to "
            "the edge of a domain, so the model appears unbounded. A bound may be missing."
        )
    if outcome.is_drawn and iterate is not None:
        passes = max(iterate.stationarity, iterate.complementarity) <= options.tol
        status = cp.OPTIMAL if passes else cp.USER_LIMIT
        return status, "The variables hold an iterate drawn at random, as output='random' asks."
    if ending in _LIMITS:
        kept = "best feasible" if iterate and iterate.feasible else "least violating, not feasible,"
        held = f" The variables hold the {kept} point found." if iterate else ""
        return cp.USER_LIMIT, _LIMITS[ending] + held
    if ending is Ending.DIVERGING_MULTIPLIERS:
        return cp.OPTIMAL_INACCURATE, (
            "The point is feasible and the objective has settled, but the multipliers diverge: "
            "the active constraints are degenerate here (MFCQ fails), and the duals mean little. "
            "Loosen or restate those constraints."
        )
    if ending is Ending.STALLED:
        return cp.OPTIMAL_INACCURATE, (
            "The point is feasible, but progress stalled before the KKT residuals reached tol. "
            "Loosen tol, centre and scale the data, or check the gradients of any blackbox."
        )
    if any(term.is_expectation for term in sampled_terms(source.model).values()):
        return cp.OPTIMAL_INACCURATE, (
            "Converged to a KKT point for the fixed sample of lm.expectation. The true expectation "
            "cannot be checked; raise samples= for a closer answer."
        )
    reach = "global, since the model is convex" if source.model.is_convex else "local"
    return cp.OPTIMAL, f"Converged to a KKT point within tol={options.tol:g} ({reach})."


def _verdict(objective: Any, constraints: list[Any], source: Compiled) -> str | None:
    """Clarabel's status for a convex problem, leaving the user's variables and duals alone."""
    present = [
        0 * cp.sum(cp.real(v) if v.is_complex() else v) <= 1 for v in source.layout.variables
    ]
    problem = cp.Problem(objective, [constraint.copy() for constraint in constraints] + present)
    with values_preserved(problem.variables()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL, ignore_dpp=True)
        except (cp.SolverError, NotImplementedError):
            return None
    return str(problem.status)


def guarantee(source: Compiled, outcome: Outcome, options: Options) -> str:
    iterate = outcome.iterate
    if iterate is None or not iterate.feasible:
        return "None: no feasible point was reached."
    if not iterate.is_monotone:
        text = (
            "Exact penalty or multipliers: constraints without interior hold to tolerance at the "
            "end, and the objective may rise on the way; once the other nonlinear inequalities "
            "hold, they do at every iterate."
        )
    else:
        text = "Feasible path: every iterate from the first feasible one on is feasible"
        text += "." if options.is_stochastic else ", and the objective never rises."
    if source.sides.under_smooth:
        text += (
            " A kink lies inside a smooth function, so stationarity is for one choice of "
            "subgradients, and a descent direction may remain."
        )
    if error := source.smoothing_error(iterate.duals):
        text += (
            f" Type-III certificate: the residuals are for nu-subgradients with nu = {error:.1e}, "
            "and the unsmoothed constraints hold."
        )
    return text
