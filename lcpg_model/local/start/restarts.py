"""Other points to try, where a descent has found no feasible one."""

from collections.abc import Iterator
from contextlib import suppress

from lcpg_model.control.endings import Ending
from lcpg_model.linalg.arrays import Array
from lcpg_model.linalg.patterns import PatternGrew
from lcpg_model.local.descent import Attempt, End
from lcpg_model.local.request import Start
from lcpg_model.local.run import Run
from lcpg_model.local.start.feasibility import PhaseOne
from lcpg_model.local.start.matrix_inequalities import deep_starts
from lcpg_model.local.start.points import perturbed
from lcpg_model.model.instance import Instance
from lcpg_model.model.intervals import Propagation

# How far each start lies, in turn, from the closest point, from 0, from the first start and from 0,
# relative to that point.
RADII = (0.3, 1.0, 3.0, 10.0)


def is_plainly_infeasible(nlp: Instance) -> bool:
    return Propagation(nlp)(nlp.box) is None


def off_the_flat(run: Run, x: Array) -> Array | None:
    """A point at which the rows that fail at `x` have a slope again, if they have lost it."""
    nlp = run.nlp
    if (point := nlp.probe(x)) is None:
        return None
    failing = nlp.rows.ids[(nlp.rows.excess(point.rows) > 0) & ~nlp.rows.is_term]
    return PhaseOne(run).unsaturated(x, nlp.model.all_rows.take(failing))


def restarts(run: Run, start: Start, end: End) -> Iterator[Attempt]:
    nlp, first = run.nlp, run.costs.first
    # With no iterate, the bounds, the affine rows and the cones leave no point.
    if end.iterate is None or is_plainly_infeasible(nlp):
        return
    closest = start.point if end.ending is Ending.DIVERGED else end.iterate.x
    is_kinked = nlp.model.sides.linearised

    def by_other_steps() -> Iterator[Attempt]:
        """They may be dear, so they come last unless a kink may be to blame."""
        if other := run.costs.other_family(first, "found no feasible point"):
            x = perturbed(run.rng, nlp, closest, RADII[0])
            yield Attempt(Start(x), other, is_restart=True)

    with suppress(PatternGrew):  # The other restarts are still worth trying.
        for x in deep_starts(run, start.point):
            yield Attempt(Start(x), first)
    if (steep := off_the_flat(run, closest)) is not None:
        yield Attempt(Start(steep), first, is_restart=True)
    if is_kinked:
        yield from by_other_steps()
    # For a convex model a local failure is a global one, unless the steps are to blame.
    for number, radius in enumerate(RADII[: 1 if nlp.model.is_convex else None]):
        around = nlp.clip(0 * start.point) if number % 2 else start.point if number else closest
        yield Attempt(Start(perturbed(run.rng, nlp, around, radius)), first, is_restart=True)
        if number == 0 and (met := PhaseOne(run).in_logarithms(start.point)) is not None:
            yield Attempt(Start(met), first, is_restart=True)
    if not is_kinked:
        yield from by_other_steps()
