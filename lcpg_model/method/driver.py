"""The one loop, which is the paper's Algorithm 1."""

from itertools import count

from lcpg_model.method.contract import Step
from lcpg_model.method.journal import Ending
from lcpg_model.method.stopping.termination import Termination
from lcpg_model.model.model import Linearization, Point
from lcpg_model.stochastic.estimators import Estimator


def descend(
    step: Step, estimator: Estimator, termination: Termination, point: Point, slopes: Linearization
) -> Ending:
    journal = termination.journal
    for k in count():
        # Linearise at x_k, by the gradient or an estimate of it.
        point, slopes = estimator.refresh(point, slopes, journal.is_at_limit)
        if ending := termination.on_arrival(point, slopes):
            return ending
        # Solve the subproblem below the levels eta_k, which rise with k, for its multipliers.
        proposal = step.propose(k, point, slopes)
        if ending := termination.on_proposal(proposal):
            return ending
        if estimator.only_observes:
            continue
        # Move to x_{k+1}, once the true model has accepted it.
        journal.count_step(is_sampled=estimator.is_sampling)
        if (moved := step.advance(point, slopes, termination.error)) is None:
            break
        point, slopes = moved
    return termination.on_stall()
