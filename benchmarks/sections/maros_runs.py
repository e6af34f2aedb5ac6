"""The Maros-Meszaros QPs, against their listed optima and Clarabel's time."""

import gc
import math
import time
import warnings
from pathlib import Path
from typing import Any

import cvxpy as cp

from benchmarks.data import maros
from benchmarks.harness.figures import Figure, Findings, trial
from benchmarks.harness.needs import Skipped

ACCURACY = 1e-5  # relative to the larger of 1 and the optimum
SLOWDOWN = 5.0
METHODS: dict[str, dict[str, Any]] = {
    "LCPG": {"method": "lcpg", "time_limit": 60.0},
    "Clarabel": {"solver": cp.CLARABEL},
}


def run(data: Path | None) -> Findings:
    if data is None or not (data / "maros" / "optima.csv").exists():
        raise Skipped("it needs --data DIR, with the .mat files and optima.csv in DIR/maros")
    folder = data / "maros"
    if not (optima := maros.optima(folder)):
        raise Skipped(f"{folder} holds none of the problems that optima.csv lists")
    _row(folder, *next(iter(optima.items())))  # a warm-up
    table = [_row(folder, name, optimum) for name, optimum in optima.items()]
    runs = [
        trial(
            row["problem"],
            m,
            row[f"{m} s"],
            row[f"{m} status"] == cp.OPTIMAL and row[f"{m} error"] <= ACCURACY,
        )
        for row in table
        for m in METHODS
    ]
    solved = {m: sum(run["solved"] for run in runs if run["method"] == m) for m in METHODS}
    ours, theirs = (sum(row[f"{method} s"] for row in table) for method in METHODS)
    name, peers = f"optimal within 1e-5, of {len(table)}", {"Clarabel": solved["Clarabel"]}
    figures = [
        Figure(name, solved["LCPG"], "", ">=", len(table), dict(peers)),
        Figure("total time", ours, "s", peers={"Clarabel": theirs}),
        Figure("total time over Clarabel's", ours / theirs, "x", target=SLOWDOWN),
    ]
    return Findings(figures, table, runs)


def _row(folder: Path, name: str, optimum: float) -> dict[str, Any]:
    """Each method is given a new problem, so both times include compilation."""
    row: dict[str, Any] = {"problem": name}
    for method, options in METHODS.items():
        problem = maros.build(folder, name)
        gc.collect()
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):  # the status says the same
                value, status = float(problem.solve(**options)), problem.status
        except Exception as error:  # one failure is a result, and must not cost the others
            value, status = math.nan, f"raised {type(error).__name__}"
        seconds = time.perf_counter() - began
        row[f"{method} status"] = status
        row[f"{method} error"] = abs(value - optimum) / max(1, abs(optimum))
        row[f"{method} s"] = seconds
    return row
