"""The whole harness on a tiny grid, with the real DCCP and Clarabel."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, make_classification

from reproductions import example1, figure3, qcqp, report, step_counts
from reproductions.__main__ import main
from reproductions.claims import DEFAULTS, NATIVE, PAPER
from reproductions.grid import run_grid
from reproductions.settings import Settings
from tests.compare.workers import in_process

# As abrupt as a kill, and always in the third cell.
KILLED_RUN = """
import os, runpy
from reproductions import grid
from tests.compare.workers import in_process
turns = iter([grid.measure, grid.measure, lambda *_: os._exit(9)])
grid.measure = lambda *cell: next(turns)(*cell)
with in_process():
    runpy.run_module("reproductions", run_name="__main__")
"""


def read(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@in_process()
def test_a_killed_run_resumes_and_reports(tmp_path, capsys):
    out, page = tmp_path / "report", tmp_path / "page.md"
    page.write_text(f"Before.\n{report.BEGIN}\nstale\n{report.END}\nAfter.\n")
    arguments = ["--sizes", "40", "--iterations", "40", "--solver", "clarabel", "--offline"]
    arguments += ["--seeds", "0"]
    arguments += ["--only", "tables", "figure3", "--out", str(out), "--docs", str(page)]
    command = [sys.executable, "-c", KILLED_RUN, *arguments]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 9
    assert not (out / "index.html").exists()
    damaged, *kept = sorted(out.glob("cells/*/*.json"))
    damaged.write_text(damaged.read_text()[:50])
    assert len(kept) == 1
    before = [path.read_bytes() for path in kept]

    assert main(arguments) == 0
    messages = capsys.readouterr().err
    assert f"{damaged} is damaged" in messages and f"Reused {len(kept)} of 8" in messages
    assert [path.read_bytes() for path in kept] == before
    for table, baseline in (("table3", "CVXPY"), ("table4", "DCCP")):
        rows = {row["method"]: row for row in read(out / f"{table}.csv")}
        assert list(rows) == [baseline, PAPER, DEFAULTS, NATIVE]
        best = float(rows[baseline]["objective"])
        for method, tolerance in ((PAPER, 5e-2), (DEFAULTS, 1e-4), (NATIVE, 1e-4)):
            assert float(rows[method]["objective"]) == pytest.approx(best, rel=tolerance)
            assert float(rows[method]["violation"]) < 1e-6
        assert baseline in (out / f"{table}.tex").read_text()
    verdicts = [row["verdict"] for row in read(out / "claims.csv")]
    assert verdicts[0] == "not tested" and verdicts[2] == "borne out"
    for text in ((out / "index.html").read_text(), (out / "report.md").read_text()):
        assert "not available" in text and "covtype was skipped" in text and "CLARABEL" in text
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Before.") and text.endswith("After.\n") and "stale" not in text
    assert "--sizes 40" in (out / "report.md").read_text() and str(tmp_path) not in text
    assert "(img/time.png)" in text and (tmp_path / "img" / "time.png").exists()


def test_example_1_has_the_papers_limits_and_multipliers():
    section = example1.section()
    degenerate, regular = section.exports["example1"].rows
    assert regular[2:5] == pytest.approx([3, 0, 2], abs=0.02)
    assert degenerate[2] == pytest.approx(5, abs=0.25) and degenerate[4] > 10
    assert [claim.holds for claim in section.claims] == [True, True]


@in_process()
def test_figure_3_runs_each_method_for_the_passes_given(tmp_path):
    A, y = make_classification(300, 8, random_state=0)
    dump_svmlight_file(A, 2 * y - 1, str(tmp_path / "real-sim"), zero_based=False)
    settings = Settings(data=tmp_path, passes=20)
    data = figure3.gather(settings)
    cells = figure3.cells(data, settings)
    results = run_grid(cells[:4], tmp_path / "cells", deadline=np.inf)
    for measurement in results.values():
        row = measurement.row
        assert (row.outcome, row.violation) == ("finished", 0), row.reason
        assert row.objective < np.log(2) and 19 <= row.trace[-1].passes < 40
    section = figure3.section(results, data, settings)
    assert all("of 1 cases" in claim.evidence for claim in section.claims)
    steps = {line[1]: line[2:] for line in section.exports["figure3-steps"].rows}
    assert [batch for batch, *_ in steps.values()] == [300, 79, 8 * 18, 2 * 18]
    for _, by_formula, measured, *_ in steps.values():
        assert measured == pytest.approx(by_formula, rel=0.1)


@in_process()
def test_lcsvrg_spends_its_passes_even_in_more_steps_than_lcspg(tmp_path):
    A, y = make_classification(100, 8, flip_y=0, class_sep=3, random_state=0)
    data = figure3.Data({"real-sim": (sp.csr_array(A * np.logspace(0, 3, 8)), 2.0 * y - 1)}, [])
    cells = figure3.cells(data, Settings(passes=400))[1:3]
    lcspg, lcsvrg = (m.row for m in run_grid(cells, tmp_path, deadline=np.inf).values())
    assert step_counts.break_even(cells[1]) == pytest.approx(17**2)
    assert lcspg.iterations == 200 and lcsvrg.iterations > 220
    assert lcsvrg.trace[-1].passes == pytest.approx(400, abs=4)


@pytest.mark.parametrize("convex", [True, False])
def test_the_forms_of_the_qcqp_are_the_papers_problem(convex):
    data = qcqp.generate(200, convex, seed=1)
    assert [factor.nnz for factor in data.factors] == [400] * 11
    point = np.random.default_rng(0).normal(size=200)
    matrices = [(F.T @ F).toarray() - (0 if convex else 10) * np.eye(200) for F in data.factors]
    rows = np.array([point @ Q @ point / 2 + b @ point for Q, b in zip(matrices, data.b)])
    for form in qcqp.FORMS:
        problem, x = qcqp.build(data, form)
        assert not x.value.any()
        x.value = point
        assert problem.objective.value == pytest.approx(rows[0] + np.abs(point).sum())
        assert [c.expr.value for c in problem.constraints[:10]] == pytest.approx(rows[1:] - 10)


def test_a_fixed_count_of_nonzeros_keeps_large_factors_sparse():
    factor = qcqp.generate(5000, True, seed=0, nonzeros_per_row=10).factors[0]
    assert 49_000 < factor.nnz <= 50_000 and factor.indices.dtype == np.int32


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--sizes", "0"], "--sizes"),
        (["--seeds", "-1"], "--seeds"),
        (["--time-limit", "0"], "--time-limit must be positive"),
        (["--entry-budget", "0"], "--entry-budget must be positive"),
        (["--full", "--total-limit", "5"], "less than --total-limit"),
        (["--data", "no-such-folder"], "no-such-folder"),
        (["--solver", "clarable"], "CLARABEL"),
        (["--solver", "osqp"], "cannot solve a cone problem"),
        (["--docs", "no-such-page.md"], "results: begin"),
    ],
)
@in_process()
def test_bad_arguments_stop_the_run_before_any_cell(tmp_path, capsys, arguments, words):
    assert main([*arguments, "--offline", "--out", str(tmp_path)]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "cells").exists()


@pytest.mark.parametrize(
    ("arguments", "instances", "budget"),
    [
        ([], 5, 50),
        (["--full"], 5, np.inf),
        (["--seeds", "0", "1", "2", "3", "4"], 5, np.inf),
        (["--seeds", "3", "4", "--entry-budget", "50"], 2, 50),
    ],
)
def test_seeds_that_are_named_have_no_budget_unless_given(
    monkeypatch, arguments, instances, budget
):
    runs = []
    monkeypatch.setattr(
        "reproductions.__main__.reproduce", lambda settings, page: runs.append(settings) or []
    )
    main(arguments)
    assert (len(runs[0].seeds), runs[0].entry_budget) == (instances, budget)
    main(runs[0].command().split()[3:])
    assert runs[1] == runs[0]


def test_only_the_default_grid_has_a_total_limit():
    assert Settings().total_seconds < 20 * 60
    assert Settings(time_limit=3600).total_seconds == np.inf
