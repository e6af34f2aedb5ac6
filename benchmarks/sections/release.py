"""Today's code against the last release, in turns on the same models."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.data import hock_schittkowski
from benchmarks.harness.figures import TIE, Figure, Findings, Reading
from benchmarks.harness.needs import need
from benchmarks.sections.hock_schittkowski_runs import ACCURACY, FEASIBLE
from benchmarks.sections.release_versions import Solve, versions
from benchmarks.sections.sparse_logistic import SIGMA

COMMIT = "1a2c0f9"
NOISE = 1.25  # the largest ratio of times that passes for no change
HEADLINE = 1 / 1.5  # the largest on the QCQP
LIMIT, HS_LIMIT = 20.0, 5.0  # seconds for one solve
SHORT = 2.0  # seconds; only runs shorter than this are repeated
SEEDS = 10

Runs = list[dict[str, Any]]


@dataclass(frozen=True)
class Case:
    """A model of release_worker, and its builder's arguments for each instance."""

    model: str
    instances: list[dict[str, Any]]
    repeats: int = 3
    options: dict[str, Any] = field(default_factory=dict)
    target: float = NOISE


CASES = {
    "QCQP, n = 4000, convex": Case("qcqp", [{"n": 4000, "convex": True}], 9, target=HEADLINE),
    "QCQP, n = 4000, nonconvex": Case("qcqp", [{"n": 4000, "convex": False}], 9, target=HEADLINE),
    "100 circles": Case("circles", [{"seed": seed} for seed in range(SEEDS)], repeats=2),
    "200-step path": Case("path", [{"seed": seed} for seed in range(SEEDS)], repeats=2),
}
WARM_UP = Case("circles", [{"circles": 3}], repeats=1)


def run(
    data: Path | None, cases: dict[str, Case] = CASES, problems: list[str] | None = None
) -> Findings:
    """`problems` are Hock and Schittkowski's. Covtype is left out unless `data` holds it."""
    need("optiprofiler")
    names = [{"name": name} for name in problems or hock_schittkowski.names()]
    hs = Case("hs", names, repeats=1, options={"time_limit": HS_LIMIT})
    with versions(COMMIT) as solvers:
        _in_turns(solvers, WARM_UP)
        cases = cases | _covtype(data)
        pairs = {name: _in_turns(solvers, case) for name, case in cases.items()}
        figures = [f for name in cases for f in compare(name, *pairs[name], cases[name].target)]
        pairs["Hock-Schittkowski"] = _in_turns(solvers, hs)
    collection = compare_collection(*pairs["Hock-Schittkowski"])
    runs = [
        {"case": name, "version": version} | one
        for name, pair in pairs.items()
        for version, own in zip(("today", COMMIT), pair)
        for one in own
    ]
    return Findings(figures + collection.figures, collection.table, runs)


def _covtype(data: Path | None) -> dict[str, Case]:
    if data is None or not any(data.glob("covtype*")):
        return {}
    instances = [{"folder": str(data), "sigma": SIGMA}]
    return {
        "covtype, LCSVRG": Case("covtype", instances, options={"algorithm": "lcsvrg"}),
        "covtype, default LCPG": Case("covtype", instances),
    }


def _in_turns(solvers: tuple[Solve, Solve], case: Case) -> tuple[Runs, Runs]:
    """Each version's fastest run of each instance."""
    best: tuple[Runs, Runs] = [], []
    options = {"time_limit": LIMIT} | case.options
    for arguments in case.instances:
        request = {"model": case.model, "arguments": arguments, "options": options}
        rounds = [[solve(request) for solve in solvers]]
        while len(rounds) < case.repeats and min(r["seconds"] for r in rounds[0]) < SHORT:
            rounds.append([solve(request) for solve in solvers])
        label = {key: arguments[key] for key in ("name", "seed") if key in arguments}
        for own, tries in zip(best, zip(*rounds)):
            own.append(label | min(tries, key=lambda r: r["seconds"]))
    return best


def compare(name: str, today: Runs, release: Runs, target: float = NOISE) -> list[Figure]:
    """Means over the instances. Every model here is a minimisation."""
    now, then = (statistics.fmean(r["seconds"] for r in runs) for runs in (today, release))
    value, earlier = _mean_objective(today), _mean_objective(release)
    goal = None if isinstance(earlier, str) else earlier + TIE * abs(earlier)
    mean = "mean " if len(today) > 1 else ""
    return [
        Figure(f"{name}: {mean}objective", value, target=goal, peers={"release": earlier}),
        *_times(f"{name}: {mean}time", now, then, target),
    ]


def _mean_objective(runs: Runs) -> Reading:
    if failed := sum(not r["violation"] < FEASIBLE for r in runs):
        return f"{failed} not feasible"
    return statistics.fmean(r["objective"] for r in runs)


def _times(name: str, now: float, then: float, target: float = NOISE) -> list[Figure]:
    return [
        Figure(name, now, "s", peers={"release": then}),
        Figure(f"{name} over the release's", now / then, "x", target=target),
    ]


def compare_collection(today: Runs, release: Runs) -> Findings:
    """Each problem's reference is the better feasible value of the two versions."""
    solved = [_solved(pair) for pair in zip(today, release)]
    count, earlier = map(sum, zip(*solved))
    now, then = (statistics.median(r["seconds"] for r in runs) for runs in (today, release))
    name = f"Hock-Schittkowski: solved, of {len(solved)}"
    figures = [Figure(name, count, "", ">=", earlier, {"release": earlier})]
    table = [
        {
            "problem": new["name"],
            "solved only by": "today's code" if gained else "the release",
            "today": _ending(new),
            "release": _ending(old),
        }
        for new, old, (gained, lost) in zip(today, release, solved)
        if gained != lost
    ]
    return Findings(figures + _times("Hock-Schittkowski: median time", now, then), table)


def _solved(pair: tuple[dict[str, Any], ...]) -> list[bool]:
    best = min((r["objective"] for r in pair if r["violation"] < FEASIBLE), default=math.inf)
    goal = best + ACCURACY * max(1, abs(best))
    return [
        r["violation"] < FEASIBLE and r["objective"] <= goal and r["seconds"] < HS_LIMIT
        for r in pair
    ]


def _ending(run: dict[str, Any]) -> str:
    return f"{run['status']} at {run['objective']:.6g}, violation {run['violation']:.0e}"
