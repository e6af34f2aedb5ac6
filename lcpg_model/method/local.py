"""One local solve, on arrays. It is a function of its arguments, and changes none of them."""

from dataclasses import dataclass, replace

import numpy as np

from lcpg_model.method.contract import Ending
from lcpg_model.method.incumbent import Iterate
from lcpg_model.method.request import Budget, Cutoff, Settings, Start
from lcpg_model.method.run import Run
from lcpg_model.method.strategy import follow_strategy
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.instance import Calls, Instance, Parameters
from lcpg_model.model.model import Model
from lcpg_model.result import Record
from lcpg_model.stochastic.estimators import with_own_samples
from lcpg_model.subproblem.choice import name_of


@dataclass(frozen=True)
class Outcome:
    """All that a status, a warm start and a derivative need."""

    ending: Ending
    iterate: Iterate | None
    history: list[Record]
    solver: str
    calls: Calls
    parameters: Parameters
    bounds: Bounds
    restart: Start | None  # from its end
    is_drawn: bool = False  # the iterate, at random
    is_whole: bool = False  # the answer of one conic solve of the whole model

    @property
    def rank(self) -> tuple[bool, float]:
        return (True, np.inf) if self.iterate is None else self.iterate.rank


def solve_locally(
    model: Model,
    parameters: Parameters,
    bounds: Bounds,
    start: Start,
    budget: Budget,
    cutoff: Cutoff,
    settings: Settings,
) -> Outcome:
    """Any number may run at once on one model, and in any order."""
    with np.errstate(all="ignore"):
        nlp = Instance(model, with_own_samples(model, parameters), bounds)
        run = Run(nlp, budget, cutoff, settings)
        with run.costs:
            end = follow_strategy(run, start)
        iterate, log, calls = end.iterate, run.incumbent.log, nlp.calls
        if iterate and iterate.certify:
            iterate.certify(iterate)
        if iterate and end.ending not in (Ending.CALLBACK, Ending.INTERRUPTED):
            run.incumbent.bar = None
            run.incumbent.report(iterate, final=True)
        del run.incumbent  # its iterates lead back to the run
    is_newton = calls.factorisations > calls.subproblems
    solver = "NEWTON" if is_newton else name_of(run.solver)
    restart = None
    if iterate is not None:
        is_exact = end.steps and end.steps.kind.is_exact
        steps = (
            replace(end.steps, reason="as in the last solve") if end.steps and is_exact else None
        )
        is_answer = end.ending is Ending.CONVERGED
        restart = Start(iterate.x.copy(), iterate.duals, is_answer, steps, end.curvature)
    is_drawn = log.drawn is not None and log.drawn is not iterate
    iterate = log.drawn if is_drawn else iterate
    return Outcome(
        end.ending, iterate, log.records, solver, calls, parameters, bounds, restart, is_drawn
    )
