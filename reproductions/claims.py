"""What the paper's text says of Tables 3 and 4, judged on the runs."""

import itertools
import math
import statistics
from typing import Any

from lcpg_model.report.row import Row
from reproductions.section import Claim

PAPER = "LCPG, paper's settings"
DEFAULTS = "LCPG, defaults via CVXPY"
NATIVE = "LCPG, defaults, native"
BASELINES = {"table3": "CVXPY", "table4": "DCCP"}

CLOSE = 0.05  # "closely aligns"
EQUAL = 0.01  # "equal values"
BOUNDED = 10.0  # times the optimal multipliers' norm
SAME_OBJECTIVE = 1e-3  # relative
WIDE = 1e3  # stands for the ratio of times where only one method ended

Runs = dict[str, dict[int, list[Row]]]  # by method, then size, then seed


def mean_time(rows: list[Row]) -> float | None:
    times = [row.time for row in rows if row.outcome == "finished" and row.time is not None]
    return statistics.fmean(times) if times else None


def _pairs(runs: Runs, method: str, baseline: str) -> dict[int, list[tuple[Any, Any]]]:
    """By size, the instances on which both methods ended with a point."""
    pairs = {
        n: [
            pair
            for pair in zip(rows, runs[baseline][n])
            if all(row.outcome == "finished" and row.objective is not None for row in pair)
        ]
        for n, rows in runs[method].items()
    }
    return {n: found for n, found in pairs.items() if found}


def _speedups(runs: Runs, method: str, baseline: str) -> dict[int, float]:
    return {
        n: sum(theirs.time for _, theirs in pairs) / sum(ours.time for ours, _ in pairs)
        for n, pairs in _pairs(runs, method, baseline).items()
    }


def excesses(runs: Runs, method: str, baseline: str) -> dict[int, list[float]]:
    """Return, by size, the relative excess over the baseline's objective on shared instances."""
    return {
        n: [_relative_excess(ours.objective, theirs.objective) for ours, theirs in pairs]
        for n, pairs in _pairs(runs, method, baseline).items()
    }


def _relative_excess(objective: float, reference: float) -> float:
    return (objective - reference) / max(1.0, abs(reference))


def _excess(runs: Runs, method: str, baseline: str) -> float | None:
    """The most by which the method's objective is above the baseline's, relatively."""
    return max(map(max, excesses(runs, method, baseline).values()), default=None)


def _outlasted(runs: Runs, method: str, baseline: str) -> list[int]:
    """The sizes at which the method finished an instance on which the baseline timed out."""
    return [
        n
        for n, rows in runs[method].items()
        if any(
            (a.outcome, b.outcome) == ("finished", "timeout")
            for a, b in zip(rows, runs[baseline][n])
        )
    ]


def _timing(runs: Runs, baseline: str) -> str:
    ratios = [f"{s:.3g} at n = {n}" for n, s in _speedups(runs, PAPER, baseline).items()]
    parts = [f"{baseline}'s time over LCPG's: {', '.join(ratios)}."] if ratios else []
    for winner, loser, names in ((PAPER, baseline, "LCPG"), (baseline, PAPER, baseline)):
        parts += [
            f"At n = {n} only {names} ended in time." for n in _outlasted(runs, winner, loser)
        ]
    if (excess := _excess(runs, PAPER, baseline)) is not None:
        parts.append(f"LCPG's objective is at worst {excess:.1e} above {baseline}'s, relatively.")
    return " ".join(parts) or "No instance was finished by both methods."


def table3(runs: Runs) -> list[Claim]:
    """Each claim is about the paper's settings, not this package's defaults."""
    baseline = BASELINES["table3"]
    speedups = _speedups(runs, PAPER, baseline)
    small = speedups.get(500)
    # The paper's error falls as 1 / K, so a run that is k times too far off is charged k times its
    # time. A time-out is a loss by an unknown margin.
    trend = dict.fromkeys(_outlasted(runs, PAPER, baseline), WIDE)
    trend |= dict.fromkeys(_outlasted(runs, baseline, PAPER), 1 / WIDE)
    for n, speedup in speedups.items():
        own = {name: {n: runs[name][n]} for name in (PAPER, baseline)}
        trend[n] = speedup / max(1.0, (_excess(own, PAPER, baseline) or 0.0) / SAME_OBJECTIVE)
    grows = None
    if len(trend) > 1:
        slope = statistics.linear_regression(
            *([math.log(v) for v in side] for side in zip(*trend.items()))
        ).slope
        grows = slope > 0 and trend[max(trend)] > 1

    def dual(statement: str, other: str, measure: Any, bound: float, evidence: str) -> Claim:
        pairs = itertools.chain(*_pairs(runs, PAPER, other).values())
        usable = [(a, b) for a, b in pairs if a.dual_norm and a.max_dual_norm and b.dual_norm]
        worst = max(itertools.starmap(measure, usable), default=None)
        if worst is None:
            return Claim("Table 3", statement, None, "No finished runs with multipliers.")
        return Claim("Table 3", statement, worst <= bound, evidence.format(worst, bound))

    return [
        Claim(
            "Table 3",
            "LCPG does not outperform CVXPY at n = 500.",
            None if small is None else small <= 1,
            "The two did not both finish at n = 500."
            if small is None
            else f"CVXPY's time over LCPG's: {small:.3g}.",
        ),
        Claim(
            "Table 3",
            "LCPG becomes increasingly favourable as n grows.",
            grows,
            f"{_timing(runs, baseline)} The bar is a ratio that trends up with n and ends above 1, "
            f"after LCPG is charged for the steps it would need to come within {SAME_OBJECTIVE:g}.",
        ),
        dual(
            "LCPG's DNorm closely aligns with CVXPY's.",
            baseline,
            lambda ours, theirs: abs(ours.dual_norm / theirs.dual_norm - 1),
            CLOSE,
            "They differ by at most {:.2%}; the bar is {:.0%}.",
        ),
        dual(
            "The multipliers' norm peaks at the last iteration, so DNorm equals Max DNorm.",
            PAPER,
            lambda ours, _: abs(ours.max_dual_norm / ours.dual_norm - 1),
            EQUAL,
            "They differ by at most {:.2%}; the bar is {:.0%}.",
        ),
        dual(
            "The multipliers remain bounded.",
            baseline,
            lambda ours, theirs: ours.max_dual_norm / theirs.dual_norm,
            BOUNDED,
            "Max DNorm is at most {:.3g} times CVXPY's DNorm; the bar is {:g}.",
        ),
    ]


def table4(runs: Runs) -> list[Claim]:
    statement = "None is known to us, so only the ratios are given."
    return [Claim("Table 4", statement, None, _timing(runs, BASELINES["table4"]))]


def headline(runs: Runs, table: str) -> list[list[Any]]:
    """Method, baseline, the largest n that both finished, speed-up there, worst excess."""
    baseline, lines = BASELINES[table], []
    for method in (PAPER, DEFAULTS, NATIVE):
        speedups = _speedups(runs, method, baseline)
        n, speedup = max(speedups.items(), default=(None, None))
        lines.append([method, baseline, n, speedup, _excess(runs, method, baseline)])
    return lines
