"""`solve`: runs the starts, and writes the best outcome into the user's problem."""

import pickle
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from lcpg_model.endings.status import Status, check_convex_constraints, guarantee, status_of
from lcpg_model.errors import OptionError, UnusableSolver, warn_the_caller
from lcpg_model.frontend import cvxpy_internals
from lcpg_model.frontend.layout import Layout
from lcpg_model.linalg.arrays import Array
from lcpg_model.method.descents import Start
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.options import Options, parse_options, parse_solver_path
from lcpg_model.report import progress
from lcpg_model.result import KKT, Record, Result
from lcpg_model.session import Outcome, Session
from lcpg_model.subproblem.choice import FEW_ROWS

_CUTS_STARTS_SHORT = (Ending.TIME_LIMIT, Ending.CALLBACK, Ending.INTERRUPTED)


@dataclass(frozen=True)
class Visit(Record):
    """What a callback is given: an iterate's record, and its point."""

    _layout: Layout = field(repr=False)
    _x: Array = field(repr=False)

    def value(self, variable: Any) -> Any:
        return self._layout.value(variable, self._x)


def solve(problem: cp.Problem, **options: Any) -> Result:
    """Solve `problem` by LCPG, and set its status, value, variables and duals.

    docs/options.md lists the options. Bad input raises `ModelError` or `OptionError`, and leaves
    the variables as they were.
    """
    if (path := options.pop("solver_path", None)) is not None:
        return _solve_in_turn(problem, parse_solver_path(path, options))
    settings = parse_options(options)
    session = Session(problem, settings)
    compile_time = time.time() - session.started
    if settings.verbose:
        progress.print_header(session, compile_time)
    outcomes = _remote_runs(problem, session) if settings.executor else _local_runs(session)
    best = min(outcomes, key=_preference(outcomes, settings.tol))
    if outcomes[-1].ending in _CUTS_STARTS_SHORT and settings.executor is None:
        best = replace(best, ending=outcomes[-1].ending)
    verdict = None
    if best.ending is Ending.NOT_FEASIBLE:
        verdict = check_convex_constraints(session.compiled)
        if verdict.x is not None and _is_worth_a_start(session, best):
            outcomes += _local_runs(session, verdict.x)
            best = min(best, outcomes[-1], key=lambda outcome: outcome.rank)
            verdict = verdict if best.ending is Ending.NOT_FEASIBLE else None
    with np.errstate(all="ignore"):
        status = status_of(session, best, verdict)
    result = _result(session, best, status, sum(outcome.work for outcome in outcomes), compile_time)
    _store(problem, session, best, result, status)
    is_left = best.iterate is not None and result.status not in (cp.INFEASIBLE, cp.UNBOUNDED)
    if is_left and result.status != cp.OPTIMAL and best.ending is not Ending.CALLBACK:
        warn_the_caller(f"The solve ended {result.status}. {result.message}")
    if settings.verbose:
        progress.print_summary(result)
    return result


def solve_method(problem: cp.Problem, solver: str | None = None, **options: Any) -> float:
    """What `problem.solve(method="lcpg")` calls."""
    return solve(problem, solver=solver, **options).value


def _solve_in_turn(problem: cp.Problem, path: list[dict[str, Any]]) -> Result:
    for options in path[:-1]:
        with suppress(UnusableSolver):
            if (result := solve(problem, **options)).status == cp.OPTIMAL:
                return result
    return solve(problem, **path[-1])


def _is_worth_a_start(session: Session, best: Outcome) -> bool:
    """Whether a point that meets the convex constraints is more than the runs had found."""
    return (
        best.iterate is None
        or all(c.is_dcp() for c in session.compiled.constraints)
        or bool(session.model.matrix.shape[0] > FEW_ROWS)
    )


def _local_runs(session: Session, start: Array | None = None) -> list[Outcome]:
    options, outcomes = session.options, []

    def on_iterate(iterate: Iterate, record: Record) -> bool:
        if options.verbose:
            progress.print_iterate(record)
        if options.callback is None:
            return False
        visit = Visit(**vars(record), _layout=session.compiled.layout, _x=iterate.x)
        answer = options.callback(visit)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    for index in range(options.best_of if start is None else 1):
        try:
            outcomes.append(
                session.run(
                    index, on_iterate, print if options.verbose else lambda choice: None, start
                )
            )
        except KeyboardInterrupt:
            if not outcomes:
                raise
            outcomes[-1].ending = Ending.INTERRUPTED
        if options.verbose and options.best_of > 1:
            progress.print_start(index, options.best_of, outcomes[-1].history)
        if outcomes[-1].ending in (*_CUTS_STARTS_SHORT, Ending.UNBOUNDED):
            break
    return outcomes


def _remote_runs(problem: cp.Problem, session: Session) -> list[Outcome]:
    try:
        import cloudpickle as pickler  # ships lambdas and closures too
    except ImportError:
        pickler = pickle
    try:
        # As bytes, so that each start has its own copy even on a thread of this process.
        payload = pickler.dumps((problem.objective, problem.constraints))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise OptionError(f"The model cannot be sent to an executor: {error}") from None
    options, executor = replace(session.options, executor=None), session.options.executor
    futures = [
        executor.submit(_run_copy, payload, options, session.started, index)
        for index in range(options.best_of)
    ]
    outcomes: list[Outcome] = []
    try:
        outcomes.extend(future.result() for future in futures)
    except KeyboardInterrupt:
        if not outcomes:
            raise
        outcomes = [replace(outcome, ending=Ending.INTERRUPTED) for outcome in outcomes]
    finally:
        for future in futures:
            future.cancel()
    return outcomes


def _run_copy(payload: bytes, options: Options, started: float, index: int) -> Outcome:
    problem = cp.Problem(*pickle.loads(payload))
    cvxpy_internals.reserve_ids(problem)
    outcome = Session(problem, options, started).run(index, lambda iterate, record: False)
    return replace(outcome, answer=None)


def _preference(outcomes: list[Outcome], tol: float) -> Any:
    """The best point wins; among points that are as good within `tol`, a certified one."""
    infeasible, least = min(outcome.rank for outcome in outcomes)

    def key(outcome: Outcome) -> tuple[Any, ...]:
        ties = outcome.rank <= (infeasible, least + tol * abs(least))
        return not ties, outcome.ending is not Ending.CONVERGED, outcome.rank

    return key


def _result(
    session: Session, best: Outcome, ended: Status, work: Any, compile_time: float
) -> Result:
    source, iterate, options = session.compiled, best.iterate, session.options
    status = ended.name
    value, kkt = np.inf, KKT(np.inf, np.inf, np.inf)
    if iterate is not None:
        kkt = KKT(iterate.stationarity, iterate.complementarity, iterate.violation)
        if status in cp.settings.SOLUTION_PRESENT:
            value = iterate.objective
            if source.smoothing_error(None):
                value = source.sense * source.objective_at(iterate.x)
        elif best.ending is Ending.UNBOUNDED:
            value = -np.inf
    return Result(
        status=status,
        message=ended.message,
        value=float(source.sense * value),
        iterations=best.history[-1].iteration if best.history else 0,
        kkt=kkt,
        guarantee=guarantee(source, best, options),
        solver=best.solver,
        compile_time=compile_time,
        solve_time=time.time() - session.started - compile_time,
        evaluations=int(work[0]),
        gradients=int(work[1]),
        subproblems=int(work[2]),
        history=best.history,
        conflict=[source.constraints[at] for at in ended.conflict.members],
    )


def _store(
    problem: cp.Problem, session: Session, best: Outcome, result: Result, status: Status
) -> None:
    source, iterate = session.compiled, best.iterate
    if result.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        iterate = None
    values = {}
    for variable in source.layout.variables:
        values[variable.id] = None if iterate is None else source.layout.value(variable, iterate.x)
        variable.save_value(values[variable.id])
    duals = iterate.duals if iterate and iterate.feasible else None
    if iterate and duals is not None and np.isfinite(result.value + iterate.stationarity):
        source.store_duals(duals, iterate.cone_duals, iterate.adjoints)
    else:
        proof = status.conflict.certificate
        for at, constraint in enumerate(problem.constraints):
            unused = [
                np.zeros(dual.shape)[()] if proof else None for dual in constraint.dual_variables
            ]
            for dual, value in zip(constraint.dual_variables, proof.get(at, unused)):
                dual.save_value(value)
    if iterate and result.status == cp.OPTIMAL:
        answer = replace(best.answer or Start(iterate.x), x=iterate.x, duals=duals, is_answer=True)
        session.warmth.note_answer(source, answer, session.options, result)
    elif result.status not in cp.settings.SOLUTION_PRESENT:
        session.warmth.note_failure(source, session.given)
    cvxpy_internals.store_outcome(problem, result, values)
