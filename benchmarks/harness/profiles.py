"""Performance profiles: the share of problems solved within a multiple of the best time."""

import math
from collections import Counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.attempt import FEASIBLE
from benchmarks.harness.figures import OURS, Findings, trial
from lcpg_model.report.plots import png

TIMES = ("s", "ms")
NO_RIVALS = ("release", "a cold solve", "default LCPG")
COLUMNS = 3
SAME_VALUE = 1e-6  # relative; two solvers that stop near one optimum differ by about this


class Wins(NamedTuple):
    """The problems on which a peer beat us, among those that it solved.

    A problem that we missed is also in `faster` only if the peer really took less time.

    Attributes:
        tried: The number of problems that the peer ran.
        faster: Those on which it took less time.
        better: Those that we missed by ending `optimal` and feasible at a worse value.
        unsolved: Those that we missed in any other way.
    """

    tried: int
    faster: list[str]
    better: list[str]
    unsolved: list[str]


def trials_of(findings: Findings, prefix: str) -> list[dict[str, Any]]:
    """A section that keeps none has one pair for each time on the page beside a peer's."""
    found = [run for run in findings.runs if {"problem", "solved"} <= run.keys()]
    found = [run for run in found if run["method"] not in NO_RIVALS]
    for figure in () if found else findings.figures:
        times = [
            reading
            for name, reading in figure.peers.items()
            if name not in NO_RIVALS and not isinstance(reading, str)
        ]
        if figure.on_page and figure.unit in TIMES and times:
            name, value = prefix + figure.name.rpartition(":")[0], figure.value
            seconds = math.inf if isinstance(value, str) else value
            found.append(trial(name, OURS, seconds, solved=math.isfinite(seconds)))
            found.append(trial(name, "the best peer", min(times), True))
    return found


def _times(trials: list[dict[str, Any]]) -> tuple[list[str], np.ndarray]:
    """Return the methods that ran every problem, and a row of seconds for each.

    A time is infinite where the method failed.
    """
    times = {(t["method"], t["problem"]): t["seconds"] if t["solved"] else np.inf for t in trials}
    problems = dict.fromkeys(problem for _, problem in times)
    counts = Counter(method for method, _ in times)
    methods = [method for method, count in counts.items() if count == len(problems)]
    return methods, np.array([[times[m, p] for p in problems] for m in methods], float)


def profile(trials: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Each method's sorted times over the fastest solver's, infinite where it failed."""
    methods, table = _times(trials)
    ratios = np.divide(table, table.min(axis=0), out=table.copy(), where=np.isfinite(table))
    return dict(zip(methods, np.sort(ratios, axis=1)))


def peers_wins(trials: list[dict[str, Any]]) -> dict[str, Wins]:
    """Return, for each peer, where it beat us and how."""
    by_method: dict[str, dict[str, dict[str, Any]]] = {}
    for run in trials:
        by_method.setdefault(run["method"], {})[run["problem"]] = run
    ours = by_method.pop(OURS, {})
    return {peer: _wins(ours, theirs) for peer, theirs in by_method.items()}


def _wins(our_runs: dict[str, dict[str, Any]], their_runs: dict[str, dict[str, Any]]) -> Wins:
    wins = Wins(len(their_runs), faster=[], better=[], unsolved=[])
    for problem, theirs in their_runs.items():
        ours = our_runs[problem]
        if not theirs["solved"]:
            continue
        if theirs["seconds"] < ours["seconds"] < math.inf:
            wins.faster.append(problem)
        if not ours["solved"]:
            misses = wins.better if _is_worse_point(ours, theirs) else wins.unsolved
            misses.append(problem)
    return wins


def _is_worse_point(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Return whether our run converged, but to a worse value than the peer's.

    A run that records no excess over the listed value is taken to be at that value.
    """
    has_converged = ours.get("status") == cp.OPTIMAL and ours["violation"] <= FEASIBLE
    our_excess, their_excess = np.nan_to_num([run.get("excess", 0.0) for run in (ours, theirs)])
    return has_converged and our_excess - their_excess > SAME_VALUE


def draw(families: dict[str, list[dict[str, Any]]]) -> bytes:
    rows = -(-len(families) // COLUMNS)
    figure = Figure(figsize=(3.3 * COLUMNS, 2.4 * rows), layout="constrained")
    for place, (title, trials) in enumerate(families.items(), 1):
        axes, curves = figure.add_subplot(rows, COLUMNS, place), profile(trials)
        factors = np.unique(np.concatenate([[1.0, 10.0], *curves.values()]))
        factors = factors[np.isfinite(factors)]
        factors = np.r_[factors, 1.5 * factors[-1]]
        for method, ratios in curves.items():
            shares = (ratios <= factors[:, None]).mean(axis=1)
            axes.step(factors, shares, where="post", label=method)
        axes.set(xscale="log", xlim=(1, factors[-1]), ylim=(0, 1.03))
        axes.set_title(f"{title} ({len(curves[OURS])})", size=10)
        axes.legend(loc="lower right", fontsize=8)
    figure.supxlabel("time, as a multiple of the fastest method's", size=10)
    figure.supylabel("share of problems solved", size=10)
    return png(figure)
