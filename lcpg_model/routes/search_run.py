"""Runs one search over integers or either-or choices, and states its end in the user's terms."""

import math
from collections.abc import Iterable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from lcpg_model.control.endings import Ending, Stop
from lcpg_model.frontend.compiled import Compiled
from lcpg_model.linalg.arrays import Array
from lcpg_model.local.blas import blas_for
from lcpg_model.local.elimination import renumbered_adjoints
from lcpg_model.local.incumbent import Iterate, Log
from lcpg_model.local.outcome import Outcome
from lcpg_model.local.request import NODE_STEPS, Effort, Start
from lcpg_model.result import MethodName
from lcpg_model.routes.log import print_search
from lcpg_model.routes.stage import Job
from lcpg_model.search.big_m import tightened
from lcpg_model.search.choices import Choices, Rules, with_choices
from lcpg_model.search.integers import IntegerSearch
from lcpg_model.search.nodes import Candidate, scored
from lcpg_model.search.postsolve import all_multipliers
from lcpg_model.search.space import Space, smooth_if_possible
from lcpg_model.search.state import Search
from lcpg_model.session.session import Session

# The endings that leave room for a further search.
OPEN_ENDINGS = (Ending.CONVERGED, Ending.STALLED, Ending.DIVERGING_MULTIPLIERS, Ending.NOT_FEASIBLE)


def choices_at(session: Session, x: Array) -> Choices | None:
    """Return the restated model with a boolean for each either-or rule, set as at the point `x`.

    The result is None if the model has no such rule.
    """
    if not Rules.of(session.model):
        return None
    restated = session.restated
    rules = Rules.of(restated.nlp.model)
    if not rules:
        return None
    return with_choices(restated.nlp, rules, restated.from_original(x), session.compiled.is_integer)


def search_method(source: Compiled) -> MethodName:
    """Return the user's name for a search on this model."""
    if source.layout.is_integer.any():
        return MethodName.INTEGERS
    return MethodName.FINITE_SETS if source.has_integers else MethodName.RULES


class SearchRun:
    """One search, on the restated model with booleans for its rules and smaller big Ms.

    Its methods take and return points in the user's variables.

    Args:
        job: The solve that it is part of.
        choices: The model with booleans, if it has either-or rules.
        rival: An earlier outcome. Only points that beat it are reported.
        cutoff: Big Ms need to be valid only for points below this value.
        may_guess: Whether a big M that nothing bounds may be cut all the same.
    """

    def __init__(
        self,
        job: Job,
        choices: Choices | None,
        rival: Outcome | None = None,
        cutoff: float = math.inf,
        may_guess: bool = False,
    ) -> None:
        self._job, self._session, self._choices, self._rival = job, job.session, choices, rival
        session, source = job.session, job.session.compiled
        self._size = session.model.size

        nlp = choices.nlp if choices else session.restated.nlp
        is_integer = np.append(source.is_integer, np.ones(nlp.size - self._size, dtype=bool))
        self.big_m = tightened(nlp, is_integer, job.limits, cutoff, may_guess)
        written = (session.restated.nlp, choices.rules) if choices else None
        space = Space(self.big_m.nlp, is_integer, written)
        self._search: Search = Search(
            space, session.solver, session.scale, job.limits, self._report
        )

        self._log = Log(
            job.observer, session.started, source.sense, lambda: self._search.calls.gradients
        )
        self._log.records += rival.history if rival else []
        self._last_reported: Iterate | None = None
        self.summary = ""

    @property
    def has_improved(self) -> bool:
        """Whether it has found a point that beats its rival."""
        return self._last_reported is not None

    @property
    def bound(self) -> float:
        """The search's bound on its own form of the model.

        Booleans for either-or rules bring limits that are none of the user's, and so no bound.
        """
        return -math.inf if self._choices else self._search.bound

    def search_from(self, starts: Iterable[Array]) -> Outcome:
        """Search from each start in turn, until one leaves no better point."""
        space = self._search.space
        self._announce()
        with self._job.limits.catch_stop() as stop, blas_for(space.nlp.model):
            ending = self._ending_from(starts)
        return self._outcome(stop.ending or ending)

    def _announce(self) -> None:
        """Record and log the search in the user's terms, whatever booleans stand for them."""
        source = self._session.compiled
        self._job.note_method(search_method(source))
        if self._job.is_verbose:
            has_sets = any(isinstance(each, cp.FiniteSet) for each in source.constraints)
            rules = self._search.space.nlp.size - self._size
            print_search(int(source.layout.is_integer.sum()), has_sets, rules)

    def solve_at(self, x: Array) -> Outcome:
        """Solve from a nearly optimal point, with its integers and its choices held."""
        search, space = self._search, self._search.space
        x = self._in_search_variables(x)
        x = np.where(space.is_integer, x.round(), x)
        with self._job.limits.catch_stop() as stop:
            if bounds := space.narrowed(space.with_integers(x)):
                effort = Effort(self._session.options.max_iter, eliminates_fixed=True)
                search.solve(bounds, Start.near_minimum(x), effort)
        if stop.ending:
            return self._outcome(stop.ending)
        if (best := search.incumbent) is None:
            return self._outcome(Ending.NOT_FEASIBLE)
        return self._outcome(best.outcome.ending if best.outcome else Ending.CONVERGED)

    def rests_on_a_limit(self, outcome: Outcome) -> bool:
        """Whether the point is held by a limit that the booleans need, and the user did not set."""
        if not (self._choices and outcome.iterate and outcome.is_certified):
            return False
        return self._choices.is_at_a_limit(self._session.restated.from_original(outcome.iterate.x))

    def _in_search_variables(self, x: Array) -> Array:
        booleans = self._choices.start[self._size :] if self._choices else np.zeros(0)
        return np.append(self._session.restated.from_original(x), booleans)

    def _ending_from(self, starts: Iterable[Array]) -> Ending:
        search, ending = self._search, Ending.NOT_FEASIBLE
        if search.space.root is None:
            search.bound = math.inf
            return ending

        for x in starts:
            search.work = search.work_at_best = 0.0
            heuristics = IntegerSearch(search, self._session.compiled.is_dcp)
            ending = heuristics.run(Start(self._in_search_variables(x)))
            self.summary = f"In {search_method(self._session.compiled)}, {heuristics.summary()}."
            if heuristics.is_settled or ending not in OPEN_ENDINGS:
                break

        is_starved = self._session.options.max_iter < NODE_STEPS and search.bound < math.inf
        return Ending.MAX_ITER if ending is Ending.NOT_FEASIBLE and is_starved else ending

    def _report(self, found: Candidate) -> None:
        """Show a new incumbent to the user, if it passes its check and beats the rival."""
        session, rival = self._session, self._rival
        iterate = session.checker.verified(self._iterate(found))
        if not iterate.feasible:
            return
        if rival and rival.is_certified:
            if not session.scale.is_better(iterate.rank, rival.rank, session.options.tol):
                return
        elif rival and session.scale.is_better(rival.rank, iterate.rank, session.options.tol):
            return  # An uncertified rival gives way to a point that is only as good.

        before, self._last_reported = self._last_reported, iterate
        self._log.has_stepped = True
        if self._log.add(iterate, before):
            raise Stop(Ending.CALLBACK)

    def _iterate(self, found: Candidate) -> Iterate:
        """Return a candidate as an iterate in the user's variables, without its multipliers."""
        x = self._session.restated.to_original(found.x)
        solved = found.outcome.iterate if found.outcome else None
        if solved is None:  # Nothing was left to solve for, or HiGHS has solved it.
            solved = Iterate(x, 0.0, 0.0, math.inf, True, True)
            solved.stationarity, solved.complementarity, solved.plain = 0.0, 0.0, (0.0, 0.0)
        return replace(
            solved,
            x=x,
            objective=found.objective,
            violation=found.violation,
            feasible=found.is_feasible,
            duals=None,
            minorant=None,
            is_idle=None,
            certify=None,
        )

    def _outcome(self, ending: Ending) -> Outcome:
        session, search = self._session, self._search
        best, restart = search.best, None
        if best is None and search.relaxed:
            rounded = scored(search.space, search.relaxed.x, ~search.space.is_integer)
            best = replace(rounded, is_feasible=False)

        iterate = self._iterate(best) if best else None
        if best and iterate and iterate.feasible:
            self._add_multipliers(iterate, best)
            restart = Start(iterate.x.copy())
        return Outcome(
            ending=ending,
            iterate=iterate,
            history=self._log.records,
            solver=best.outcome.solver if best and best.outcome else cp.HIGHS,
            calls=search.calls,
            parameters=session.parameters,
            bounds=session.bounds,
            restart=restart,
        )

    def _add_multipliers(self, iterate: Iterate, best: Candidate) -> None:
        """Give the iterate the multipliers of the user's model with its integers fixed."""
        session, space = self._session, self._search.space
        count = session.model.all_kinds.size
        is_known = (best.is_solved & space.is_own)[:count]
        if self._choices:  # An affine row may have shared its multiplier with a boolean's row.
            is_known &= (space.is_term | ~space.is_affine)[:count]

        smooth, is_integer = smooth_if_possible(session.restated.nlp), session.compiled.is_integer
        point, known = best.x[: self._size], best.duals[:count]
        iterate.duals = all_multipliers(smooth, point, is_integer, known, is_known)
        graphs = space.nlp.model.graph, session.model.graph
        iterate.adjoints = renumbered_adjoints(best.adjoints, *graphs)
