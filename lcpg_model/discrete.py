"""Runs the search over integers or either-or rules, and makes its end an outcome."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace

import cvxpy as cp
import numpy as np

from lcpg_model.continuous import solve_continuous
from lcpg_model.convex.program import Verdict
from lcpg_model.endings.conflict import check_convex_constraints
from lcpg_model.endings.status import Finding
from lcpg_model.errors import OptionError
from lcpg_model.linalg.arrays import Array
from lcpg_model.method.blas import blas_for
from lcpg_model.method.contract import Ending, Stop
from lcpg_model.method.incumbent import Iterate, Log
from lcpg_model.method.local import Outcome
from lcpg_model.method.request import Budget, Cutoff, Start
from lcpg_model.model.bounds import Bounds
from lcpg_model.multistart import CUTS_STARTS_SHORT, observer_of, solve_from
from lcpg_model.report import progress
from lcpg_model.search.choices import Choices, Rules, with_choices
from lcpg_model.search.integers import IntegerSearch
from lcpg_model.search.nodes import Candidate, as_given
from lcpg_model.search.postsolve import all_multipliers
from lcpg_model.search.space import Space, smooth_if_possible
from lcpg_model.search.state import NODE_STEPS, Search
from lcpg_model.session import Session

# The most steps of the ordinary solve that comes before a search of either-or rules.
BEFORE_SEARCH = 200
# After these, a local solve is followed by a search of the model's either-or rules.
_SEARCHED = (Ending.CONVERGED, Ending.STALLED, Ending.DIVERGING_MULTIPLIERS, Ending.NOT_FEASIBLE)


def find_answer(problem: cp.Problem, session: Session) -> Finding:
    is_plain = session.options.is_plain
    if session.compiled.has_integers:
        if not is_plain:
            raise OptionError(
                "With integer variables, leave out the paper's settings, solver='CONEX' and the "
                "stochastic algorithms: a search needs many exact local solves."
            )
        return _with_integers(session)
    if is_plain and Rules.of(session.model) and not session.is_solved():
        return _with_rules(problem, session)
    return solve_continuous(problem, session)


@np.errstate(all="ignore")
def _with_integers(session: Session) -> Finding:
    run = _Run(session, _choices(session, _first_point(session)), None)
    outcome = run.outcome_from(_starts(session))
    verdict = Verdict(cp.SOLVER_ERROR)
    if outcome.restart and run.is_at_a_limit(outcome):
        fixed, is_integer = copy(session), session.compiled.is_integer
        fixed.bounds = Bounds(*np.where(is_integer, outcome.restart.x, session.bounds))
        return _continued(fixed, Finding(outcome, [outcome], search=run.summary), outcome.restart)
    if outcome.ending is Ending.NOT_FEASIBLE:
        with suppress(KeyboardInterrupt):
            verdict = check_convex_constraints(session, replace(outcome, iterate=None))
    bound = -math.inf if run.choices else run.search.bound
    return Finding(outcome, [outcome], verdict, bound, run.summary)


def _starts(session: Session) -> Iterator[Array]:
    yield session.start().x
    if session.options.best_of > 1:
        yield from session.further_starts().of_round(range(1, session.options.best_of), None)


@np.errstate(all="ignore")
def polished(session: Session, x: Array) -> Outcome:
    """A local solve from a point that is nearly optimal, with its integers and choices held."""
    if (choices := _choices(session, x)) or session.compiled.has_integers:
        return _Run(session, choices, None).outcome_at(choices.start if choices else x)
    budget = Budget(session.options.max_iter, session.deadline)
    return session.solve(Start(x, np.zeros(session.model.all_kinds.size)), Cutoff(), budget)


def _with_rules(problem: cp.Problem, session: Session) -> Finding:
    """An ordinary solve, and then a search. Steps crawl on such rules, so the first is brief."""
    brief, options = copy(session), session.options
    if options.max_iter > BEFORE_SEARCH and _choices(session, _first_point(session)):
        brief.options = replace(options, max_iter=BEFORE_SEARCH)
    found = solve_continuous(problem, brief)
    is_cut = found.best.ending is Ending.MAX_ITER and brief.options is not options
    is_proven = found.verdict and found.verdict.status == cp.INFEASIBLE
    at = found.best.iterate if is_cut or found.best.ending in _SEARCHED else None
    if at and not is_proven and (choices := _choices(session, at.x)):
        found = _improved(session, choices, found)
    if is_cut and found.best.ending is Ending.MAX_ITER and found.best.restart:
        return _continued(session, found, found.best.restart)
    return found


@np.errstate(all="ignore")
def _improved(session: Session, choices: Choices, local: Finding) -> Finding:
    run = _Run(session, choices, local.best)
    outcome = run.outcome_from([choices.start[: session.model.size]])
    found = replace(local, outcomes=[*local.outcomes, outcome], search=run.summary)
    if not (outcome.restart and run.last):
        is_cut = outcome.ending in CUTS_STARTS_SHORT
        return replace(found, best=replace(local.best, ending=outcome.ending)) if is_cut else found
    found = replace(found, best=outcome, verdict=None, census="")
    return _continued(session, found, outcome.restart) if run.is_at_a_limit(outcome) else found


def _continued(session: Session, found: Finding, start: Start) -> Finding:
    """By ordinary steps."""
    outcomes = [*found.outcomes, solve_from(session, start)]
    return Finding(outcomes[-1], outcomes, Verdict(cp.SOLVER_ERROR), search=found.search)


def _first_point(session: Session) -> Array:
    return session.nlp.clip(np.nan_to_num(session.start().x))


@np.errstate(all="ignore")
def _choices(session: Session, x: Array) -> Choices | None:
    rules = Rules.of(session.model)
    return with_choices(session.nlp, rules, x, session.compiled.is_integer) if rules else None


class _Run:
    """One search, in the user's terms. `rival` is an ordinary solve's end, which it must beat."""

    def __init__(self, session: Session, choices: Choices | None, rival: Outcome | None) -> None:
        self.session, self.choices, self._rival = session, choices, rival
        source, self._size = session.compiled, session.model.size
        nlp = choices.nlp if choices else session.nlp
        is_integer = np.append(source.is_integer, np.ones(nlp.size - self._size, dtype=bool))
        space = Space(nlp, is_integer, (session.nlp, choices.rules) if choices else None)
        settings = replace(session.settings, options=session.options)
        self.search: Search = Search(space, settings, session.deadline, self._report)
        if watcher := session.watcher:
            self.search.is_called_off = lambda: watcher(None)
        self._log = Log(
            observer_of(session), session.started, source.sense, lambda: self.search.calls.gradients
        )
        self._log.records += rival.history if rival else []
        self.last: Iterate | None = None  # that was reported
        self.summary = ""

    def outcome_from(self, starts: Iterable[Array]) -> Outcome:
        search = self.search
        if self.session.options.verbose:
            progress.print_search(search.space.integers.size)
        try:
            with blas_for(search.space.nlp.model):
                ending = self._ending_from(starts)
        except Stop as stop:
            ending = stop.ending
        except KeyboardInterrupt:
            if not (search.best or search.relaxed or self._rival):
                raise
            ending = Ending.INTERRUPTED
        return self._outcome(ending)

    def outcome_at(self, x: Array) -> Outcome:
        search, space = self.search, self.search.space
        x = np.where(space.is_integer, x.round(), x)
        try:
            if bounds := space.narrowed(space.with_integers(x)):
                budget = Budget(self.session.options.max_iter, search.deadline)
                search.solve(bounds, Start(x, np.zeros(space.kinds.size)), budget)
        except Stop as stop:
            return self._outcome(stop.ending)
        if (best := search.incumbent) is None:
            return self._outcome(Ending.NOT_FEASIBLE)
        return self._outcome(best.outcome.ending if best.outcome else Ending.CONVERGED)

    def is_at_a_limit(self, outcome: Outcome) -> bool:
        """At one that the booleans need, and that is none of the user's."""
        at = outcome.iterate if outcome.ending is Ending.CONVERGED else None
        return bool(at and self.choices and self.choices.is_at_a_limit(at.x))

    def _ending_from(self, starts: Iterable[Array]) -> Ending:
        search, ending = self.search, Ending.NOT_FEASIBLE
        if search.space.root is None:
            search.bound = math.inf
            return ending
        booleans = self.choices.start[self._size :] if self.choices else np.zeros(0)
        for x in starts:
            search.work = search.work_at_best = 0.0
            own = IntegerSearch(search, self.session.compiled.is_dcp)
            ending, self.summary = own.run(Start(np.append(x, booleans))), own.summary()
            if own.is_settled or ending not in _SEARCHED:
                break
        is_starved = self.session.options.max_iter < NODE_STEPS and search.bound < math.inf
        return Ending.MAX_ITER if ending is Ending.NOT_FEASIBLE and is_starved else ending

    def _report(self, found: Candidate) -> None:
        """A point may take the place of an uncertified rival that is as good."""
        if self._rival and not self._rival.rank[0]:
            bar, sign = self._rival.rank[1], 1 if self._rival.ending is Ending.CONVERGED else -1
            if found.objective >= bar - sign * self.session.options.tol * abs(bar):
                return
        self._log.has_stepped, before, self.last = True, self.last, self._iterate(found)
        if self._log.add(self.last, before):
            raise Stop(Ending.CALLBACK)

    def _iterate(self, found: Candidate) -> Iterate:
        x, own = found.x[: self._size], found.outcome.iterate if found.outcome else None
        if own is None:  # no variable was left to solve for
            own = Iterate(x, 0.0, 0.0, math.inf, True, True)
            own.stationarity, own.complementarity, own.plain = 0.0, 0.0, (0.0, 0.0)
        own = replace(own, x=x, duals=None, is_idle=None, certify=None)
        own.objective, own.violation = found.objective, found.violation
        own.feasible = found.is_feasible
        return own

    def _outcome(self, ending: Ending) -> Outcome:
        session, search = self.session, self.search
        best, restart = search.best, None
        if best is None and search.relaxed:
            x = search.relaxed.x
            rounded = as_given(search.space, np.where(search.space.is_integer, x.round(), x))
            best = replace(rounded, is_feasible=False)
        iterate = self._iterate(best) if best else None
        if best and iterate and iterate.feasible:
            self._add_multipliers(iterate, best)
            restart = Start(iterate.x.copy())
        solver = best.outcome.solver if best and best.outcome else cp.HIGHS
        given = session.parameters, session.bounds
        return Outcome(ending, iterate, self._log.records, solver, search.calls, *given, restart)

    def _add_multipliers(self, iterate: Iterate, best: Candidate) -> None:
        model, is_integer = self.session.model, self.session.compiled.is_integer
        count, smooth = model.all_kinds.size, smooth_if_possible(self.session.nlp)
        space = self.search.space
        is_known = (best.is_solved & space.is_own)[:count]
        if self.choices:  # an affine row may have shared its multiplier with a boolean's row
            is_known &= (space.is_term | ~space.is_affine)[:count]
        iterate.duals = all_multipliers(smooth, iterate.x, is_integer, best.duals[:count], is_known)
        iterate.adjoints = {
            number: best.adjoints[id(node.origin)]
            for number, node in enumerate(model.graph.nodes if best.adjoints else ())
            if node.has_prox and id(node.origin) in best.adjoints
        }
