"""The Hock-Schittkowski problems from their standard starts, against SLSQP and IPOPT."""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import lcpg_model as lm
from benchmarks.data import hock_schittkowski
from benchmarks.harness.figures import Figure, Findings, Reading
from benchmarks.harness.needs import need
from benchmarks.harness.nlp import Array, Nlp, ipopt, slsqp

FEASIBLE = 1e-5
ACCURACY = 1e-4  # relative, or absolute where the reference is under 1 in size
LIMIT = 10.0
PEERS = {"SLSQP": slsqp, "IPOPT": ipopt}


def run(names: list[str] | None = None) -> Findings:
    need("optiprofiler", "cyipopt")
    names = names or hock_schittkowski.names()
    runs = [attempt for name in names for attempt in _attempts(name)]

    def solved(method: str) -> int:
        return sum(r["solved"] for r in runs if r["method"] == method)

    def median(method: str) -> float:
        return statistics.median(r["seconds"] for r in runs if r["method"] == method)

    counts: dict[str, Reading] = {peer: solved(peer) for peer in PEERS}
    times: dict[str, Reading] = {peer: median(peer) for peer in PEERS}
    target = math.ceil(0.9 * len(names))
    figures = [
        Figure(f"solved, of {len(names)}", solved("LCPG"), "", ">=", target, counts),
        Figure("median time", median("LCPG"), "s", peers=times),
    ]
    table = [
        {"not solved": r["problem"], "why": _why(r), "solved by": _solvers(runs, r["problem"])}
        for r in runs
        if r["method"] == "LCPG" and not r["solved"]
    ]
    return Findings(figures, table, runs)


def _lcpg(nlp: Nlp) -> Array:
    problem = hock_schittkowski.build(nlp)
    lm.solve(problem, time_limit=LIMIT)
    return problem.var_dict["x"].value


def _attempts(name: str) -> list[dict[str, Any]]:
    nlp = hock_schittkowski.load(name)
    methods = {"LCPG": _lcpg, **PEERS}
    runs = [_attempt(solve, nlp) for solve in methods.values()]
    feasible = [r["objective"] for r in runs[1:] if r["violation"] < FEASIBLE]
    reference = min(feasible, default=math.inf)
    for method, r in zip(methods, runs):
        r |= {"problem": name, "method": method}
        r["excess"] = (r["objective"] - reference) / max(1, abs(reference)) if feasible else 0.0
        r["solved"] = r["violation"] < FEASIBLE and r["excess"] <= ACCURACY and r["seconds"] < LIMIT
    return runs


def _attempt(solve: Callable[[Nlp], Array], nlp: Nlp) -> dict[str, Any]:
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):  # the problems overflow at trial points
            x = solve(nlp)
            seconds = time.perf_counter() - began
            return {
                "seconds": seconds,
                "objective": nlp.objective(x),
                "violation": nlp.violation(x),
            }
    except Exception as error:  # one failure is a result, and must not cost the other 79
        scores = {"objective": math.nan, "violation": math.inf, "error": type(error).__name__}
        return {"seconds": time.perf_counter() - began, **scores}


def _why(run: dict[str, Any]) -> str:
    if "error" in run:
        return f"raised {run['error']}"
    late = ", at the time limit" if run["seconds"] >= LIMIT else ""
    if not run["violation"] < FEASIBLE:
        return f"violation {run['violation']:.1e}{late}"
    if run["excess"] <= ACCURACY:
        return "accurate, but still running at the time limit"
    return f"objective above the reference by {run['excess']:.1e}{late}"


def _solvers(runs: list[dict[str, Any]], problem: str) -> str:
    return ", ".join(r["method"] for r in runs if r["problem"] == problem and r["solved"])
