"""Sparse regression against skglm, and NMF against scikit-learn, from the same starts."""

import gc
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from benchmarks.harness.figures import Figure, Findings, ratio
from benchmarks.harness.measure import violation
from benchmarks.harness.needs import need
from benchmarks.harness.race import REPEATS
from benchmarks.models.learning import THETA, Regression, nmf

TOL = 1e-6  # the peers', as ours
NEAR, SLOWDOWN, NMF_SLOWDOWN = 1.02, 2.0, 3.0
# Seed, rows, columns and share of the penalty. The first is the one with targets.
REGRESSIONS = {
    "MCP, 1000 x 5000": (0, 1000, 5000, 0.01),
    "MCP, 500 x 20,000": (11, 500, 20_000, 0.03),
    "MCP, 3000 x 6000": (12, 3000, 6000, 0.01),
}


def run(
    regressions: dict[str, tuple[Any, ...]] = REGRESSIONS, digits: int | None = None
) -> Findings:
    need("skglm", "sklearn")
    from sklearn.datasets import load_digits

    figures: list[Figure] = []
    for name, arguments in regressions.items():
        figures += _regression(name, Regression.drawn(*arguments), has_targets=not figures)
    figures += _constrained(Regression.drawn(*next(iter(regressions.values()))))
    return Findings(figures + _nmf(load_digits().data[:digits]))


def _in_turns(*preparations: Callable[[], Callable[[], Any]]) -> list[tuple[float, Any]]:
    """Each one's least seconds, with that run's answer. Preparing is not timed."""
    runs: list[list[tuple[float, Any]]] = [[] for _ in preparations]
    for _ in range(REPEATS):
        for prepare, own in zip(preparations, runs):
            work = prepare()
            gc.collect()
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                answer = work()
            own.append((time.perf_counter() - began, answer))
    return [min(own, key=lambda run: run[0]) for own in runs]


def _solving(problem: cp.Problem) -> Callable[[], Any]:
    return lambda: lm.solve(problem)


def _regression(name: str, data: Regression, has_targets: bool) -> list[Figure]:
    from skglm import MCPRegression

    peer = MCPRegression(alpha=data.beta, gamma=THETA, fit_intercept=False, tol=TOL)
    (ours, result), (theirs, w) = _in_turns(
        lambda: _solving(data.problem()), lambda: lambda: peer.fit(data.X, data.y).coef_
    )
    value = float(data.objective(w).value)
    near, slowdown = (NEAR * value, SLOWDOWN) if has_targets else (None, None)
    return [
        Figure(f"{name}: objective", _value(result), target=near, peers={"skglm": value}),
        Figure(f"{name}: time", ours, "s", peers={"skglm": theirs}),
        Figure(f"{name}: time over skglm's", ours / theirs, "x", target=slowdown),
    ]


def _constrained(data: Regression) -> list[Figure]:
    """The level is half of what the fit without the constraint gives."""
    problem = data.with_a_group_served(0.0)
    lm.solve(cp.Problem(problem.objective))
    level = float(problem.constraints[0].args[0].value) / 2
    problem = data.with_a_group_served(level)
    result, name = lm.solve(problem), "MCP under a nonconvex constraint"
    return [
        Figure(f"{name}: objective", _value(result)),
        Figure(f"{name}: time", result.compile_time + result.solve_time, "s"),
        Figure(f"{name}: violation", violation(problem), target=0.0),
    ]


def _nmf(A: np.ndarray) -> list[Figure]:
    from sklearn.decomposition import NMF

    def peer() -> Callable[[], float]:
        W, H = (np.array(factor.value, order="C") for factor in nmf(A).variables())
        fit = NMF(len(H), init="custom", tol=TOL, max_iter=10_000)
        return lambda: fit.fit(A, W=W, H=H).reconstruction_err_ ** 2

    (ours, result), (theirs, value) = _in_turns(lambda: _solving(nmf(A)), peer)
    matched = next((r.time for r in result.history if r.objective <= value), "not reached")
    return [
        Figure("NMF of the digits: objective", _value(result), peers={"scikit-learn": value}),
        Figure("NMF of the digits: time", ours, "s", peers={"scikit-learn": theirs}),
        Figure("NMF: time over scikit-learn's", ours / theirs, "x", target=NMF_SLOWDOWN),
        Figure("NMF: time to scikit-learn's objective", matched, "s"),
        Figure(
            "NMF: that time over scikit-learn's", ratio(matched, theirs), "x", target=NMF_SLOWDOWN
        ),
    ]


def _value(result: Any) -> float | str:
    return result.value if result.status == cp.OPTIMAL else result.status
