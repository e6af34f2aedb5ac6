"""The descents that may lead further down from a point where one has ended."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain

from lcpg_model.control.endings import Ending
from lcpg_model.local.contract import SIGNIFICANCE
from lcpg_model.local.costs import NEWTON_STEPS
from lcpg_model.local.descent import Attempt, End
from lcpg_model.local.escape.cone import CriticalCone
from lcpg_model.local.escape.degenerate import (
    may_be_symmetric,
    off_the_plateau,
    other_branches,
    other_pieces,
    without_effect,
)
from lcpg_model.local.escape.search import SecondOrderSearch
from lcpg_model.local.request import Start, StepKind
from lcpg_model.local.run import Run
from lcpg_model.local.start.points import perturbed
from lcpg_model.local.stopping.termination import Certified

# How far from a stall, or from a start that the Hessian cannot judge, a descent begins again.
RESTART_RADII = (0.1, 0.5)
# Up to this many variables a whole descent is cheap enough to try on a mere suspicion, and a
# Newton step's own inertia is not trusted to show a minimum.
FEW_VARIABLES = 30
NONE_AT_A_TIE = "the other pieces tried at a tie gave no descent"


def escapes(run: Run, start: Start, end: End) -> Iterator[Attempt]:
    if not isinstance(at := end.visit, Certified):
        return
    run.costs.after_new_patterns()
    if at.proposal.remeasured:
        at = replace(at, proposal=at.proposal.remeasured())
    options, found = run.options, at.certificate
    gain = found.negligible if options.adapts else options.tol * found.size
    gain = SIGNIFICANCE * max(gain, min(at.proposal.noise, options.tol * found.size))
    run.incumbent.report(at.iterate, final=True)
    was_stationary, bar = run.steps <= 1, at.iterate.objective - gain / 2

    def on_suspicion(start: Start) -> Attempt:
        """It may take as many steps as the solve so far, and a usual descent's more."""
        last_step = math.inf if was_stationary else 2 * run.steps + NEWTON_STEPS
        return Attempt(start, run.costs.cold(end.steps), last_step=last_step)

    def attempts() -> Iterator[Attempt]:
        nlp, iterate, cone = run.nlp, at.iterate, cache(lambda: CriticalCone(at, gain))
        is_small = nlp.size <= FEW_VARIABLES
        # A pass over all the data is much of a stochastic solve, whose noise has moved it too.
        is_searched = was_stationary or not options.is_stochastic
        is_strict, is_newton = at.proposal.is_convex, at.proposal.hessian is not None
        # The critical cone of a matrix inequality is no subspace. The inertia of the barrier's
        # equations, which holds that cone's curvature, is the only test made there.
        has_blocks = bool(at.nlp.rows.blocks)
        is_searched &= not has_blocks
        if is_newton and is_small and not (has_blocks or (is_strict and nlp.model.is_convex)):
            is_strict = cone().has_margin(run.costs.newton_for(end.steps))
        if is_strict:
            iterate.checked = (
                "no descent was found, and the Hessian is positive definite along the constraints"
            )
        elif is_searched and (options.adapts or not nlp.model.is_convex):
            search = SecondOrderSearch(
                at, cone(), gain, run.rng, may_be_symmetric(run.nlp, start.point)
            )
            for x, by_newton in search:
                steps = run.costs.with_hessian(run.steps) if by_newton else end.steps
                yield Attempt(Start(x, iterate.duals), run.costs.cold(steps), to_beat=bar)
            if search.level is not None and is_small:
                yield on_suspicion(Start(search.level, iterate.duals))
            iterate.checked = f"no descent was found in {search.space}"
        # A mere suspicion is not worth several conic solves.
        is_dear = end.steps is not None and end.steps.kind is StepKind.CONVEX_CONCAVE
        if nlp.model.is_convex or (is_dear and not was_stationary):
            return
        if not (has_blocks or (is_strict and is_small)):
            iterate.is_idle = (is_idle := without_effect(at))[: nlp.size]
            yield from (on_suspicion(Start(x)) for x in off_the_plateau(at, is_idle & is_small))
        for x, duals in () if has_blocks else chain(other_branches(at), other_pieces(at, run)):
            yield on_suspicion(Start(x, duals))
            if NONE_AT_A_TIE not in iterate.checked:
                iterate.checked += f"; {NONE_AT_A_TIE}" if iterate.checked else NONE_AT_A_TIE
        is_opaque = was_stationary and (nlp.cones or nlp.model.sides.prox_terms)
        if end.ending is Ending.STALLED or (is_opaque and not (has_blocks and is_strict)):
            for radius in RESTART_RADII[: None if was_stationary else 1]:
                yield on_suspicion(Start(perturbed(run.rng, nlp, iterate.x, radius)))

    for attempt in attempts():
        run.incumbent.bar = bar
        yield attempt
