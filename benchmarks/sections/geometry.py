"""The gallery's models against DCCP, from the same starts."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.harness.figures import TIE, Figure, Findings
from benchmarks.harness.measure import timed_solve, violation
from benchmarks.harness.needs import need
from examples.circle_packing import build as circle_packing
from examples.classifier import build as classifier
from examples.obstacle_path import build as obstacle_path
from examples.portfolio import build as portfolio

FEASIBLE = 1e-6


@dataclass(frozen=True)
class Model:
    """`penalty` is the `tau_ini` that served DCCP best: its default is up to ten times slower."""

    build: Callable[..., cp.Problem]
    penalty: float
    speed_up: float


def _redrawn(build: Callable[..., cp.Problem]) -> Callable[..., cp.Problem]:
    """A new layout for each start, since the gallery's own helped to set the penalty schedule."""
    return lambda seed: build(seed=seed, layout=100 + seed)


# DCCP refuses the gallery's other two, phase retrieval and the blackbox.
MODELS = {
    "100 circles": Model(circle_packing, penalty=1, speed_up=10),
    "100 circles, new radii": Model(_redrawn(circle_packing), penalty=1, speed_up=10),
    "200-step path": Model(obstacle_path, penalty=1, speed_up=10),
    "200-step path, new obstacles": Model(_redrawn(obstacle_path), penalty=1, speed_up=10),
    "portfolio": Model(portfolio, penalty=100, speed_up=1),
    "classifier": Model(classifier, penalty=1, speed_up=1),
}


def run(models: dict[str, Model] = MODELS, starts: int = 10) -> Findings:
    need("dccp")
    import dccp  # noqa: F401  (registers the method, outside the timing)

    figures, runs = [], []
    for name, model in models.items():
        # In turns, so that a slow spell of the machine falls on both.
        own = [
            solve(model, seed) | {"model": name, "seed": seed, "problem": f"{name}, seed {seed}"}
            for seed in range(starts)
            for solve in (_lcpg, _dccp)
        ]
        runs += own
        (count, value, seconds), (count_dccp, value_dccp, seconds_dccp) = map(
            _means, (own[::2], own[1::2])
        )
        goal = value_dccp + TIE * abs(value_dccp)
        figures += [
            Figure(f"{name}: feasible ends", count, "", ">=", starts, {"DCCP": count_dccp}),
            Figure(f"{name}: mean objective", value, target=goal, peers={"DCCP": value_dccp}),
            Figure(f"{name}: mean time", seconds, "s", peers={"DCCP": seconds_dccp}),
            Figure(f"{name}: speed-up", seconds_dccp / seconds, "x", ">=", model.speed_up),
        ]
    return Findings(figures, runs=runs)


def _lcpg(model: Model, seed: int) -> dict[str, Any]:
    run, problem = timed_solve(lambda: model.build(seed=seed), time_limit=20)
    return _score("LCPG", problem, run.seconds)


def _dccp(model: Model, seed: int) -> dict[str, Any]:
    began = time.perf_counter()
    problem = model.build(seed=seed)
    with warnings.catch_warnings(action="ignore"):  # CVXPY's advice on DCCP's own subproblems
        try:
            problem.solve(method="dccp", solver="CLARABEL", tau_ini=model.penalty)
        except ValueError:  # its linearisation fails from some starts; the means leave those out
            return {"method": "DCCP", "status": "error", "violation": np.inf, "solved": False}
    return _score("DCCP", problem, time.perf_counter() - began)


def _score(method: str, problem: cp.Problem, seconds: float) -> dict[str, Any]:
    scores = {"objective": float(problem.objective.value), "violation": violation(problem)}
    ending = {"status": problem.status, "solved": scores["violation"] <= FEASIBLE}
    return {"method": method, "seconds": seconds, **ending, **scores}


def _means(runs: list[dict[str, Any]]) -> tuple[int, float, float]:
    """How many ended feasible, their mean objective, and the mean time of all that ended."""
    objectives = [run["objective"] for run in runs if run["violation"] <= FEASIBLE]
    seconds = float(np.mean([run["seconds"] for run in runs if "seconds" in run]))
    return len(objectives), float(np.mean(objectives or [np.inf])), seconds
