"""Keeps the best point, and decides which points count as iterates."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lcpg_model.control.endings import Ending, Stop
from lcpg_model.linalg.arrays import Array
from lcpg_model.local.contract import ROUNDING
from lcpg_model.model.model import Model
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.result import Record


class Rank(NamedTuple):
    """Orders points, the best first: feasible ones by objective, and then the rest by violation."""

    is_infeasible: bool
    value: float

    @staticmethod
    def of(is_feasible: bool, objective: float, violation: float) -> "Rank":
        return Rank(not is_feasible, objective if is_feasible else violation)


NO_POINT = Rank(True, math.inf)


class Minorant(NamedTuple):
    """The tangent to the Lagrangian at an iterate x, which is `value + slope @ (z - x)` at z.

    If the model is convex, this is below the objective at every feasible z.
    """

    value: float
    slope: Array


class Evaluated(NamedTuple):
    """The values and slopes at an iterate, in the form of the model that the steps ran on."""

    model: Model
    point: Evaluation
    lin: Linearization


@dataclass
class Iterate:
    """A point in the model's own variables, with its residuals. The objective is minimised."""

    x: Array
    objective: float
    violation: float  # the largest, in the constraints' own units
    slack: float  # the least among the nonlinear inequalities
    feasible: bool
    inside: bool  # every nonlinear inequality that has an interior holds with no tolerance
    is_monotone: bool = True  # no constraint is met only in the limit
    duals: Array | None = None  # of the model's rows, including those that became bounds
    cone_duals: list[Any] = field(default_factory=list)
    adjoints: dict[int, Array] = field(default_factory=dict)  # of prox terms' arguments, by node
    dual_norm: float = 0.0
    stationarity: float = math.inf
    complementarity: float = math.inf
    plain: tuple[float, float] = (math.inf, math.inf)  # those two, in the user's own units
    minorant: Minorant | None = None
    checked: str = ""  # how a lower point was looked for
    is_idle: Array | None = None  # marks the variables that have no effect here
    evaluated: Evaluated | None = None  # may spare the final check a call of the user's code
    # Works out `cone_duals` and `adjoints` from `duals`, after Newton steps on a smooth form.
    find_conic_duals: Callable[[Array], tuple[list[Any], dict[int, Array]]] | None = None
    # Works out the duals and residuals, where a descent has put that off. It is given the iterate,
    # as holding it would keep every point's arrays until a full garbage collection.
    certify: Callable[["Iterate"], Any] | None = None

    @property
    def kkt_error(self) -> float:
        """The larger of the two relative KKT residuals, which `tol` limits."""
        return max(self.stationarity, self.complementarity)

    @property
    def rank(self) -> Rank:
        return Rank.of(self.feasible, self.objective, self.violation)


Observer = Callable[[Iterate, Record], Any]  # a true answer stops the solve


@dataclass
class Log:
    """The iterates' records. With `rng`, it draws iterate k with probability in k + 1."""

    observer: Observer | None
    started: float
    sense: float
    passes: Callable[[], float]
    rng: np.random.Generator | None = None
    records: list[Record] = field(default_factory=list)
    drawn: Iterate | None = None
    # Since the last record: whether a step was taken, and how many were on a sample.
    has_stepped: bool = False
    sampled_steps: int = 0
    bound: float = -math.inf
    _weight: int = 0

    def add(self, iterate: Iterate, last: Iterate | None) -> bool:
        """Whether the observer asks to stop. Without a step, it replaces the last record."""
        move, number = iterate.x - (last or iterate).x, 0
        if self.records and self.has_stepped:
            number = self.records[-1].iteration + max(self.sampled_steps, 1)
        elif self.records:
            number = self.records.pop().iteration
        record = Record(
            number,
            time.time() - self.started,
            self.sense * iterate.objective,
            iterate.feasible,
            iterate.violation,
            iterate.slack,
            iterate.dual_norm,
            iterate.stationarity,
            math.sqrt(move.dot(move)),
            self.passes(),
            bound=self.sense * self.bound if math.isfinite(self.bound) else None,
        )
        self.records.append(record)
        self.sampled_steps, self.has_stepped = 0, False
        if self.rng and iterate.feasible:
            self._weight += record.iteration + 1
            if self.rng.random() * self._weight < record.iteration + 1:
                self.drawn = iterate
        return bool(self.observer and self.observer(iterate, record))


class Incumbent:
    """Only points that keep the promise are logged: once one is feasible, all later ones are, and
    none is higher. Those of a search around a suspected saddle are not, until they pass `bar`.
    """

    def __init__(self, log: Log, descends: bool) -> None:
        self.log, self._descends = log, descends
        self.best: Iterate | None = None
        self.last: Iterate | None = None
        self.bar: float | None = None
        self.was_feasible = self._was_inside = False

    @property
    def ceiling(self) -> float:
        """The objective that later iterates may not exceed."""
        last, binds = self.last, self._descends and self.bar is None
        return last.objective if binds and last and last.feasible and last.is_monotone else math.inf

    @property
    def feasible(self) -> Iterate | None:
        """The best feasible point, unless a search is out to beat it."""
        return self.best if self.best and self.best.feasible and self.bar is None else None

    def note(self, iterate: Iterate) -> None:
        if 0 < iterate.objective - self.ceiling <= ROUNDING * abs(iterate.objective):
            iterate.objective = self.ceiling  # the last digits must not decide which point is lower
        if self.best is None or iterate.rank <= self.best.rank:
            self.best = iterate

    def report(self, iterate: Iterate, final: bool = False) -> None:
        self.note(iterate)
        is_new = iterate is not self.last and (final or self.log.has_stepped or not self.last)
        if not (is_new and self._keeps_promise(iterate)):
            return
        before, self.last, self.bar = self.last, iterate, None
        self.was_feasible |= iterate.feasible
        self._was_inside |= iterate.inside
        if self.log.add(iterate, before) and not final:
            raise Stop(Ending.CALLBACK)

    def admits(self, iterate: Iterate) -> bool:
        """Whether a solve may end at this feasible point, after what it has reported."""
        return not iterate.is_monotone or iterate.objective <= self.ceiling

    def _keeps_promise(self, iterate: Iterate) -> bool:
        if self.bar is not None:
            return iterate.feasible and iterate.objective < self.bar
        if not iterate.is_monotone:
            return iterate.inside or not self._was_inside
        return not self.was_feasible or (iterate.feasible and self.admits(iterate))
