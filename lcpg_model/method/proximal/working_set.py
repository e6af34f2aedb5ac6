"""Steps for models whose l1 terms leave most variables at 0.

Each one descends on a growing set of the variables, with only their columns of the data. The whole
model then judges the result, and says which variables should join.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from lcpg_model.linalg.arrays import Array, combine_rows
from lcpg_model.method.context import Context
from lcpg_model.method.contract import Proposal, Step
from lcpg_model.method.driver import descend
from lcpg_model.method.journal import Ending, Stop
from lcpg_model.method.proximal.line_search import Accepted, Candidate
from lcpg_model.method.proximal.merit import Merit, is_strictly_inside
from lcpg_model.method.proximal.step import ProximalStep
from lcpg_model.method.proximal.units import equilibrating_units
from lcpg_model.method.stopping.termination import Termination
from lcpg_model.model.gauss_newton import SMALL_SIZE
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.model.restricted import Restricted, concave_parts
from lcpg_model.model.rewritten import Rescaled
from lcpg_model.ops.linear import MatrixTimes
from lcpg_model.stochastic.estimators import Estimator
from lcpg_model.subproblem.choice import FEW_ROWS

# A set has this many times the nonzeros, and is at least large enough for limited-memory steps.
GROWTH, LEAST_SET = 2, 2 * SMALL_SIZE
# A set of more than this share of the variables saves too little.
LARGEST_SHARE = 0.4
# A descent on a set ends once a step promises this share of its gain so far, or the second share if
# no variable waits to join, or after this many steps.
FALL, LAST_FALL, MOST_STEPS = 1e-2, 1e-12, 50
# After this many descents in a row that the whole model rejects, the steps are plain ones.
MOST_FAILURES = 2
# From 0, a penalty's concave part is sharpened by these shares. Let in at once, it frees whichever
# variables move first, and the fit ends with too many.
SHARES = 0.125, 0.25, 0.5, 1.0
# Each set pays for its own units again, so they must span this factor.
UNEVEN = 10.0


def suits_working_sets(context: Context, slopes: Linearization) -> bool:
    model, options = context.model, context.options
    is_plain = not (model.cones or model.sides.kept or model.tape.takes_differences)
    is_free = options.adapts and not (options.is_stochastic or context.inexact)
    has_l1 = slopes.l1 is not None and options.output == "last"
    is_large = model.size > SMALL_SIZE and model.tape.has_data and model.kinds.size <= FEW_ROWS
    return is_plain and is_free and has_l1 and is_large


class Settled(Termination):
    """Ends once a step promises this share of what the descent has gained."""

    def __init__(self, context: Context, step: Step, share: float) -> None:
        super().__init__(context, step)
        self._share, self._first = share, -np.inf

    def on_arrival(self, point: Point, slopes: Linearization) -> Ending | None:
        self.point, self._first = point, max(self._first, point.objective)
        return None

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        gained = self._first - self.point.objective
        is_gaining = (
            proposal and proposal.is_significant and proposal.decrease > self._share * gained
        )
        return None if is_gaining else Ending.REACHED


class WorkingSetStep(ProximalStep):
    _shares: tuple[float, ...] = ()  # those still to come, from the first step on
    _failures = 0  # in a row
    _is_uneven: bool | None = None  # the columns' sizes, as the first set shows

    @cached_property
    def _is_wide(self) -> bool:
        """Then no more variables than the data has rows are likely to be needed."""
        ops = [batch.op for batch in self.model.tape.batches if isinstance(batch.op, MatrixTimes)]
        rows = sum(op.matrix.shape[0] * op.width for op in ops)
        return 0 < rows < self.model.size

    def _search(
        self, point: Point, slopes: Linearization, proposal: Candidate
    ) -> tuple[Point, Linearization] | None:
        urges = self._urges(point, slopes, proposal.multipliers)
        support, joining = int(np.isinf(urges).sum()), int((np.isfinite(urges) & (urges > 1)).sum())
        if not self._shares:
            is_at_zero = not (slopes.l1 is None or slopes.l1 @ np.abs(point.x))
            self._shares = SHARES if is_at_zero and concave_parts(self.model) else SHARES[-1:]
        elif joining <= support:  # the set can hold them all
            self._shares = self._shares[1:] or self._shares
        size = max(int(GROWTH * support), LEAST_SET)
        likely = size if self._is_wide else max(size, support + joining)
        is_few = likely <= LARGEST_SHARE * urges.size
        chosen = np.sort(np.argsort(-urges)[:size]) if is_few else np.arange(urges.size)
        is_worth_it = proposal.is_significant and self._failures < MOST_FAILURES
        while is_worth_it and (is_few or self._shares[0] < 1):
            trial = self._descend_on(chosen, point, joining > 0)
            if trial is not None and self.merit(trial) <= self._allowed_merit(point, proposal):
                is_inside = is_strictly_inside(trial, slopes)[self.merit.leveled].all()
                accepted = Accepted(trial, proposal.solution)
                if is_inside and (moved := self._take(accepted, proposal, slopes, False)):
                    self._failures = 0
                    return moved
            if self._shares[0] == 1:
                self._failures += 1
                break
            self._shares = self._shares[1:]
        return super()._search(point, slopes, proposal)

    def _urges(self, point: Point, slopes: Linearization, multipliers: Array) -> Array:
        """The force on each variable at 0, over the weight that holds it. Infinite for the rest."""
        force = -slopes.gradient - combine_rows(multipliers, slopes.jacobian)
        lower, upper = self.model.box
        force = np.maximum(force * (upper > 0), -force * (lower < 0))
        has_weight = slopes.l1_weights(np.ones(multipliers.size))
        weights = slopes.l1_weights(multipliers)
        assert has_weight is not None and weights is not None
        urges = force / np.maximum(weights, np.finfo(float).eps * force.max() or 1.0)
        return np.where((has_weight > 0) & (point.x == 0), urges, np.inf)

    def _descend_on(self, chosen: Array, point: Point, is_growing: bool) -> Point | None:
        """Where it ends, in the whole model."""
        model: Model = Restricted(self.model, chosen, self._shares[0]).for_run(self.model.calls)
        found = model.defined_at(point.x[chosen])
        if found is not None and self._is_uneven is not False:
            units = equilibrating_units(model, found[0], np.zeros(model.kinds.size), UNEVEN)
            self._is_uneven = self._is_uneven or bool(np.ptp(units))
            if np.ptp(units):
                model = Rescaled(model, units).for_run(model.calls)
                found = model.defined_at(model.from_written(point.x[chosen]))
        if found is None:
            return None
        whole, first, estimator = self.context, self._iteration, Estimator(model)
        context = replace(whole, model=model, journal=whole.journal.aside(MOST_STEPS))
        soft = np.zeros(model.kinds.size, dtype=bool)
        merit = Merit(model, found[0], soft, lambda k: whole.gap_left(first + k))
        step = ProximalStep(context, merit, estimator)
        termination = Settled(context, step, FALL if is_growing else LAST_FALL)
        before = model.calls.products
        with suppress(Stop):  # the run's own journal stops it in turn, if it is the time limit
            descend(step, estimator, termination, *found)
        spared = 1 - chosen.size / self.model.size  # of the data
        model.calls.products -= int(spared * (model.calls.products - before))
        x = np.zeros(self.model.size)
        x[chosen] = model.as_written(termination.point)[0]
        return self.model.probe(x)
