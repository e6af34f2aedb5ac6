"""`solve`: checks the options, runs the plan, and reports what it has found."""

import time
from contextlib import suppress
from typing import Any, Unpack

import cvxpy as cp

from lcpg_model.api.answer import make_result, store_answer
from lcpg_model.control.endings import Ending
from lcpg_model.errors import TooLarge, UnusableSolver, warn_the_caller
from lcpg_model.options import SolveKeywords, parse_options, parse_solver_path
from lcpg_model.report import progress
from lcpg_model.result import Result
from lcpg_model.routes.plan import make_plan
from lcpg_model.routes.stage import Job, run_stages
from lcpg_model.session.session import Session
from lcpg_model.status.status import status_of
from lcpg_model.verify.findings import Findings


def solve(problem: cp.Problem, **options: "Unpack[SolveKeywords]") -> Result:
    """Solve `problem` by LCPG, and set its status, value, variables and duals.

    Bad input raises `ModelError` or `OptionError`, and leaves the variables as they were.
    docs/options.md says more of each option.

    Args:
        tol: On the relative KKT residuals; 1e-6 by default.
        max_iter: Steps for each start; 5000 by default.
        time_limit: Seconds for the whole solve.
        best_of: Starts to run. The best feasible end is kept.
        gap: Asks for the global optimum, proven to within this relative gap.
        seed: For starts, batches and tie-breaking.
        warm_start: False ignores the variables' values and the last solve.
        verbose: Prints the model's size, the solver and the iterates.
        callback: Called with each iterate. Returning True stops the solve.
        executor: A `concurrent.futures.Executor` or Dask Client that runs the starts.
        solver: Of the subproblems: "NATIVE", "IPM", "CONEX" or one of CVXPY's. None chooses.
        solver_opts: A dict for the named solver.
        solver_path: Solvers to try in turn, each a name or (name, options).
        algorithm: "lcpg", or the stochastic "lcspg" and "lcsvrg".
        batch_size: For the stochastic algorithms.
        step: "adaptive", "newton", or the paper's "fixed".
        levels: "geometric", or the paper's "harmonic".
        strong_convexity: The objective's modulus, for step="fixed".
        inexact: Solves each subproblem only to half the next rise of the levels.
        output: "last", or "random" for an iterate drawn as in the theory.
    """
    if (path := options.pop("solver_path", None)) is not None:
        return _solve_in_turn(problem, parse_solver_path(path, options))
    settings = parse_options(options)
    try:
        session = Session(problem, settings)
        compile_time = time.time() - session.started
        stages = make_plan(problem, session)
        if settings.verbose:
            progress.print_header(session, stages, compile_time)
        findings = run_stages(Job.begin(problem, session), stages)
    except MemoryError as error:
        raise TooLarge(
            f"The model does not fit in memory ({error or 'an allocation failed'}). Use sparse "
            "data, or name large intermediate results with variables of their own."
        ) from error
    status = status_of(session, findings)
    result = make_result(session, findings, status, compile_time)
    store_answer(problem, session, findings, status, result)

    # A point that is not optimal could be taken for an answer, unless the user asked to stop.
    is_clear = result.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
    if findings.best.iterate and not is_clear and findings.ending is not Ending.CALLBACK:
        warn_the_caller(f"The solve ended {result.status}. {result.message}")
    if settings.verbose:
        progress.print_summary(result)
    return result


def run_plan(problem: cp.Problem, session: Session) -> Findings:
    """Plan a solve and run it, without writing anything into the problem."""
    return run_stages(Job.begin(problem, session), make_plan(problem, session))


def solve_method(problem: cp.Problem, solver: str | None = None, **options: Any) -> float:
    """Solve and return the value. This is what `problem.solve(method="lcpg")` calls."""
    return solve(problem, solver=solver, **options).value


def _solve_in_turn(problem: cp.Problem, path: list[dict[str, Any]]) -> Result:
    """Try the options of each solver in a path, until one ends optimal."""
    for options in path[:-1]:
        with suppress(UnusableSolver):
            if (result := solve(problem, **options)).status == cp.OPTIMAL:
                return result
    return solve(problem, **path[-1])
