"""Our statuses on the planted models, as the independent checker judges them."""

import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import lcpg_model as lm
from benchmarks.harness.figures import Figure, Findings
from benchmarks.models import local_check, planted

SEEDS = range(2000)
SHARE = 98.0  # per cent of the models, that must end optimal
LIMIT = 10.0  # seconds


def run(seeds: Iterable[int] = SEEDS) -> Findings:
    return summarise([judge(seed) for seed in seeds])


def judge(seed: int) -> dict[str, Any]:
    model = planted.generate(seed)
    try:
        with warnings.catch_warnings(action="ignore"):  # the status says the same
            status = lm.solve(model.problem, time_limit=LIMIT).status
    except Exception as error:  # one failure is a result, and must not cost the other models
        status = f"raised {type(error).__name__}"
    verdict = local_check.verdict(model, status)
    is_false = verdict == "false optimal"
    reason = local_check.flaw(model.canonical, model.point()) if is_false else status
    return {"seed": seed, "verdict": verdict, "reason": reason, "model": model.description}


def summarise(rows: list[dict[str, Any]]) -> Findings:
    counts = Counter(row["verdict"] for row in rows)
    figures = [
        Figure(f"{verdict}, of {len(rows):,}", counts[verdict], target=0)
        for verdict in ("false optimal", "false infeasible", "false unbounded")
    ]
    figures.append(Figure("rightly optimal", 100 * counts["right"] / len(rows), "%", ">=", SHARE))
    return Findings(figures, [row for row in rows if row["verdict"] != "right"])
