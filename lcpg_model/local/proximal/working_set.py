"""Steps for models whose l1 terms leave most variables at 0.

Each one descends on a growing set of the variables, with only their columns of the data. The whole
model then judges the result, and says which variables should join.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from lcpg_model.control.endings import Ending, Stop
from lcpg_model.linalg.arrays import Array, combine_rows
from lcpg_model.local.algorithm import descend
from lcpg_model.local.contract import Proposal, Step
from lcpg_model.local.costs import QUASI_NEWTON_STEPS, SMALL_SIZE
from lcpg_model.local.proximal.line_search import Accepted, Trial
from lcpg_model.local.proximal.merit import Merit, is_strictly_inside
from lcpg_model.local.proximal.step import ProximalStep
from lcpg_model.local.proximal.units import equilibrating_units, is_uneven
from lcpg_model.local.request import NO_CUTOFF, Effort
from lcpg_model.local.run import Run
from lcpg_model.local.stopping.stagnation import PERSISTENT
from lcpg_model.local.stopping.termination import Termination
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.model.transforms import Rescaled, restricted
from lcpg_model.ops.linear import MatrixTimes
from lcpg_model.subproblem.choice import FEW_ROWS

# A set has twice the nonzeros. One of more than this share of the variables saves too little.
LARGEST_SHARE = 0.4
# A descent on a set ends once a step promises this share of its gain so far, unless no variable
# waits to join.
FALL = 1e-2


def suits_working_sets(run: Run, lin: Linearization) -> bool:
    nlp, options = run.nlp, run.options
    is_plain = not (nlp.cones or nlp.model.sides.prox_terms or nlp.model.tape.has_opaque_op)
    is_free = options.adapts and not (options.is_stochastic or run.is_inexact)
    has_l1 = lin.l1 is not None and options.output == "last"
    is_large = nlp.size > SMALL_SIZE and nlp.model.tape.has_data and nlp.rows.count <= FEW_ROWS
    return is_plain and is_free and has_l1 and is_large


class Settled(Termination):
    """Ends once a step promises this share of what the descent has gained."""

    def __init__(self, run: Run, step: Step, share: float) -> None:
        super().__init__(run, step)
        self._share, self._first = share, -np.inf

    def on_arrival(self, point: Evaluation, lin: Linearization) -> Ending | None:
        self.point, self._first = point, max(self._first, point.objective)
        return None

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        gained = self._first - self.point.objective
        is_gaining = (
            proposal and proposal.is_significant and proposal.decrease > self._share * gained
        )
        return None if is_gaining else Ending.REACHED


class WorkingSetStep(ProximalStep):
    _failures = 0  # in a row
    _is_uneven: bool | None = None  # the columns' sizes, as the first set shows

    @cached_property
    def _is_wide(self) -> bool:
        """Then no more variables than the data has rows are likely to be needed."""
        ops = [
            batch.op for batch in self.nlp.model.tape.batches if isinstance(batch.op, MatrixTimes)
        ]
        rows = sum(op.matrix.shape[0] * op.width for op in ops)
        return 0 < rows < self.nlp.size

    def _search(
        self, point: Evaluation, lin: Linearization, proposal: Trial
    ) -> tuple[Evaluation, Linearization] | None:
        scores = self._scores(point, lin, proposal.multipliers)
        support, joining = (
            int(np.isinf(scores).sum()),
            int((np.isfinite(scores) & (scores > 1)).sum()),
        )
        size = 2 * max(support, SMALL_SIZE)  # enough for limited-memory steps
        likely = size if self._is_wide else max(size, support + joining)
        is_few = likely <= LARGEST_SHARE * scores.size
        chosen = np.sort(np.argsort(-scores)[:size]) if is_few else np.arange(scores.size)
        if is_few and proposal.is_significant and self._failures < PERSISTENT:
            trial = self._descend_on(chosen, point, joining > 0)
            if trial is not None and self.merit(trial) <= self._allowed_merit(point, proposal):
                is_inside = is_strictly_inside(trial, lin)[self.merit.leveled].all()
                accepted = Accepted(trial, proposal.solution)
                if is_inside and (moved := self._take(accepted, proposal, lin, False)):
                    self._failures = 0
                    return moved
            self._failures += 1
        return super()._search(point, lin, proposal)

    def _scores(self, point: Evaluation, lin: Linearization, multipliers: Array) -> Array:
        """The slope in each variable at 0, over the weight that holds it. Infinite for the rest."""
        descent = -lin.gradient - combine_rows(multipliers, lin.jacobian)
        lower, upper = self.nlp.box
        descent = np.maximum(descent * (upper > 0), -descent * (lower < 0))
        has_weight = lin.l1_weights(np.ones(multipliers.size))
        weights = lin.l1_weights(multipliers)
        assert has_weight is not None and weights is not None
        scores = descent / np.maximum(weights, np.finfo(float).eps * descent.max() or 1.0)
        return np.where((has_weight > 0) & (point.x == 0), scores, np.inf)

    def _descend_on(self, chosen: Array, point: Evaluation, is_growing: bool) -> Evaluation | None:
        """Where it ends, in the whole model."""
        nlp, whole, calls = restricted(self.nlp, chosen), self.run, self.nlp.calls
        found = nlp.defined_at(point.x[chosen])
        if found is not None and self._is_uneven is not False:
            units = equilibrating_units(nlp, found[0], np.zeros(nlp.rows.count))
            self._is_uneven = self._is_uneven or is_uneven(units)
            if is_uneven(units):
                nlp = Rescaled(nlp, units)
                found = nlp.defined_at(nlp.from_written(point.x[chosen]))
        if found is None:
            return None
        settings = replace(whole.settings, options=whole.options)
        run = Run(nlp, Effort(QUASI_NEWTON_STEPS), whole.limits, NO_CUTOFF, settings)
        run.solver, run.rng, soft = whole.solver, whole.rng, np.zeros(nlp.rows.count, dtype=bool)
        merit = Merit(nlp, found[0], soft, lambda k: self.merit.schedule(self._iteration + k))
        step, before = ProximalStep(run, merit, run.estimator), calls.products
        termination = Settled(run, step, FALL if is_growing else 0.0)
        with suppress(Stop):  # the whole solve stops in turn, if it is the time limit
            descend(step, run.estimator, termination, *found)
        calls.products -= int((1 - chosen.size / self.nlp.size) * (calls.products - before))
        x = np.zeros(self.nlp.size)
        x[chosen] = nlp.as_written(termination.point)[0]
        return self.nlp.probe(x)
