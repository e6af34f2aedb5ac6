"""The one loop: linearise, solve the subproblem, judge the point, step."""

import numpy as np

from lcpg_model.arrays import Array
from lcpg_model.method.context import Context
from lcpg_model.method.estimators import Estimator
from lcpg_model.method.goal import Goal
from lcpg_model.method.journal import Ending
from lcpg_model.method.pace import Pace
from lcpg_model.method.search import Proposal
from lcpg_model.method.step import Stepper
from lcpg_model.method.stopping import Judge
from lcpg_model.oracles.model import Point, Slopes

# The first step is turned by this much in a random direction. That takes a symmetric start off
# the line of symmetry, along which the method could converge to a saddle.
TILT = 1e-2


def descend(context: Context, goal: Goal, point: Point, slopes: Slopes, judge: Judge) -> Ending:
    """May raise `Rescaled`, if the context has `units`."""
    stepper = Stepper(context, goal)
    ending = _iterate(context, stepper, point, slopes, judge)
    if context.units:
        probes = stepper.probes(judge.point, judge.slopes)
        if ending is Ending.CONVERGED:
            context.units.check_untouched(probes, judge.untouched(), judge.unit)
        context.units.review(probes, ending)
    return ending


def _iterate(
    context: Context, stepper: Stepper, point: Point, slopes: Slopes, judge: Judge
) -> Ending:
    journal, goal = context.journal, stepper.goal
    estimator = context.estimator if goal.objective_weight else Estimator(goal.model)
    iteration, is_fresh = 0, True
    pace = Pace(goal.model.size)
    while True:
        point, slopes = estimator.refresh(point, slopes, journal.steps >= journal.max_iter)
        if ending := judge.arrive(point, slopes):
            return ending
        if is_fresh:
            stepper.restart(point, slopes, judge.unit)
            is_fresh = False
        if context.adapts and not (estimator.is_sampling or judge.has_passed) and pace.is_slow():
            probes = stepper.probes(point, slopes)
            if context.units:
                context.units.review(probes, None)
            stepper.sharpen(iteration, probes)
        proposal = stepper.propose(iteration, point, slopes)
        if ending := judge.examine(proposal):
            return ending
        if estimator.only_observes:
            continue
        moved = None
        if proposal is not None and (estimator.is_sampling or not judge.is_idle):
            journal.count_step(is_sampled=estimator.is_sampling)
            turns = iteration == 0 and stepper.curvature.adapts and not goal.model.is_convex
            tilt = _tilt(proposal, context.rng) if turns else None
            moved = stepper.advance(point, slopes, proposal, judge.ceiling, tilt)
            estimator.observe(proposal.decrease if moved else 0.0)
            pace.observe(proposal.decrease)
        if moved is not None:
            point, slopes = moved
        elif proposal is None or not estimator.is_sampling:
            if ending := judge.give_up():
                return ending
            is_fresh = True
        iteration += 1


def _tilt(proposal: Proposal, rng: np.random.Generator) -> Array:
    pull = proposal.problem.metric @ proposal.solution.step
    return TILT * np.sqrt(pull @ pull / pull.size) * rng.standard_normal(pull.size)
