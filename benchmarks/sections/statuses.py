"""Whether our statuses are true: on models that invite a wrong one, and on the planted models."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import lcpg_model as lm
from benchmarks import suites
from benchmarks.harness.attempt import attempt, in_turns
from benchmarks.harness.figures import Figure, Findings
from benchmarks.models import local_check, planted
from benchmarks.suites.statuses import LIMIT, planted_task

ALLOWANCE = 1.0  # seconds for a model that invites a wrong status
SHARE = 98.0  # per cent of the planted models, that must end optimal


def endings() -> Findings:
    suites.warm_up()
    runs = {case.name: in_turns([case.solve])[0] for case in suites.cases("endings")}
    figures = [
        Figure(f"right, of {len(runs)}", sum(a.solved for a in runs.values()), "", ">=", len(runs)),
        Figure("longest time", max(a.seconds for a in runs.values()), "s", target=ALLOWANCE),
    ]
    table = [
        {"model": name, "status": a.status, "right": a.solved, "note": a.note, "s": a.seconds}
        for name, a in runs.items()
    ]
    return Findings(figures, table)


def planted_models(seeds: Iterable[int] = range(2000)) -> Findings:
    return summarise([judge(seed) for seed in seeds])


def judge(seed: int) -> dict[str, Any]:
    model = planted.generate(seed)
    ours = attempt(planted_task(model), partial(lm.solve, time_limit=LIMIT), collect=False)
    verdict = "right" if ours.solved else ours.note or "not optimal"
    is_false = verdict == "false optimal"
    reason = local_check.flaw(model.canonical, model.point()) if is_false else ours.status
    return {"seed": seed, "verdict": verdict, "reason": reason, "model": model.description}


def summarise(rows: list[dict[str, Any]]) -> Findings:
    counts = Counter(row["verdict"] for row in rows)
    figures = [
        Figure(f"{verdict}, of {len(rows):,}", counts[verdict], target=0)
        for verdict in ("false optimal", "false infeasible", "false unbounded")
    ]
    figures.append(Figure("rightly optimal", 100 * counts["right"] / len(rows), "%", ">=", SHARE))
    return Findings(figures, [row for row in rows if row["verdict"] != "right"])
