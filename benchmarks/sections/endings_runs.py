"""Models that invite a wrong status: each must end as listed, and soon."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.harness import race
from benchmarks.harness.figures import Figure, Findings
from benchmarks.models import endings
from benchmarks.models.parts import Builder

ACCURACY = 1e-6  # relative to the larger of 1 and the listed value
ALLOWANCE = 1.0  # seconds
LIMIT = 10.0
HELD = 1e-6  # a smaller entry counts as 0


def run(models: dict[str, Builder] = endings.MODELS) -> Findings:
    race.lcpg(*endings.small_cusp(), LIMIT)  # a warm-up
    table = [judge(name, build) for name, build in models.items()]
    right = sum(row["met"] != "no" for row in table)
    figures = [
        Figure(f"right, of {len(table)}", right, "", ">=", len(table)),
        Figure("longest time", max(row["seconds"] for row in table), "s", target=ALLOWANCE),
    ]
    return Findings(figures, table)


def judge(name: str, build: Builder) -> dict[str, Any]:
    seconds = math.inf
    for _ in range(race.REPEATS):
        problem, listed = build()
        ours = race.lcpg(problem, listed, LIMIT)
        seconds = min(seconds, ours.seconds)
    return {
        "model": name,
        "status": ours.status,
        "value": f"{ours.objective:.10g}" if math.isfinite(listed) else None,
        "listed": f"{listed:.10g}",
        "met": _met(name, problem, listed, ours),
        "seconds": seconds,
    }


def _met(name: str, problem: cp.Problem, listed: float, ours: race.Attempt) -> str:
    if math.isinf(listed):
        # Only a convex model can be given a proof.
        claim = cp.INFEASIBLE if listed > 0 else cp.UNBOUNDED
        allowed = [claim] if problem.is_dcp() else [claim, f"{claim}_inaccurate"]
        return "listed" if ours.status in allowed else "no"
    if not ours.converged:
        return "no"
    if abs(ours.objective - listed) <= ACCURACY * max(1, abs(listed)):
        return "listed"
    is_minimum = OTHER_MINIMA.get(name)
    return "another minimum" if is_minimum and is_minimum(problem.variables()[0].value) else "no"


def is_best_on_five_assets(w: np.ndarray) -> bool:
    """Nearby feasible points hold the same five, on which the least variance has a closed form."""
    S, held = endings.asset_covariance(), w > HELD
    best = np.linalg.solve(S[np.ix_(held, held)], np.ones(held.sum()))
    return bool(held.sum() == 5 and best.min() > 0 and abs(w @ S @ w * best.sum() - 1) <= 1e-5)


def is_vertex(x: np.ndarray) -> bool:
    """Any feasible move from a vertex lifts an entry off 0, where a root is infinitely steep."""
    (G, signal), held = endings.sparse_signal(), x > HELD
    vertex, _, rank, _ = np.linalg.lstsq(G[:, held], G @ signal)
    return bool(
        rank == held.sum()
        and np.allclose(G[:, held] @ vertex, G @ signal, rtol=0, atol=1e-8)
        and vertex.min() > 0
        and math.isclose(np.sqrt(abs(x)).sum(), np.sqrt(vertex).sum(), rel_tol=1e-5)
    )


OTHER_MINIMA: dict[str, Callable[[np.ndarray], bool]] = {
    "small_five_of_ten": is_best_on_five_assets,
    "root_penalty_recovery": is_vertex,
}
