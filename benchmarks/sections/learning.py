"""Sparse regression against skglm, and NMF against scikit-learn, from the same starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from benchmarks.harness.attempt import in_turns, timed, violation
from benchmarks.harness.figures import Detail, Figure, Findings, ratio
from benchmarks.harness.needs import need
from benchmarks.models.learning import THETA, Regression, nmf
from benchmarks.suites import applications

TOL = 1e-6  # the peers', as ours
NEAR, SLOWDOWN, NMF_SLOWDOWN = 1.02, 2.0, 3.0
# The first is the one with targets.
REGRESSIONS = (*applications.REGRESSIONS.values(), (12, 3000, 6000, 0.01))


def run() -> Findings:
    need("skglm", "sklearn")
    from sklearn.datasets import load_digits

    figures: list[Figure] = []
    for seed, rows, columns, share in REGRESSIONS:
        data = Regression.drawn(seed, rows, columns, share)
        figures += _regression(f"MCP, {rows:,} x {columns:,}", data, has_targets=not figures)
    figures += _constrained(Regression.drawn(*REGRESSIONS[0]))
    return Findings(figures + _nmf(load_digits().data))


def _in_turns(*preparations: Callable[[], Callable[[], Any]]) -> list[tuple[float, Any]]:
    """Each one's least seconds, with that run's answer. Preparing is not timed."""
    methods = [partial(lambda prepare: timed(prepare()), prepare) for prepare in preparations]
    return [(run.seconds, run.value) for run in in_turns(methods, short=np.inf)]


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
        Detail(f"{name}: time over skglm's", ours / theirs, "x", target=slowdown),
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
        Detail(f"{name}: violation", violation(problem, scaled=False), target=0.0),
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
        Detail("NMF: time over scikit-learn's", ours / theirs, "x", target=NMF_SLOWDOWN),
        Figure("NMF: time to scikit-learn's objective", matched, "s"),
        Detail(
            "NMF: that time over scikit-learn's", ratio(matched, theirs), "x", target=NMF_SLOWDOWN
        ),
    ]


def _value(result: Any) -> float | str:
    return result.value if result.status == cp.OPTIMAL else result.status
