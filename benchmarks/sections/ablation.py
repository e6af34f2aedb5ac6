"""What each special rule is worth: every model that uses it is solved again without it."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks import suites
from benchmarks.harness.attempt import Attempt, Case
from benchmarks.harness.figures import Figure, Findings
from benchmarks.harness.needs import Skipped
from benchmarks.harness.results import geometric_mean
from benchmarks.harness.rules import RULES
from benchmarks.sections.release import UNVALUED, rise

# A rule saves or costs work if that changes by this factor. Work is counted, but a solve that takes
# longer than TIMED seconds is timed, since its steps may differ in size.
FACTOR, TIMED = 1.5, 0.25
# Without a rule, a solve gets this many times as long as with it, and at least the second figure.
PATIENCE, SHORTEST_LIMIT = 4.0, 1.0
# Where no value is listed, it wins a model whose objective it lowers by this share.
BETTER = 1e-3
# A rule must help this many models.
LEAST_HELPED = 2
PROCESSES = 2

Run = dict[str, Any]


def run(data: Path | None, names: tuple[str, ...] = tuple(suites.SUITES)) -> Findings:
    cases: list[Case] = []
    for suite in names:
        with contextlib.suppress(Skipped):
            cases += suites.cases(suite, data)
    with ProcessPoolExecutor(PROCESSES, get_context("spawn"), _prepare) as pool:
        found = pool.map(partial(_by_name, data), [(case.suite, case.name) for case in cases])
        return summarise([one for own in found for one in own])


def _prepare() -> None:
    warnings.simplefilter("ignore")  # CVXPY's advice on models built in a loop
    suites.warm_up()


_cases = cache(suites.cases)


def _by_name(data: Path | None, key: tuple[str, str]) -> list[Run]:
    return list(ablate(next(case for case in _cases(key[0], data) if case.name == key[1])))


def ablate(case: Case) -> Iterator[Run]:
    """One run for each rule that the case uses."""
    used: set[str] = set()
    with contextlib.ExitStack() as stack:
        for name, rule in RULES.items():
            stack.enter_context(rule.watched(partial(used.add, name)))
        whole = case.solve()
    limit = min(case.options["time_limit"], max(PATIENCE * whole.seconds, SHORTEST_LIMIT))
    for name in sorted(used):
        with RULES[name].switched_off():
            without = case.solve(time_limit=limit)
        found = effect(whole, without, case.suite)
        yield {"rule": name, "suite": case.suite, "model": case.name} | found


def effect(whole: Attempt, without: Attempt, suite: str) -> Run:
    if failed := [a.message for a in (whole, without) if a.raised]:
        raise RuntimeError(f"A rule's switch is out of date, or the solver broke: {failed[0]}")

    def work(attempt: Attempt) -> float:
        if whole.cpu_seconds > TIMED:
            return attempt.cpu_seconds
        return 1.0 + (attempt.subproblems or 0) + (attempt.evaluations or 0)

    quality, other = ((a.solved, bool(a.solved and a.near)) for a in (whole, without))
    if quality != other:
        return {"effect": "wins" if quality > other else "loses", "work": math.nan}
    if not whole.solved:
        return {"effect": "none", "work": math.nan}
    if suite in UNVALUED and abs(change := rise(whole, without)) > BETTER:
        return {"effect": "wins" if change > 0 else "loses", "work": math.nan}
    ratio = work(without) / work(whole)
    word = "saves" if ratio > FACTOR else "costs" if ratio < 1 / FACTOR else "none"
    return {"effect": word, "work": ratio}


def summarise(runs: list[Run]) -> Findings:
    table: list[Run] = []
    for name in RULES:
        own = [run for run in runs if run["rule"] == name]
        effects = [run["effect"] for run in own]
        ratios = [run["work"] for run in own if math.isfinite(run["work"])]
        table.append(
            {"rule": name, "used by": len(own)}
            | {word: effects.count(word) for word in ("wins", "loses", "saves", "costs")}
            | {"work without it": geometric_mean(ratios) if ratios else None}
        )
    idle = sum(row["wins"] + row["saves"] < LEAST_HELPED for row in table)
    name = f"rules that help fewer than {LEAST_HELPED} models, of {len(table)}"
    return Findings([Figure(name, idle, target=0)], table, runs)
