"""What a solve returns."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class MethodName(StrEnum):
    """The words for what a solve has run. docs/results.md defines them."""

    LCPG_FIXED = "LCPG steps (fixed constants)"
    LCPG_ADAPTIVE = "LCPG steps (adaptive)"
    LCPG_STOCHASTIC = "LCPG steps (stochastic)"
    CONVEX_CONCAVE = "convex-concave steps"
    INTERIOR_POINT = "Newton steps (interior point)"
    ACTIVE_SET = "Newton steps (active set)"
    CONIC = "one conic solve"
    CONIC_CHECK = "a conic check of the convex constraints"
    INTEGERS = "a search over integers"
    FINITE_SETS = "a search over finite sets"
    RULES = "a search over either-or rules"
    SCIP = "a global search by SCIP"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 step" or "1,200 steps"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass(frozen=True)
class KKT:
    """Residuals at the returned point. docs/method.md defines their scales."""

    stationarity: float
    complementarity: float
    violation: float


@dataclass(frozen=True)
class Record:
    """One iterate. Not every point that a solve visits is one.

    Attributes:
        iteration: Its number.
        time: Seconds since the solve was called.
        objective: In the user's sense: it rises under `Maximize`.
        feasible: Whether it meets the constraints.
        violation: The largest, in the constraints' own units.
        slack: The least over the nonlinear inequalities; inf where there are none.
        dual_norm: The 2-norm of the multipliers.
        stationarity: The relative KKT residual.
        step: The distance from the previous iterate.
        passes: Gradient work so far, in passes over the data.
        bound: What was proven by then, under the option `gap`.
    """

    iteration: int
    time: float
    objective: float
    feasible: bool
    violation: float
    slack: float
    dual_norm: float
    stationarity: float
    step: float
    passes: float
    bound: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Result:
    """The outcome of `solve`. The point itself is in the problem's variables.

    Attributes:
        status: One of CVXPY's.
        message: Why it ended, and what to try.
        value: The objective.
        iterations: The number of the last iterate in `history`. Not every step yields one.
        kkt: The relative `stationarity` and `complementarity`, and the `violation`.
        guarantee: What held along the way, and what was searched.
        solver: The solver of most subproblems behind the answer, or "NEWTON" after Newton steps.
        compile_time: Seconds.
        solve_time: Seconds.
        evaluations: How often the model was evaluated, over all starts and searches.
        gradients: How often its gradients were, counted in the same way.
        subproblems: The convex subproblems and the Newton steps together, counted in the same way.
        history: A record for each iterate.
        conflict: After an infeasible ending, a few constraints that could not be met together.
        plain_kkt: As `kkt`, in the model's own units.
        bound: Proven, on the global optimum. None where nothing is.
        gap: Its relative distance from `value`.
        method: The methods that ran, in the order of their first use, joined by ", then ".
        newton_steps: How many of `subproblems` were Newton steps.
    """

    status: str
    message: str
    value: float
    iterations: int
    kkt: KKT
    guarantee: str
    solver: str
    compile_time: float
    solve_time: float
    evaluations: int
    gradients: int
    subproblems: int
    history: list[Record] = field(repr=False)
    conflict: list[Any] = field(default_factory=list, repr=False)
    plain_kkt: KKT = KKT(math.inf, math.inf, math.inf)
    bound: float | None = None
    gap: float | None = None
    method: str = ""
    newton_steps: int = 0

    def __repr__(self) -> str:
        lines = {
            "status": self.status,
            "message": self.message,
            "value": f"{self.value:.10g}",
            **({} if self.bound is None else {"bound": f"{self.bound:.10g}"}),
            **({} if self.gap is None else {"gap": f"{self.gap:.1e}"}),
            "kkt": f"stationarity {self.kkt.stationarity:.1e}, complementarity "
            f"{self.kkt.complementarity:.1e}, violation {self.kkt.violation:.1e}",
            "plain kkt": f"stationarity {self.plain_kkt.stationarity:.1e}, complementarity "
            f"{self.plain_kkt.complementarity:.1e}",
            "guarantee": self.guarantee,
            "method": self.method,
            "work": self._work(),
            **({"solver": self.solver} if self._has_used_solver() else {}),
            "time": f"{self.compile_time:.3f} s to compile, {self.solve_time:.3f} s to solve",
        }
        return "\n".join(["Result", *(f"  {name:<10} {text}" for name, text in lines.items())])

    def _work(self) -> str:
        """Return the counts of the whole solve in words, leaving out those that are 0."""
        convex = "conic solve" if self.method == MethodName.CONIC else "convex subproblem"
        counts = {
            "Newton step": self.newton_steps,
            convex: self.subproblems - self.newton_steps,
            "function evaluation": self.evaluations,
            "gradient evaluation": self.gradients,
        }
        parts = [counted(number, noun) for noun, number in counts.items() if number]
        return ", ".join(parts) or "no steps"

    def _has_used_solver(self) -> bool:
        """Whether `solver` names a program that has run, and is no mere default."""
        has_subproblems = self.subproblems > self.newton_steps
        return self.solver == "HIGHS" or (has_subproblems and self.solver != "NEWTON")

    def plot(self) -> Any:
        """A Matplotlib figure of objective, slack and multipliers, or of the gap closing."""
        from lcpg_model.report.plots import plot_history

        return plot_history(self.history)
