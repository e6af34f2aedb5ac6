"""The sections, by the names that `--only` takes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.figures import Findings
from benchmarks.sections import (
    endings_runs,
    engineering_runs,
    equalities_runs,
    geometry,
    growth,
    hock_schittkowski_runs,
    learning_runs,
    loop_runs,
    maros_runs,
    matrix_runs,
    nist_runs,
    planted_runs,
    qcqp_agreement,
    qcqp_speed,
    qplib_runs,
    release,
    route,
    scale,
    sparse_logistic,
    subproblems,
)
from benchmarks.sections.subproblem_figures import summarise


class Section(NamedTuple):
    title: str
    run: Callable[[Path | None], Findings]  # is given the data folder


SECTIONS = {
    "small": Section("Small models", lambda _: scale.small_model()),
    "qcqp": Section("The paper's QCQP", lambda _: qcqp_speed.run()),
    "route": Section("The route through CVXPY", lambda _: route.run()),
    "agreement": Section("Agreement on the QCQP", lambda _: qcqp_agreement.run()),
    "hs": Section("Hock-Schittkowski", lambda _: hock_schittkowski_runs.run()),
    "engineering": Section("Control, design and power flow", lambda _: engineering_runs.run()),
    "equalities": Section("Nonlinear equalities", lambda _: equalities_runs.run()),
    "fresh": Section("Ten held-out models", lambda _: engineering_runs.held_out()),
    "matrices": Section("Matrix models", lambda _: matrix_runs.run()),
    "loops": Section("Re-solves and derivatives", lambda _: loop_runs.run()),
    "endings": Section("Models that invite a wrong status", lambda _: endings_runs.run()),
    "planted": Section("Planted saddles, kinks and poles", lambda _: planted_runs.run()),
    "maros": Section("Maros-Meszaros QPs", maros_runs.run),
    "nist": Section("NIST nonlinear regression", nist_runs.run),
    "qplib": Section("QPLIB", qplib_runs.run),
    "dccp": Section("The gallery against DCCP", lambda _: geometry.run()),
    "learning": Section("Against specialised tools", lambda _: learning_runs.run()),
    "scad": Section("SCAD on breast cancer data", lambda _: sparse_logistic.small()),
    "covtype": Section("SCAD on covtype", sparse_logistic.covtype),
    "news20": Section("SCAD on news20", sparse_logistic.news20),
    "subproblems": Section("Subproblem solvers", lambda _: summarise(subproblems.run())),
    "size": Section("Loop-built models and matrix variables", lambda _: scale.large_models()),
    "scale": Section("Sparse QCQPs up to a million variables", lambda _: scale.sparse_qcqp()),
    "growth": Section("Control and power flow at larger sizes", lambda _: growth.run()),
    "release": Section(f"Against release {release.COMMIT}", release.run),
}
