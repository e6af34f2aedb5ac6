"""Decides which points count as iterates, keeps the best one, and enforces the limits."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from lcpg_model.linalg.arrays import Array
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
    OUTPACED = auto()  # other steps would be quicker
    KNOWN = auto()  # it was closing in on the end of an earlier start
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
    duals: Array | None = None  # of the model's rows, those that became bounds included
    cone_duals: list[Any] = field(default_factory=list)
    adjoints: dict[int, Array] = field(default_factory=dict)  # in the argument of a kept node
    dual_norm: float = 0.0
    stationarity: float = np.inf
    complementarity: float = np.inf
    checked: str = ""  # how a lower point was looked for
    is_idle: Array | None = None  # the variables that have no effect here
    is_monotone: bool = True  # no constraint is met only in the limit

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
        rng: np.random.Generator | None,
    ) -> None:
        self.max_iter, self.started, self.time_limit = options.max_iter, started, options.time_limit
        self._on_iterate, self._passes, self._sense = on_iterate, passes, sense
        self._rng = rng  # draws the output, if that is to be random
        self._descends = not options.is_stochastic
        self._sampled_steps = self._drawn_weight = 0
        self.history: list[Record] = []
        self.minima: list[tuple[Array, float]] = []  # that earlier starts have certified
        self.steps = 0
        self.first_size = 0.0  # the first objective that is not 0, without its constant
        self.best: Iterate | None = None
        self.last: Iterate | None = None
        self.drawn: Iterate | None = None  # iterate k with probability proportional to k + 1
        self.to_beat: float | None = None
        self.give_up_at = np.inf  # the step by which a search must have beaten it
        self.was_feasible = self._was_inside = False

    def aside(self, steps: int) -> "Journal":
        """For a descent within one step, whose points are no iterates."""
        own = copy.copy(self)
        own.max_iter, own.steps, own.last, own.to_beat = steps, 0, None, None
        return own

    @property
    def ceiling(self) -> float:
        """The objective that later iterates may not exceed."""
        last = self.last
        binding = self._descends and self.to_beat is None
        return last.objective if binding and last and last.feasible and last.is_monotone else np.inf

    @property
    def standing(self) -> Iterate | None:
        """The best feasible point, unless a search is out to beat it."""
        return self.best if self.best and self.best.feasible and self.to_beat is None else None

    def note_size(self, objective: float) -> None:
        self.first_size = self.first_size or abs(objective)

    @property
    def is_at_limit(self) -> bool:
        return self.steps >= self.max_iter

    def check_time(self) -> None:
        if time.time() - self.started > self.time_limit:
            raise Stop(Ending.TIME_LIMIT)

    def count_step(self, is_sampled: bool) -> None:
        if self.is_at_limit:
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
            dual_norm=iterate.dual_norm,
            stationarity=iterate.stationarity,
            step=float(np.linalg.norm(iterate.x - self.last.x)) if self.last else 0.0,
            passes=self._passes(),
        )
        self.history.append(record)
        self.last, self._sampled_steps = iterate, 0
        self.was_feasible |= iterate.feasible
        self._was_inside |= iterate.inside
        if self._rng and iterate.feasible:
            self._drawn_weight += record.iteration + 1
            if self._rng.random() * self._drawn_weight < record.iteration + 1:
                self.drawn = iterate
        if self._on_iterate(iterate, record) and not final:
            raise Stop(Ending.CALLBACK)

    def admits(self, iterate: Iterate) -> bool:
        """Whether a run may end at this feasible point, after what it has reported."""
        return not iterate.is_monotone or iterate.objective <= self.ceiling

    def _keeps_promise(self, iterate: Iterate) -> bool:
        if self.to_beat is not None:
            return iterate.feasible and iterate.objective < self.to_beat
        if not iterate.is_monotone:
            return iterate.inside or not self._was_inside
        return not self.was_feasible or (iterate.feasible and self.admits(iterate))
