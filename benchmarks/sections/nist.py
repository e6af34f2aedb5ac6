"""NIST's regressions from both starts, against the certified values and SciPy's least_squares."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import cvxpy as cp
from scipy.optimize import least_squares

from benchmarks import suites
from benchmarks.data import nist
from benchmarks.harness.attempt import Attempt, peer_attempt
from benchmarks.harness.figures import Detail, Findings
from benchmarks.harness.results import Results
from benchmarks.suites.collections import judge_nist

SHARE = 53 / 54  # of the runs, that must reach the certified value
PEER = "least_squares"


def run(data: Path | None) -> Findings:
    results = Results()
    for case in suites.cases("nist", data):
        assert data
        name, _, start = case.name.rpartition("-")
        fit = nist.read(data / "nist" / f"{name}.dat")
        results[case.name] = {"LCPG": case.solve(), PEER: _peer(fit, int(start))}
    return summarise(results)


def summarise(results: Results) -> Findings:
    """The table holds the runs that either method misses, or that we do not call optimal."""
    ours = {name: row["LCPG"] for name, row in results.items()}
    false = sum(
        a.status == cp.OPTIMAL and not a.solved and "plateau" not in a.message
        for a in ours.values()
    )
    figures = [
        results.count("at the certified value", target=round(SHARE * len(ours))),
        Detail("optimal elsewhere, with no plateau named", false, target=0),
        replace(results.total_time(), peers={}, on_page=False),
    ]
    odd = results.where(
        lambda row: row["LCPG"].status != cp.OPTIMAL or not all(a.solved for a in row.values())
    )
    return Findings(figures, odd.table(), [{"model": n} | asdict(a) for n, a in ours.items()])


def _peer(fit: nist.Regression, start: int) -> Attempt:
    """Derivatives by relative complex steps. Its default tolerances stop short of six digits."""
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000, "diff_step": 1e-10}
    return peer_attempt(
        lambda: least_squares(fit.residuals, fit.starts[start - 1], jac="cs", **tight).x,
        partial(judge_nist, fit),
    )
