"""Suites that test whether a status is true."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.harness.attempt import FEASIBLE, Task, Verdict, score
from benchmarks.models import endings, local_check, planted
from benchmarks.models.parts import Builder
from benchmarks.suites.valued import Entry

ACCURACY = 1e-6  # relative to the larger of 1 and the listed value
LIMIT = 10.0  # seconds
HELD = 1e-6  # a smaller entry counts as 0


def planted_cases(seeds: Iterable[int] = range(300)) -> Iterator[Entry]:
    for seed in seeds:
        yield str(seed), partial(_planted, seed), {"time_limit": LIMIT}


def _planted(seed: int) -> Task:
    return planted_task(planted.generate(seed))


def planted_task(model: planted.Model) -> Task:
    """The note is the checker's verdict, unless that is "right"."""

    def judge(status: str) -> Verdict:
        verdict = local_check.verdict(model, status)
        is_right = verdict == "right"
        return Verdict(is_right, *score(model.problem), note="" if is_right else verdict)

    return Task(model.problem, judge)


def ending_cases(models: dict[str, Builder] = endings.MODELS) -> Iterator[Entry]:
    for name, build in models.items():
        yield name, partial(_ending, name, build), {"time_limit": LIMIT}


def _ending(name: str, build: Builder) -> Task:
    problem, listed = build()

    def judge(status: str) -> Verdict:
        objective, violation = score(problem)
        if math.isinf(listed):
            # Only a convex model can be given a proof.
            claim = cp.INFEASIBLE if listed > 0 else cp.UNBOUNDED
            allowed = [claim] if problem.is_dcp() else [claim, f"{claim}_inaccurate"]
            return Verdict(status in allowed, objective, violation)
        converged = status == cp.OPTIMAL and violation <= FEASIBLE
        error = abs(objective - listed) / max(1, abs(listed))
        if converged and error > ACCURACY and name in OTHER_MINIMA:
            is_minimum = OTHER_MINIMA[name](problem.variables()[0].value)
            return Verdict(is_minimum, objective, violation, error, note="another value")
        return Verdict(converged and error <= ACCURACY, objective, violation, error)

    return Task(problem, judge)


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
