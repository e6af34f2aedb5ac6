"""A compiled problem with its options, ready to run from any of its starts."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from lcpg_model.autodiff.threads import SingleThreadedBlas
from lcpg_model.errors import ModelError, OptionError
from lcpg_model.frontend.compiled import Compiled, compiled
from lcpg_model.frontend.constants import fixed_constants
from lcpg_model.frontend.cvxpy_internals import values_preserved
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import Array
from lcpg_model.method.context import Context
from lcpg_model.method.costs import Choice, Chooser, StepKind
from lcpg_model.method.descents import Descents, Start
from lcpg_model.method.journal import Ending, Iterate, Journal
from lcpg_model.method.run import Run
from lcpg_model.method.start import points as starts
from lcpg_model.method.start.feasibility import PhaseOne, UndefinedStart
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.model.prox_terms import has_runs
from lcpg_model.ops.matrices import MatrixFunction
from lcpg_model.options import Options
from lcpg_model.result import Record
from lcpg_model.stochastic.estimators import Estimator, Stochastic, sampled_terms
from lcpg_model.subproblem.choice import Needs, make_solver, name_of
from lcpg_model.warm import warmth_of


@dataclass
class Outcome:
    """What one start came to. It can travel between processes."""

    ending: Ending
    iterate: Iterate | None
    history: list[Record]
    solver: str
    work: Array  # evaluations, gradients, subproblems, and those of them that failed
    is_drawn: bool = False
    answer: Start | None = None  # what a re-solve starts from. It does not travel.

    @property
    def rank(self) -> tuple[bool, float]:
        return (True, np.inf) if self.iterate is None else self.iterate.rank


class Session:
    def __init__(self, problem: cp.Problem, options: Options, started: float | None = None) -> None:
        self.options, self.started = options, started or time.time()
        self.compiled = compiled(problem, options.step == "fixed", options.is_stochastic)
        self.model = self.compiled.model
        self.needs = _needs(self.compiled, options)
        make_solver(options.solver, dict(options.solver_opts), self.needs)  # refuses early
        if options.is_stochastic and not sampled_terms(self.model):
            raise OptionError(
                f"algorithm={options.algorithm!r} finds nothing to sample in the objective "
                f"{describe(self.compiled.objective)}. It needs a sum of a smooth loss over data "
                "rows, such as cp.sum(cp.logistic(A @ w)), or lm.finite_sum or lm.expectation. "
                "Otherwise use algorithm='lcpg'."
            )
        self.constants = None
        if options.step == "fixed":  # a sampled sum hides its terms, so its plain form is read
            whole = compiled(problem, freeze=True) if options.is_stochastic else self.compiled
            self.constants = fixed_constants(whole)
            if (options.strong_convexity or 0.0) > (most := self.constants[0]):
                raise OptionError(f"strong_convexity cannot exceed the objective's L = {most:g}.")
        layout = self.compiled.layout
        self.warmth, self.given = warmth_of(self.compiled), np.full(layout.size, np.nan)
        if options.warm_start:
            self.given = self.warmth.given(layout.start())
        self._ranges = layout.sample_bounds()
        self._minima: list[tuple[Array, float]] = []

    def start(self, index: int, rng: np.random.Generator) -> Array:
        """The user's values first, then random points. A missing value is 0, unless it must be
        inside its bounds: for a `pos` variable, or under a barrier.
        """
        lower, upper = self.model.box
        is_missing, given = np.isnan(self.given), np.nan_to_num(self.given)
        if is_missing.any():
            is_inside = (self.compiled.layout.signs() != 0) | (
                self.chooser.first.kind is StepKind.NEWTON
            )
            given = np.where(is_missing & is_inside, starts.inside(self.model, given), given)
        drawn = (is_missing & ~np.isnan(self._ranges[0])) | (index > 0)
        if not drawn.any():
            return given
        given = np.clip(given, lower, upper)
        return np.where(drawn, starts.sampled(rng, self.model, given, self._ranges), given)

    @cached_property
    def chooser(self) -> Chooser:
        return Chooser(self.model, self.options, self.warmth.setups)

    def context(self, index: int, on_iterate: Callable[[Iterate, Record], Any]) -> Context:
        options, rng = self.options, np.random.default_rng([self.options.seed, index])
        model = self.model.for_run()
        estimator = Stochastic(model, options, rng) if options.is_stochastic else Estimator(model)
        sense = self.compiled.sense
        own_rng = rng.spawn(1)[0] if options.output == "random" else None
        journal = Journal(options, self.started, on_iterate, estimator.passes, sense, own_rng)
        solver = make_solver(options.solver, dict(options.solver_opts), self.needs)
        return Context(model, options, solver, journal, rng, estimator, self.constants)

    def admit(self, context: Context) -> tuple[Point, Linearization] | None:
        """The first start, moved to where the model is defined."""
        with self._running(context) as phase_one:
            return phase_one.admit(self.start(0, context.rng))

    @contextmanager
    def _running(self, context: Context) -> Iterator[PhaseOne]:
        source = self.compiled
        blas = blas_for(self.model)
        with np.errstate(all="ignore"), values_preserved(source.layout.variables), blas:
            try:
                yield PhaseOne(context, source.domain_model if source.domains else None)
            except UndefinedStart as undefined:
                raise ModelError(
                    f"{source.undefined_at(undefined.x)} is not finite, or has no finite slope, at "
                    "the start or at any point tried near it. Set the variables' .value to a point "
                    "inside its domain."
                ) from None

    def run(
        self,
        index: int,
        on_iterate: Callable[[Iterate, Record], Any],
        on_choice: Callable[[Choice], None] = lambda choice: None,
        start: Array | None = None,
    ) -> Outcome:
        context = self.context(index, on_iterate)
        context.journal.minima = self._minima
        with self._running(context) as phase_one:
            x = self.start(index, context.rng) if start is None else start
            first = (
                self.warmth.start(self.compiled, x, self.options)
                if self.options.warm_start
                else Start(x)
            )
            is_known = first.is_answer and self.warmth.has_same_parameters(self.compiled)
            is_scale_free = bool((np.isnan(self.given) & (self.compiled.layout.signs() > 0)).all())
            run = Run(Descents(phase_one, self.chooser, on_choice))
            try:
                ending, iterate = run(replace(first, is_scale_free=is_scale_free), is_known)
            finally:
                context.estimator.reset()  # the user's atom must not be left on a batch
        journal, calls = context.journal, context.model.calls
        work = np.array(
            [
                calls.evaluations,
                calls.gradients,
                calls.subproblems + calls.factorisations,
                calls.failures,
            ]
        )
        if iterate and ending is Ending.CONVERGED and self.options.output == "last":
            self._minima.append((iterate.x, iterate.objective))
        is_drawn = journal.drawn is not None and journal.drawn is not iterate
        iterate = journal.drawn if is_drawn else iterate
        solver = "NEWTON" if calls.factorisations > calls.subproblems else name_of(context.solver)
        return Outcome(ending, iterate, journal.history, solver, work, is_drawn, run.answer)


def blas_for(model: Model) -> AbstractContextManager[None]:
    """A tiny model never starts BLAS threads, and dense data or a huge model gains by them."""
    if not 20 < model.size < 50_000 or any(batch.op.uses_blas for batch in model.tape.batches):
        return nullcontext()
    return SingleThreadedBlas()


def _needs(source: Compiled, options: Options) -> Needs:
    kept, groups = source.sides.kept, source.sides.groups
    general = next((describe(node.origin) for node in kept if node not in groups), None)
    sides = [0] + [node.op.cone_side for node in kept if isinstance(node.op, MatrixFunction)]
    if source.cones:
        given = source.cones.given
        general = describe(given[0]) if given else f"the cone of {source.cones.variables[0].name()}"
        sides.append(source.cones.largest_side)
    # The paper's constants, and a dense metric, do not weigh a symmetric matrix's entries alike.
    counts = source.model.spectral_counts
    is_spectral = counts is not None and options.step != "newton"
    is_spectral &= options.step != "fixed" or not (counts is None or counts.max() > 1)
    has_matrix_form = not source.cones and all(has_runs(node.op) for node in kept)
    return Needs(
        general,
        describe(groups[0].origin) if groups else None,
        max(sides),
        has_matrix_form,
        is_spectral,
    )
