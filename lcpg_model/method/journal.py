"""Decides which points count as iterates, keeps the best one, and enforces the limits."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from lcpg_model.arrays import Array
from lcpg_model.options import Options
from lcpg_model.result import Record


class Ending(Enum):
    CONVERGED = auto()
    STALLED = auto()
    DIVERGING_MULTIPLIERS = auto()
    UNBOUNDED = auto()
    ESCAPED = auto()  # ran off while infeasible
    NOT_FEASIBLE = auto()
    MAX_ITER = auto()
    TIME_LIMIT = auto()
    CALLBACK = auto()
    INTERRUPTED = auto()
    REACHED = auto()  # a feasibility phase's goal


class Stop(Exception):
    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Fruitless(Exception):
    """A search around a suspected saddle has used its steps, and done no better."""


@dataclass
class Iterate:
    """A point with what is known of it. The objective is the one being minimised."""

    x: Array
    objective: float
    violation: float
    slack: float
    feasible: bool
    inside: bool  # every inequality with an interior holds exactly
    multipliers: Array
    bound_multipliers: Array
    cone_duals: list[Any] = field(default_factory=list)
    stationarity: float = np.inf
    complementarity: float = np.inf
    penalised: bool = False  # some constraints are met by a penalty

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return not self.feasible, self.objective if self.feasible else self.violation


class Journal:
    """Not every point is reported as an iterate.

    Points of a search around a suspected saddle are not, until they do better; nor are those whose
    remaining decrease is lost in rounding, except the last. So what is reported keeps the promise.
    """

    def __init__(
        self,
        options: Options,
        started: float,
        on_iterate: Callable[[Iterate, Record], Any],
        passes: Callable[[], float],
        sense: float,
        rng: np.random.Generator,
    ) -> None:
        self.max_iter, self.started, self.time_limit = options.max_iter, started, options.time_limit
        self._on_iterate, self._passes, self._sense = on_iterate, passes, sense
        self._rng = rng if options.output == "random" else None
        self._descends = not options.is_stochastic
        self._sampled_steps = self._drawn_weight = 0
        self.history: list[Record] = []
        self.steps = 0
        self.best: Iterate | None = None
        self.last: Iterate | None = None
        self.drawn: Iterate | None = None  # iterate k with probability proportional to k + 1
        self.to_beat: float | None = None
        self.give_up_at = np.inf  # the step by which a search must have beaten it
        self._was_feasible = False

    @property
    def ceiling(self) -> float:
        """The objective that later iterates may not exceed."""
        last = self.last
        binding = self._descends and self.to_beat is None
        return (
            last.objective if binding and last and last.feasible and not last.penalised else np.inf
        )

    def check_time(self) -> None:
        if time.time() - self.started > self.time_limit:
            raise Stop(Ending.TIME_LIMIT)

    def count_step(self, is_sampled: bool) -> None:
        if self.steps >= self.max_iter:
            raise Stop(Ending.MAX_ITER)
        if self.to_beat is not None and self.steps >= self.give_up_at:
            raise Fruitless
        self.check_time()
        self.steps += 1
        self._sampled_steps += is_sampled

    def note(self, iterate: Iterate) -> None:
        if self.best is None or iterate.rank <= self.best.rank:
            self.best = iterate

    def report(self, iterate: Iterate, final: bool = False) -> None:
        self.note(iterate)
        if iterate is self.last or not self._keeps_promise(iterate):
            return
        self.to_beat = None
        record = Record(
            iteration=self.history[-1].iteration + max(self._sampled_steps, 1)
            if self.history
            else 0,
            time=time.time() - self.started,
            objective=self._sense * iterate.objective,
            feasible=iterate.feasible,
            violation=iterate.violation,
            slack=iterate.slack,
            dual_norm=float(np.linalg.norm(iterate.multipliers)),
            stationarity=iterate.stationarity,
            step=float(np.linalg.norm(iterate.x - self.last.x)) if self.last else 0.0,
            passes=self._passes(),
        )
        self.history.append(record)
        self.last, self._sampled_steps = iterate, 0
        self._was_feasible |= iterate.feasible
        if self._rng and iterate.feasible:
            self._drawn_weight += record.iteration + 1
            if self._rng.random() * self._drawn_weight < record.iteration + 1:
                self.drawn = iterate
        if self._on_iterate(iterate, record) and not final:
            raise Stop(Ending.CALLBACK)

    def _keeps_promise(self, iterate: Iterate) -> bool:
        if self.to_beat is not None:
            return iterate.feasible and iterate.objective < self.to_beat
        if not self._was_feasible:
            return True
        if iterate.penalised:
            return iterate.inside
        return iterate.feasible and iterate.objective <= self.ceiling
