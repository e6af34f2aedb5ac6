"""The route of local steps: from one start or from many, here or on an executor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lcpg_model.control.endings import Ending
from lcpg_model.local.outcome import Outcome
from lcpg_model.local.request import NO_CUTOFF, Cutoff, Effort, Start
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.intervals import Propagation
from lcpg_model.routes.executor import RemoteStarts, Task
from lcpg_model.routes.log import print_start
from lcpg_model.routes.stage import Job
from lcpg_model.search.starts import SAME_VALUE, Starts, census, rounds
from lcpg_model.verify.duality import DUAL_FEASIBILITY, lagrangian_bound

# The level set that bounds the variables lies this share above the best value.
LEVEL_MARGIN = 1e-3


def solve_starts(job: Job, count: int, max_iter: int | None = None) -> None:
    """Descend from the user's start and `count - 1` others, and keep the best end.

    `max_iter` limits the steps from each start, if fewer are wanted than the user allows.
    """
    session, findings, options = job.session, job.findings, job.session.options
    remote = RemoteStarts(job.problem, session, job.limits) if options.executor else None
    outcomes: list[Outcome] = []
    is_unbeatable = False

    with job.limits.catch_stop() as stop:
        for tasks in _rounds(job, count, max_iter or options.max_iter, outcomes):
            if remote:
                ends = remote.solve(tasks, _cutoff(job, outcomes))
            else:
                ends = (_solve_here(job, task, outcomes) for task in tasks)
            for end in ends:
                outcomes.append(findings.checked(end))
                if job.is_verbose and count > 1:
                    print_start(len(outcomes) - 1, count, end.history)
                if len(outcomes) < count and not is_unbeatable:
                    is_unbeatable = _is_last_unbeatable(job, outcomes)
                if (is_unbeatable or _ends_all_starts(outcomes[-1])) and not remote:
                    break
            if is_unbeatable or any(map(_ends_all_starts, outcomes)):
                break

    if outcomes:
        findings.keep_if_better(findings.scale.best_of(outcomes, options.tol))
    stops = (outcome.ending for outcome in outcomes if outcome.ending.is_external)
    findings.stop = stop.ending or next(stops, None)
    if is_unbeatable and len(outcomes) < count:
        findings.census = (
            f"The starts ended after {len(outcomes)} of {count}, since no point can be better by "
            f"more than a relative {SAME_VALUE:g}."
        )
    elif len(outcomes) > 1:
        findings.census = census(outcomes, findings.scale)


def _ends_all_starts(outcome: Outcome) -> bool:
    return outcome.ending.is_external or outcome.ending is Ending.UNBOUNDED


def _is_last_unbeatable(job: Job, outcomes: list[Outcome]) -> bool:
    """Whether the last start has reached a new best value, and no start could find a better one.

    That is so in a convex model, and where interval propagation leaves no point below the value.
    """
    session, scale, (*earlier, last) = job.session, job.findings.scale, outcomes
    if not (last.iterate and last.is_certified and session.options.is_plain):
        return False
    if session.model.is_convex:
        return True
    if session.model.tape.has_opaque_op:  # Setting up the intervals would call users' code at 0.
        return False
    value = last.iterate.objective
    known = (each.iterate.objective for each in earlier if each.iterate and each.is_certified)
    if not scale.is_lower(value, min(known, default=np.inf), SAME_VALUE):
        return False
    level = value - SAME_VALUE * scale.size(value)
    return Propagation.below(session.nlp, level)(session.nlp.box) is None


def _solve_here(job: Job, task: Task, earlier: list[Outcome]) -> Outcome:
    return job.descend(task.start, task.effort, _cutoff(job, earlier), stream=task.index)


def _rounds(job: Job, count: int, max_iter: int, outcomes: list[Outcome]) -> Iterator[list[Task]]:
    """Yield the starts in rounds. Each round is made from the `outcomes` of those before it."""
    session, options = job.session, job.session.options
    first = Task(0, session.start, replace(session.full_effort(session.start), steps=max_iter))
    if count == 1:
        yield [first]
        return

    starts = Starts(session.nlp, session.start.x, session.sample_ranges, count, options.seed)
    for indices in rounds(count):
        best = job.findings.scale.best_of(outcomes, options.tol).iterate if outcomes else None
        best_x = best.x if best and best.feasible else None
        # Each start is a restart already. They get one more only while none has been feasible.
        restarts = 1 if outcomes and best_x is None else 0
        effort = Effort(max_iter, restarts, escapes=True)

        further = range(max(indices.start, 1), indices.stop)
        points = starts.of_round(further, best_x)
        tasks = [Task(at, Start(session.completed(x)), effort) for at, x in zip(further, points)]
        yield tasks if outcomes else [first, *tasks]


def _cutoff(job: Job, outcomes: list[Outcome]) -> Cutoff:
    """Return the cutoff that stops a start which is heading for a known or a worse minimum."""
    options = job.session.options
    ends = [outcome.iterate for outcome in outcomes if outcome.iterate and outcome.is_certified]
    if not ends or options.output != "last":
        return NO_CUTOFF
    least = min(end.objective for end in ends)
    bar = least - options.tol * job.findings.scale.size(least)
    return Cutoff(bar, tuple((end.x, end.objective) for end in ends))


def descend_from_suggestion(job: Job) -> None:
    """Descend from the start that an earlier stage has suggested, and keep the end if better."""
    start, job.suggestion = job.suggestion, None
    assert start is not None
    job.findings.offer(job.descend(start))


def resume(job: Job) -> None:
    """Go on from the best point, with any integers fixed."""
    start, job.suggestion = job.suggestion, None
    assert start is not None
    session = job.session
    bounds = Bounds(*np.where(session.compiled.is_integer, start.x, session.bounds))
    job.findings.continue_with(job.descend(start, bounds=bounds))


def polish(job: Job) -> None:
    """Descend again from a best point that its repair has moved, to certify it anew."""
    findings, best = job.findings, job.findings.best
    findings.needs_polish = False
    if best.restart and best.is_feasible and not best.is_certified:
        job.suggestion = Start(best.restart.x)
        resume(job)


def bound_by_duality(job: Job) -> None:
    """Bound a convex model by the tangent to its Lagrangian, from a closer solve if need be."""
    session, findings, best = job.session, job.findings, job.findings.best
    if best.is_conic or best.iterate is None:
        return
    # Every better point lies in this box, which is often finite where the user's is not.
    level = findings.value + LEVEL_MARGIN * findings.scale.size(findings.value)
    box = Propagation.below(session.nlp, level)(session.nlp.box) or session.nlp.box

    findings.raise_bound(lagrangian_bound(best.iterate, box))
    if findings.gap > (session.options.gap or 0.0) and best.restart:
        effort = Effort(session.options.max_iter, tol=DUAL_FEASIBILITY / 10)
        closer = session.solver.solve(session.bounds, best.restart, effort, job.limits)
        closer = findings.checked(closer)
        if closer.iterate and closer.is_feasible:
            findings.raise_bound(lagrangian_bound(closer.iterate, box))
        if closer.is_feasible and closer.rank < best.rank:
            is_within_tol = closer.iterate and closer.iterate.kkt_error <= session.options.tol
            ending = Ending.CONVERGED if is_within_tol else Ending.STALLED
            findings.best = replace(closer, ending=ending, history=best.history)
        job.limits.check()
