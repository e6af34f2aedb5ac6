"""NIST's regressions from both starts, against the certified values and SciPy's least_squares."""

import math
import time
import warnings
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares

import lcpg_model as lm
from benchmarks.data import nist
from benchmarks.harness.figures import Figure, Findings
from benchmarks.harness.needs import Skipped

SHARE = 53 / 54  # of the runs, that must reach the certified value
LIMIT = 20.0  # seconds
PEER = "least_squares"


def run(data: Path | None) -> Findings:
    paths = [] if data is None else sorted((data / "nist").glob("*.dat"))
    if not paths:
        raise Skipped("it needs --data DIR, with NIST's StRD nonlinear .dat files in DIR/nist")
    return summarise([_row(fit, start) for fit in map(nist.read, paths) for start in (1, 2)])


def summarise(rows: list[dict[str, Any]]) -> Findings:
    """The table holds the runs that either method misses, or that we do not call optimal."""
    ours, theirs = (sum(row[method] == "certified" for row in rows) for method in ("LCPG", PEER))
    false = sum(row["status"] == cp.OPTIMAL and row["LCPG"] == "elsewhere" for row in rows)
    target = round(SHARE * len(rows))
    figures = [
        Figure(f"at the certified value, of {len(rows)}", ours, "", ">=", target, {PEER: theirs}),
        Figure("optimal elsewhere, with no plateau named", false, target=0),
        Figure("total time", sum(row["LCPG s"] for row in rows), "s"),
    ]
    plain = (cp.OPTIMAL, "certified", "certified")
    return Findings(figures, [r for r in rows if (r["status"], r["LCPG"], r[PEER]) != plain], rows)


@np.errstate(all="ignore")
def _peer(fit: nist.Regression, start: np.ndarray) -> float:
    """Derivatives by relative complex steps. Its default tolerances stop short of six digits."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}
    return 2 * least_squares(fit.residuals, start, jac="cs", diff_step=1e-10, **tight).cost


def _row(fit: nist.Regression, start: int) -> dict[str, Any]:
    problem = fit.build(fit.starts[start - 1])
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):  # the status says the same
            result = lm.solve(problem, time_limit=LIMIT)
        status, message = result.status, result.message
    except Exception as error:  # one failure is a result, and must not cost the other runs
        status, message = f"raised {type(error).__name__}", ""
    seconds = time.perf_counter() - began
    b = problem.variables()[0].value
    with np.errstate(all="ignore"):
        value = math.nan if b is None else float(np.sum(fit.residuals(b) ** 2))
    miss = "plateau" if "plateau" in message else "elsewhere"
    return {
        "data": fit.name,
        "start": start,
        "status": status,
        "LCPG": "certified" if fit.is_right(value) else miss,
        "relative excess": value / fit.certified - 1,
        "LCPG s": seconds,
        PEER: "certified" if fit.is_right(_peer(fit, fit.starts[start - 1])) else "elsewhere",
    }
