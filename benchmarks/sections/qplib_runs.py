"""QPLIB instances from twenty starts, against the best known values and IPOPT."""

import math
import statistics
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data import qplib
from benchmarks.harness.figures import Figure, Findings, trial
from benchmarks.harness.measure import timed_solve
from benchmarks.harness.needs import Skipped, need
from benchmarks.harness.nlp import ipopt
from benchmarks.harness.race import REPEATS

FEASIBLE = 1e-6
NEAR = 1.0  # per cent of the best known value
SLOWDOWN = 2.0
LIMIT = 60.0


def run(data: Path | None, starts: int = 20, single: str = "QPLIB_0911") -> Findings:
    if data is None or not (data / "qplib" / "best_values.csv").exists():
        raise Skipped(
            "it needs --data DIR, with instances from https://qplib.zib.de in DIR/qplib "
            "(docs/benchmarks.md lists the files)"
        )
    need("cyipopt")
    folder = data / "qplib"
    best = qplib.best_values(folder)
    table = [_row(folder, name, value, starts) for name, value in best.items()]

    def count(method: str, gap: float) -> int:
        return sum(row[f"{method} gap %"] < gap for row in table)

    def counted(name: str, gap: float, target: int) -> Figure:
        peers: dict[str, Any] = {"IPOPT": count("IPOPT", gap)}
        return Figure(f"{name}, of {len(table)}", count("LCPG", gap), "", ">=", target, peers)

    speed_ups = [row["IPOPT s"] / row["LCPG s"] for row in table]
    figures = [
        counted("feasible", math.inf, len(table)),
        counted("within 1% of the best known", NEAR, len(table)),
        Figure("speed-up, geometric mean", statistics.geometric_mean(speed_ups), "x", ">=", 1.0),
        Figure("largest time over IPOPT's", 1 / min(speed_ups), "x", target=SLOWDOWN),
    ]
    if single in best:
        figures += _kkt_point(qplib.read(folder, single), single)
    runs = [
        trial(row["instance"], m, row[f"{m} s"], row[f"{m} gap %"] < NEAR)
        for row in table
        for m in ("LCPG", "IPOPT")
    ]
    return Findings(figures, table, runs)


def _row(folder: Path, name: str, best: float, starts: int) -> dict[str, Any]:
    instance, ours, theirs = qplib.read(folder, name), math.inf, math.inf
    for _ in range(REPEATS):  # in turns, so that a slow spell of the machine falls on both
        run, problem = timed_solve(partial(qplib.build, instance), best_of=starts, time_limit=LIMIT)
        began = time.perf_counter()
        points = [ipopt(qplib.oracles(instance, seed)) for seed in range(starts)]
        ours, theirs = min(ours, run.seconds), min(theirs, time.perf_counter() - began)
    nlp, goal = qplib.oracles(instance, 0), -best if instance.maximize else best

    def gap(x: np.ndarray | None) -> float:
        """Infinite at an infeasible point."""
        if x is None or not nlp.violation(x) <= FEASIBLE:
            return math.inf
        return round(100 * (nlp.objective(x) - goal) / abs(goal), 3) + 0.0

    return {
        "instance": name,
        "LCPG gap %": gap(problem.var_dict["x"].value),
        "LCPG s": ours,
        "IPOPT gap %": min(map(gap, points)),
        "IPOPT s": theirs,
    }


def _kkt_point(instance: qplib.Instance, name: str) -> list[Figure]:
    """One default solve, whose point and multipliers are checked with the peer's oracles."""
    _, problem = timed_solve(partial(qplib.build, instance), time_limit=LIMIT)
    nlp, x = qplib.oracles(instance, 0), problem.var_dict["x"].value
    duals = np.hstack([constraint.dual_value for constraint in problem.constraints])
    duals = np.where(nlp.equality, duals, np.maximum(duals, 0))
    gradient = nlp.gradient(x)
    step = x - np.clip(x - gradient - duals @ nlp.all_jacobian(x), nlp.lower, nlp.upper)
    stationarity = abs(step).max() / max(1, abs(gradient).max())
    complementarity = abs(duals * nlp.all_rows(x)).sum() / max(1, abs(nlp.objective(x)))
    return [
        Figure(f"{name}, one start: violation", nlp.violation(x), target=FEASIBLE),
        Figure(f"{name}, one start: KKT residual", max(stationarity, complementarity), target=1e-4),
    ]
