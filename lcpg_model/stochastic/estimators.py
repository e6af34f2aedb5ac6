"""Where the objective's gradient comes from: all the data, minibatches, or variance reduction.

A stochastic iteration is an ordinary one on a stand-in objective: the batch's mean loss, plus for
LCSVRG the affine term that carries the last estimate over. The constraints stay exact. Every so
often a checkpoint reads all the data; only there is a point judged and reported.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.model.instance import Instance, Parameters
from lcpg_model.model.model import Model
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.ops.sampled import Reading, Sample, SampledMean
from lcpg_model.options import Options

# Under step="adaptive", batches grow by these factors, until the whole data costs little more.
GROWTH_PER_STEP, GROWTH_PER_CHECKPOINT, GROWTH_AFTER_RISE = 1.05, 1.25, 2.0
# An LCSVRG round ends early once its steps promise this share of what its first one did.
SPENT = 1e-3
# LCSVRG's estimate has drifted if a fresh batch's loss differs from it by this many times the
# median of the earlier differences. For normal noise that is four standard deviations.
DRIFT_OVER_NOISE = 6.0
# The difference must also exceed this share of the round's estimated gain, or it does no harm.
DRIFT_OVER_GAIN = 0.1
# A median of fewer differences than this says too little about the noise.
LEAST_DIFFERENCES = 3


def sampled_terms(model: Model) -> dict[int, SampledMean]:
    """By batch number."""
    batches = enumerate(model.tape.batches)
    return {number: batch.op for number, batch in batches if isinstance(batch.op, SampledMean)}


def with_own_samples(model: Model, parameters: Parameters) -> Parameters:
    """A sampled mean remembers its batch, so each solve gets its own."""
    own: dict[Any, Any] = {
        op: replace(parameters.ops.get(op, op)) for op in sampled_terms(model).values()
    }
    return replace(parameters, ops={**parameters.ops, **own}) if own else parameters


class Estimator:
    """LCPG's exact gradient."""

    is_exact = True  # the latest point's objective and slopes are the true ones
    is_sampling = False
    only_observes = False  # the latest point is to be judged, but not stepped from

    def __init__(self, nlp: Instance) -> None:
        self.nlp, own = nlp, nlp.parameters.ops
        self.terms: dict[int, Any] = {n: own[op] for n, op in sampled_terms(nlp.model).items()}
        self.reset()

    def reset(self) -> None:
        for term in self.terms.values():
            term.use(None)

    def refresh(
        self, point: Evaluation, lin: Linearization, is_last: bool
    ) -> tuple[Evaluation, Linearization]:
        return point, lin

    def observe(self, decrease: float) -> None:
        """Take in the decrease that the last step promised, or 0 if it failed."""

    def passes(self) -> float:
        return float(self.nlp.calls.gradients + self.nlp.calls.products)


class Stochastic(Estimator):
    def __init__(self, nlp: Instance, options: Options, rng: np.random.Generator) -> None:
        self._rng, self._adapts = rng, options.step != "fixed"
        self._reduces_variance = options.algorithm == "lcsvrg"
        self._count = max(term.population.count for term in sampled_terms(nlp.model).values())
        self._round = math.ceil(math.sqrt(self._count))
        if self._adapts:
            size = min(8 * self._round, max(self._count // 8, 1))
        else:
            size = 8 * self._round if self._reduces_variance else options.max_iter + 1
        self._size = float(options.batch_size or size)
        super().__init__(nlp)
        self._uncounted = sum(term.rows_read for term in self.terms.values())

    def reset(self) -> None:
        super().reset()
        self.is_sampling, self.is_exact, self.only_observes = True, True, False
        self._checkpoint: Evaluation | None = None
        self._estimated: Evaluation | None = (
            None  # the latest point whose gradient the method knows
        )
        self._steps_left = self._round_left = 0
        self._first_decrease = 0.0
        self._differences: list[Array] = []  # of each batch's loss from the estimate, by term

    def passes(self) -> float:
        read = sum(term.rows_read for term in self.terms.values()) - self._uncounted
        return read / sum(term.population.count for term in self.terms.values())

    def refresh(
        self, point: Evaluation, lin: Linearization, is_last: bool
    ) -> tuple[Evaluation, Linearization]:
        if not self.is_sampling:
            return point, lin
        previous = self._estimated
        if not self.only_observes:
            self._estimated = point
        due = self._steps_left <= 0 or self._round_left <= 0 or is_last
        self.is_exact = due and not self.only_observes
        self.only_observes = False
        if self.is_exact:
            point = self._read_all(point)
        if self.is_sampling and not self.only_observes:
            point = self._draw(point)
            if self._adapts and self._reduces_variance and self._has_drifted(point):
                # The last step is suspect, so it is undone, unless it was the round's only one.
                if previous is not None and previous is not self._checkpoint:
                    point = previous
                self._steps_left = 0
                return self.refresh(point, lin, is_last)
        return point, self.nlp.linearize(point)

    def _has_drifted(self, point: Evaluation) -> bool:
        """Whether the batch just drawn contradicts LCSVRG's estimate of the loss at `point`.

        The estimate's error is an affine term. Where the loss flattens out, as a network's does,
        the steps follow that term ever further while the true loss rises. A fresh batch's own loss
        is unbiased and has been read anyway, so it shows this at no cost.
        """
        assert self._checkpoint is not None
        then, now = self._checkpoint.trace.saved, point.trace.saved
        gains = np.abs([then[number].value - now[number].value for number in self.terms])
        differences = np.abs([term.shift for term in self.terms.values()])
        # The noise of a mean falls with the root of the batch's size.
        per_row = differences * math.sqrt(self._size)

        if not self.is_exact and len(self._differences) >= LEAST_DIFFERENCES:
            exceeds_noise = per_row > DRIFT_OVER_NOISE * np.median(self._differences, axis=0)
            if (exceeds_noise & (differences > DRIFT_OVER_GAIN * gains)).any():
                return True
        self._differences.append(per_row)
        return False

    def _draw(self, point: Evaluation) -> Evaluation:
        assert self._estimated is not None
        for number, term in self.terms.items():
            known: Reading = self._estimated.trace.saved[number]
            sample = Sample(int(self._rng.integers(1, 2**62)), int(self._size))
            term.use(sample, known if self._reduces_variance else None)
        point = self.nlp.evaluate(point.x)
        self._steps_left -= 1
        self._round_left -= 1
        if self._adapts and not self._reduces_variance:
            self._size *= GROWTH_PER_STEP
        elif not self._reduces_variance:
            for term in self.terms.values():
                term.hold()  # an untested step needs no value at its end
        return point

    def _read_all(self, point: Evaluation) -> Evaluation:
        if self._checkpoint is not None:
            Estimator.reset(self)
            point = self.nlp.evaluate(point.x)
        if self._adapts and self._checkpoint is not None:
            # Under a penalty the objective may have to rise.
            rose = not point.objective <= self._checkpoint.objective + self._mending(point)
            point = self._checkpoint if rose else point
            self._size *= GROWTH_AFTER_RISE if rose else GROWTH_PER_CHECKPOINT
            if rose:  # a batch that was given far too small is not worth doubling
                self._size = max(self._size, self._round)
        if self._adapts:
            self.is_sampling = self._size < self._count / 2
        self._checkpoint, self._first_decrease = point, 0.0
        self._steps_left = self._steps_for_one_pass()
        restarts = self._reduces_variance and (self._adapts or self._round_left <= 0)
        if restarts:
            self._estimated = point
        elif not self._adapts:  # the paper's method does not make this pass; the history does
            self._uncounted += sum(term.population.count for term in self.terms.values())
        if self._adapts or self._round_left <= 0:
            self._round_left = self._steps_left if self._adapts else self._round
        self.only_observes = self.is_sampling and not restarts
        return point

    def _steps_for_one_pass(self) -> int:
        batches = self._count / self._size
        if self._adapts and not self._reduces_variance:  # the batch grows on the way
            batches = math.log1p(batches * (GROWTH_PER_STEP - 1)) / math.log(GROWTH_PER_STEP)
        return math.ceil(batches)

    def _mending(self, point: Evaluation) -> float:
        assert self._checkpoint is not None
        before, after = (
            self.nlp.rows.excess(p.rows)[~self.nlp.rows.is_term].sum()
            for p in (self._checkpoint, point)
        )
        return np.inf if before > max(2 * after, 1e-9) else 0.0

    def observe(self, decrease: float) -> None:
        self._first_decrease = max(self._first_decrease, decrease)
        if self._adapts and self._reduces_variance and decrease <= SPENT * self._first_decrease:
            self._steps_left = 0
