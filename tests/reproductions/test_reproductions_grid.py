"""Saving, skipping, executors, and the verdicts on the paper's claims."""

import dataclasses
import functools
import json
import math
from collections import Counter

import pytest

from lcpg_model.report.row import Point, Row
from reproductions import claims, figure3, grid, provenance, step_counts, store, tables
from reproductions.cells import Measurement
from reproductions.claims import NATIVE, PAPER
from reproductions.document import markdown
from reproductions.settings import Settings


def cells(method, sizes=(40,), seeds=(0,)):
    everything = [c for s in seeds for c in tables.cells(Settings(sizes=sizes), "CLARABEL", s)]
    return [cell for cell in everything if (cell.experiment, cell.method) == ("table3", method)]


@pytest.fixture
def saved(tmp_path):
    (cell,) = cells(NATIVE)
    row = Row(NATIVE, "finished", objective=1.5, trace=[Point(0.1, 2.0, 1.0, math.inf)])
    measurement = Measurement(row, cell.conditions(), provenance.hardware())
    store.save(tmp_path, cell, measurement)
    return cell, measurement, tmp_path / f"{cell.name}.json"


def test_a_saved_cell_comes_back_whole(saved, tmp_path):
    cell, measurement, path = saved
    assert store.load(tmp_path, cell) == measurement
    assert list(tmp_path.iterdir()) == [path]
    assert "cvxpy" in json.loads(path.read_text())["conditions"]["package versions"]


def test_other_settings_code_or_versions_are_not_reused(saved, tmp_path, monkeypatch):
    cell = saved[0]
    for change in ({"time_limit": 5.0}, {"inputs": {"solver": "SCS"}}):
        with pytest.raises(store.Unusable, match="other settings"):
            store.load(tmp_path, dataclasses.replace(cell, **change))
    monkeypatch.setattr(provenance, "fingerprint", lambda: "edited")
    monkeypatch.setattr(provenance, "versions", dict)
    with pytest.raises(store.Unusable, match="other code and package versions"):
        store.load(tmp_path, cell)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"objective": 1.5', '"objective": 1.6', "checksum"),
        ('"format": 1', '"format": 0', "format 0"),
        ('"format"', '"other"', "damaged"),
        ("{", "\0", "damaged"),
    ],
)
def test_an_altered_file_is_named(saved, tmp_path, old, new, words):
    cell, _, path = saved
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(store.Unusable, match=f"{path.name}.*{words}"):
        store.load(tmp_path, cell)


def test_the_fingerprint_covers_solving_but_not_rendering(tmp_path):
    (tmp_path / "report").mkdir()
    empty = provenance.fingerprint(tmp_path)
    (tmp_path / "report" / "plots.py").write_text("changed")
    assert provenance.fingerprint(tmp_path) == empty
    (tmp_path / "report" / "check.py").write_text("changed")
    assert provenance.fingerprint(tmp_path) != empty


def test_a_time_out_rules_out_its_size_and_larger_ones(tmp_path, monkeypatch):
    def measure(cell, deadline):
        late = cell.size == 20
        return Measurement(Row(cell.method, "timeout" if late else "finished", reason="too slow"))

    monkeypatch.setattr(grid, "measure", measure)
    results = grid.run_grid(cells(NATIVE, (10, 20, 30), (0, 1)), tmp_path, math.inf)
    rows = [measurement.row for measurement in results.values()]
    outcomes = ["finished", "timeout", "skipped", "finished", "skipped", "skipped"]
    assert [row.outcome for row in rows] == outcomes
    assert rows[-1].reason == "too slow at n = 20"
    assert len(list(tmp_path.iterdir())) == 3


def test_a_slow_method_runs_the_instances_that_fit_its_budget(tmp_path, monkeypatch):
    def measure(cell, deadline):
        row = Row(cell.method, "finished", time=float(cell.size))
        return Measurement(row, cell.conditions())

    def finished_sizes(budget):
        results = grid.run_grid(wanted, tmp_path, math.inf, entry_budget=budget)
        return Counter(cell.size for cell, m in results.items() if m.row.outcome == "finished")

    monkeypatch.setattr(grid, "measure", measure)
    wanted = cells(NATIVE, sizes=(9, 20, 55), seeds=range(5))
    assert finished_sizes(50) == {9: 5, 20: 2, 55: 1}
    assert finished_sizes(50) == {9: 5, 20: 2, 55: 1}  # saved cells count against the budget
    assert finished_sizes(120) == {9: 5, 20: 5, 55: 2}


def test_no_cell_starts_that_might_pass_the_total_limit(tmp_path):
    (measurement,) = grid.run_grid(cells(NATIVE), tmp_path, deadline=0.0).values()
    assert measurement.row.outcome == "skipped" and "total limit" in measurement.row.reason
    assert not list(tmp_path.iterdir())


finished = functools.partial(Row, "", "finished", objective=-100.0, dual_norm=2.0)


def verdicts(times=(2.0, 3.0), last=None, **changes):
    ours = [finished(**{"time": t, "max_dual_norm": 2.0} | changes) for t in times]
    runs = {
        PAPER: {500: [ours[0]], 1000: [ours[1]]},
        "CVXPY": {500: [finished(time=1.0)], 1000: [last or finished(time=9.0)]},
    }
    return [claim.holds for claim in claims.table3(runs)]


def test_each_verdict_on_table_3_follows_the_data():
    assert verdicts() == [True] * 5
    assert verdicts(times=(0.5, 3.0)) == [False, True, True, True, True]
    assert verdicts(times=(2.0, 30.0)) == [True, False, True, True, True]
    assert verdicts(objective=-90.0) == [True, False, True, True, True]
    assert verdicts(dual_norm=3.0, max_dual_norm=3.0) == [True, True, False, True, True]
    assert verdicts(max_dual_norm=2.5) == [True, True, True, False, True]
    assert verdicts(max_dual_norm=50.0)[4] is False
    assert verdicts(last=Row("", "timeout"))[1] is True
    assert verdicts(last=Row("", "failed"))[1] is None
    assert verdicts(dual_norm=None)[2:] == [None] * 3


def test_figure_3_is_judged_at_equal_passes():
    def run(rate, passes):
        return finished(trace=[Point(0.0, 1 - rate * p, p) for p in passes])

    rows = {"LCPG": run(0.01, range(13)), "LCSPG": run(0.05, range(0, 13, 2))}
    assert figure3.at_equal_passes(rows | {"LCSVRG": run(0.04, [0, 18])}) == (None, {})
    passes, objectives = figure3.at_equal_passes(rows | {"LCSVRG": run(0.04, [0, 9, 18])})
    assert passes == 9
    assert objectives == pytest.approx({"LCPG": 0.91, "LCSPG": 0.55, "LCSVRG": 0.64})
    assert [claim.holds for claim in figure3.judge({"data": objectives})] == [True, False]
    assert [claim.holds for claim in figure3.judge({"data": {}})] == [None, None]


def test_the_small_batch_is_reported_but_decides_no_verdict():
    objectives = {"LCPG": 0.9, "LCSPG": 0.5, "LCSVRG": 0.6, step_counts.SMALL_BATCH: 0.4}
    claim = figure3.judge({"data": objectives})[1]
    assert claim.holds is False and "it is best in 1 of 1" in claim.evidence


def test_lcspg_is_read_at_a_number_of_steps_only_between_its_records():
    trace = [Point(0.0, objective, passes) for passes, objective in enumerate((9.0, 4.0, 2.0))]
    lcspg = finished(iterations=20, trace=trace)
    found = [step_counts.objective_after(lcspg, steps) for steps in (5, 15, 25)]
    assert found == [None, pytest.approx(3.0), None]


def test_objectives_are_compared_only_on_the_instances_that_both_methods_ran():
    settings = Settings(sizes=(40,), seeds=(0, 1, 2))
    ours = [finished(time=1.0, objective=objective) for objective in (-99.0, -194.0, -900.0)]
    theirs = [finished(time=4.0, objective=objective) for objective in (-100.0, -200.0)]
    theirs.append(Row("", "skipped"))
    results = {
        cell: Measurement((theirs if cell.method in ("CVXPY", "DCCP") else ours)[seed])
        for seed in settings.seeds
        for cell in tables.cells(settings, "CLARABEL", seed)
    }
    section = tables.section(results, settings, "CLARABEL")
    page = markdown(section.digest)
    assert "| 40 | 4 ± 0 (2) | 1 ± 0 (3) |" in page and "| 40 | +2.0e-02 (2) |" in page
    assert section.exports["table3"].rows[1][-3:-1] == [2, pytest.approx(0.02)]


def test_tables_give_means_and_spread_over_the_finished_instances():
    settings = Settings(sizes=(40,), seeds=(0, 1, 2))
    rows = [finished(time=1.0), finished(time=3.0), Row("", "timeout", reason="too slow")]
    results = {
        cell: Measurement(rows[seed])
        for seed in settings.seeds
        for cell in tables.cells(settings, "CLARABEL", seed)
    }
    table = tables.section(results, settings, "CLARABEL").exports["table3"]
    assert "| 2 of 3 | -100.0000 ± 0 | 2 ± 1.4 |" in table.to_markdown()
    assert '"2 of 3",-100.0,2.0,' in table.to_csv() and "too slow" in table.to_csv()
