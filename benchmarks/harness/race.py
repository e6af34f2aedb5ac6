"""One model, solved by our defaults and by IPOPT through CVXPY, and how the answers are judged."""

import gc
import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from benchmarks.harness.figures import trial
from benchmarks.models.engineering import steering
from benchmarks.models.parts import Builder

ACCURACY = 1e-4  # relative to the listed value
ZERO = 1e-4  # stands in for the size of a listed 0, which must so be met within 1e-8
FEASIBLE = 1e-6  # relative to a constraint's larger side, or absolute where that is under 1
LIMIT = 60.0  # seconds, for us
IPOPT_LIMIT = 10.0
STRATEGIES = ("adaptive", "monotone")
REPEATS = 3
SHORT = 1.0  # seconds; only runs shorter than this are repeated


@dataclass(frozen=True)
class Attempt:
    """`seconds` includes compilation, but not building the CVXPY problem."""

    method: str
    status: str
    seconds: float
    objective: float = math.nan
    excess: float = math.nan  # over the listed value, relative; positive is worse
    violation: float = math.nan
    iterations: int | None = None

    @property
    def converged(self) -> bool:
        return self.status == cp.OPTIMAL and self.violation <= FEASIBLE

    @property
    def solved(self) -> bool:
        return self.converged and self.excess <= ACCURACY

    @property
    def ending(self) -> str:
        """The status, and what it hides."""
        if self.status != cp.OPTIMAL or self.solved:
            return self.status
        return "worse point" if self.converged else f"violation {self.violation:.1e}"


@dataclass(frozen=True)
class Race:
    name: str
    listed: float
    ours: Attempt
    theirs: list[Attempt]  # one for each strategy

    @property
    def answers(self) -> list[Attempt]:
        """IPOPT is taken at its word, and its "acceptable" level counts."""
        return [a for a in self.theirs if a.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)]

    @property
    def rival(self) -> Attempt:
        """The faster run of IPOPT among those that reach the value, else end well, else fail."""
        reached = [a for a in self.answers if a.excess <= ACCURACY]
        return _fastest(reached or self.answers or self.theirs)

    @property
    def rival_ending(self) -> str:
        if not self.answers:
            return f"failed: {self.rival.status}"
        return self.rival.method + ("" if self.rival.excess <= ACCURACY else ", worse point")

    def runs(self) -> list[dict[str, Any]]:
        ours, rival = self.ours, self.rival
        return [
            *({"model": self.name} | asdict(a) for a in (ours, *self.theirs)),
            trial(self.name, "LCPG", ours.seconds, ours.converged),
            trial(self.name, "IPOPT", rival.seconds, bool(self.answers)),
        ]


def races(models: dict[str, Builder]) -> list[Race]:
    _race("warm-up", partial(steering, 5), repeats=1)
    return [_race(name, build, REPEATS) for name, build in models.items()]


def _race(name: str, build: Builder, repeats: int) -> Race:
    solvers: list[Callable[[cp.Problem, float], Attempt]] = [lcpg]
    solvers += [partial(ipopt, strategy) for strategy in STRATEGIES]
    tries: list[list[Attempt]] = [[] for _ in solvers]
    # In turns, so that a slow spell of the machine falls on all.
    for _ in range(repeats):
        for solve, earlier in zip(solvers, tries):
            if not earlier or _fastest(earlier).seconds < SHORT:
                problem, listed = build()
                earlier.append(solve(problem, listed))
    ours, *theirs = map(_fastest, tries)
    return Race(name, listed, ours, theirs)


def _fastest(attempts: Iterable[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.seconds)


def lcpg(problem: cp.Problem, listed: float, limit: float = LIMIT) -> Attempt:
    def solve() -> int:
        return lm.solve(problem, time_limit=limit).iterations

    return _attempt("LCPG", solve, problem, listed)


def ipopt(strategy: str, problem: cp.Problem, listed: float) -> Attempt:
    def solve() -> None:
        options = {"print_level": 0, "sb": "yes", "max_wall_time": IPOPT_LIMIT}
        problem.solve(nlp=True, solver=cp.IPOPT, mu_strategy=strategy, **options)

    return _attempt(strategy, solve, problem, listed)


def _attempt(
    method: str, solve: Callable[[], int | None], problem: cp.Problem, listed: float
) -> Attempt:
    """`solve` returns its iterations, where it tells them. The point is scored by CVXPY."""
    gc.collect()  # or one method pays for another's garbage
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):  # the status says the same
            iterations = solve()
    except Exception as error:  # one failure is a result, and must not cost the other models
        return Attempt(method, f"raised {type(error).__name__}", time.perf_counter() - began)
    seconds = time.perf_counter() - began
    if any(variable.value is None for variable in problem.variables()):
        return Attempt(method, problem.status, seconds, iterations=iterations)
    with np.errstate(all="ignore"):
        objective, violation = float(problem.objective.value), scaled_violation(problem)
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    excess = sign * (objective - listed) / (abs(listed) or ZERO)
    return Attempt(method, problem.status, seconds, objective, excess, violation, iterations)


def scaled_violation(problem: cp.Problem) -> float:
    """The largest, each entry over the larger of 1 and its two sides."""
    domains = [row for variable in problem.variables() for row in variable.domain]
    worst = [0.0]
    for row in problem.constraints + domains:
        left, right = (abs(side.value) for side in (row.args[0], row.args[-1]))
        worst.append(np.max(row.residual / np.maximum(1, np.maximum(left, right))))
    return float(np.max(worst))
