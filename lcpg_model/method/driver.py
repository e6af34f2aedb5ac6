"""The one loop: linearise, solve the subproblem, judge the point, step."""

import numpy as np

from lcpg_model.method.context import Context
from lcpg_model.method.goal import Goal
from lcpg_model.method.journal import Ending
from lcpg_model.method.step import Stepper
from lcpg_model.method.stopping import Judge
from lcpg_model.oracles.model import Point, Slopes

# The first step is turned by this much in a random direction. That takes a symmetric start off
# the line of symmetry, along which the method could converge to a saddle.
TILT = 1e-2


def descend(context: Context, goal: Goal, point: Point, slopes: Slopes, judge: Judge) -> Ending:
    model, journal = goal.model, context.journal
    stepper = Stepper(context, model, goal, lambda: context.curvature(model, goal, point, slopes))
    iteration = 0
    while True:
        if goal.objective_weight:
            point, slopes = context.estimator.refresh(point, slopes)
        if ending := judge.arrive(point, slopes):
            return ending
        proposal = stepper.propose(iteration, point, slopes)
        if ending := judge.examine(proposal):
            return ending
        moved = None
        if proposal is not None and not judge.is_idle:
            journal.count_step()
            tilt = None
            if iteration == 0 and stepper.curvature.adapts and not model.is_convex:
                pull = proposal.problem.metric @ proposal.solution.step
                tilt = (
                    TILT * np.sqrt(pull @ pull / pull.size) * context.rng.standard_normal(pull.size)
                )
            moved = stepper.advance(point, slopes, proposal, judge.ceiling, tilt)
        if moved is not None:
            point, slopes = moved
        elif ending := judge.give_up():
            return ending
        else:
            stepper.restart()
        iteration += 1
