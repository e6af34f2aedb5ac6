"""Models with nonlinear equalities or long valleys, each against an allowance set by IPOPT."""

from typing import Any

import cvxpy as cp

from benchmarks.harness.figures import Figure, Findings
from benchmarks.harness.needs import need
from benchmarks.harness.race import ACCURACY, Attempt, Race, races
from benchmarks.models.equalities import MODELS, SEVERAL_OPTIMA
from benchmarks.models.parts import Builder

SLOWDOWN = 3.0
LEAST_ALLOWANCE = 1.0  # seconds; also the allowance where IPOPT fails


def run(models: dict[str, Builder] = MODELS) -> Findings:
    need("cyipopt")
    return summarise(races(models))


def summarise(results: list[Race]) -> Findings:
    count, matched = len(results), [race for race in results if _value_met(race)]
    in_time = sum(race.ours.seconds <= _allowance(race) for race in matched)
    figures = [
        Figure(f"optimal at the value, of {count}", len(matched), "", ">=", count),
        Figure(f"and within the time allowed, of {count}", in_time, "", ">=", count),
    ]
    runs = [run for race in results for run in race.runs()]
    return Findings(figures, [_row(race) for race in results], runs)


def _allowance(race: Race) -> float:
    return max(LEAST_ALLOWANCE, SLOWDOWN * race.rival.seconds if race.answers else 0)


def _best_answer(race: Race) -> Attempt | None:
    """By value, not by time, so that the bar does not move with the machine's noise."""
    return min(race.answers, key=lambda attempt: attempt.excess, default=None)


def _value_met(race: Race) -> str:
    """Which value our answer matches or beats, if any."""
    if race.ours.solved:
        return "listed"
    best = _best_answer(race)
    if best is None or race.name not in SEVERAL_OPTIMA or not race.ours.converged:
        return ""
    return "IPOPT's" if race.ours.excess <= best.excess + ACCURACY else ""


def _row(race: Race) -> dict[str, Any]:
    best = _best_answer(race)
    return {
        "model": race.name,
        "status": cp.OPTIMAL if race.ours.converged else race.ours.ending,
        "value": f"{race.ours.objective:.7g}",
        "listed": f"{race.listed:.7g}",
        "IPOPT's": race.rival_ending if best is None else f"{best.objective:.7g}",
        "met": _value_met(race) or "neither",
        "iterations": race.ours.iterations,
        "LCPG s": race.ours.seconds,
        "IPOPT s": race.rival.seconds,
        "allowed s": _allowance(race),
    }
