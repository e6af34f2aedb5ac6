"""Public collections. Each point is scored without CVXPY, but for Maros and Meszaros's."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks.data import hock_schittkowski, maros, minlplib, nist, qplib
from benchmarks.data.listed import read_columns
from benchmarks.harness.attempt import FEASIBLE, Task, Verdict, counted, score
from benchmarks.harness.needs import need, need_files
from benchmarks.harness.nlp import Array, Nlp
from benchmarks.suites.valued import Entry

NEAR = 0.01  # of the best known value
LEAST_SIZE = 1e-2  # stands in for the size of a smaller best known value in MINLPLib
MINLPLIB_LIMIT, HS_LIMIT, NIST_LIMIT, LIMIT = 10.0, 10.0, 20.0, 60.0  # seconds
HS_FEASIBLE, HS_ACCURACY = 1e-5, 1e-4
HS_VALUES = Path(__file__).with_name("hs_values.csv")
MAROS_ACCURACY = 1e-5  # relative to the larger of 1 and the optimum

read_minlplib = lru_cache(maxsize=1)(minlplib.read)  # repeats come one after another


def minlplib_cases(data: Path | None) -> Iterator[Entry]:
    folder = need_files(data, "minlplib/instances.csv")[0].parent
    for name, listed in minlplib.listed(folder).items():
        if not listed.integers:
            build = partial(_minlplib, folder, name, listed.best)
            yield name, build, {"time_limit": MINLPLIB_LIMIT}


def _minlplib(folder: Path, name: str, best: float) -> Task:
    instance = read_minlplib(folder, name)
    problem, point = minlplib.build(instance)
    return Task(problem, lambda _: judge_minlplib(instance, best, point()))


def judge_minlplib(instance: minlplib.Instance, best: float, x: Array) -> Verdict:
    """Solved is feasible, whatever the status."""
    objective, violation = instance.score(x)
    excess = (-1 if instance.maximize else 1) * (objective - best) / max(abs(best), LEAST_SIZE)
    feasible = violation <= FEASIBLE
    return Verdict(feasible, objective, violation, excess, near=feasible and excess <= NEAR)


def hs_values() -> dict[str, float]:
    return {name: value for name, (value,) in read_columns(HS_VALUES, "value").items()}


def hs_cases() -> Iterator[Entry]:
    need("optiprofiler")
    for name, value in hs_values().items():
        yield name, partial(_hs, name, value), {"time_limit": HS_LIMIT}


def _hs(name: str, value: float) -> Task:
    nlp, calls = hock_schittkowski.load(name), Counter[str]()
    objective, rows = counted(nlp.objective, calls, "objective"), counted(nlp.rows, calls, "rows")
    problem = hock_schittkowski.build(replace(nlp, objective=objective, rows=rows))
    x = problem.var_dict["x"]
    return Task(problem, lambda _: judge_hs(nlp, value, x.value), calls=calls, deadline=HS_LIMIT)


def judge_hs(nlp: Nlp, value: float, x: Array | None) -> Verdict:
    if x is None:
        return Verdict()
    objective, violation = float(nlp.objective(x)), nlp.violation(x)
    excess = (objective - value) / max(1, abs(value))
    return Verdict(violation < HS_FEASIBLE and excess <= HS_ACCURACY, objective, violation, excess)


def nist_cases(data: Path | None) -> Iterator[Entry]:
    for path in need_files(data, "nist/*.dat"):
        for start in (1, 2):
            yield f"{path.stem}-{start}", partial(_nist, path, start), {"time_limit": NIST_LIMIT}


def _nist(path: Path, start: int) -> Task:
    fit = nist.read(path)
    problem = fit.build(fit.starts[start - 1])
    return Task(problem, lambda _: judge_nist(fit, problem.variables()[0].value))


def judge_nist(fit: nist.Regression, b: Array | None) -> Verdict:
    value = math.nan if b is None else float(np.sum(fit.residuals(b) ** 2))
    return Verdict(fit.is_right(value), value, 0.0, value / fit.certified - 1)


def maros_cases(data: Path | None) -> Iterator[Entry]:
    folder = need_files(data, "maros/optima.csv")[0].parent
    for name, optimum in maros.optima(folder).items():
        yield name, partial(_maros, folder, name, optimum), {"time_limit": LIMIT}


def _maros(folder: Path, name: str, optimum: float) -> Task:
    problem = maros.build(folder, name)

    def judge(status: str) -> Verdict:
        objective, violation = score(problem)
        error = abs(objective - optimum) / max(1, abs(optimum))
        solved = status == cp.OPTIMAL and error <= MAROS_ACCURACY
        return Verdict(solved, objective, violation, error)

    return Task(problem, judge)


def qplib_cases(data: Path | None, starts: int = 1) -> Iterator[Entry]:
    folder = need_files(data, "qplib/best_values.csv")[0].parent
    for name, best in qplib.best_values(folder).items():
        build = partial(_qplib, folder, name, best, starts)
        yield name, build, {"time_limit": LIMIT, "best_of": starts}


def _qplib(folder: Path, name: str, best: float, starts: int) -> Task:
    instance = qplib.read(folder, name)
    problem = qplib.build(instance)
    x = problem.var_dict["x"]
    return Task(problem, lambda _: judge_qplib(instance, best, x.value, starts))


def judge_qplib(instance: qplib.Instance, best: float, x: Array | None, starts: int) -> Verdict:
    """Solved is feasible, and from several starts also near the best known value."""
    if x is None:
        return Verdict(near=False)
    nlp, sign = qplib.oracles(instance, 0), -1 if instance.maximize else 1
    objective, violation = sign * nlp.objective(x), nlp.violation(x)
    excess, feasible = sign * (objective - best) / abs(best), violation <= FEASIBLE
    near = feasible and excess < NEAR
    return Verdict(feasible if starts == 1 else near, objective, violation, excess, near)
