"""Run the chosen experiments and write their report."""

import time
from concurrent.futures import Executor
from pathlib import Path

import cvxpy as cp

import lcpg_model as lm
from lcpg_model.errors import OptionError
from reproductions import example1, figure3, report, stored_report, tables
from reproductions.grid import Results, run_grid
from reproductions.section import Claim
from reproductions.settings import Settings


def reproduce(
    settings: Settings, executor: Executor | None = None, page: Path | None = None
) -> list[Claim]:
    """Cells run one at a time, or on any `concurrent.futures` executor.

    The report goes to `settings.out`, and between the markers of the manual's `page` if given.
    """
    deadline = time.time() + settings.total_seconds
    # Whatever may be refused comes before the first cell.
    if executor is not None and not isinstance(executor, Executor):
        raise OptionError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if page is not None:
        report.split_page(page)
    try:
        settings.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"--out cannot be used as a folder: {error}.") from error
    solver = choose_solver(settings.solver) if "tables" in settings.only else None
    data = figure3.gather(settings) if "figure3" in settings.only else None

    # Further seeds come last, so that a run that is cut short still covers everything once.
    batches = [tables.cells(settings, solver, seed) for seed in settings.seeds] if solver else []
    batches.insert(1, figure3.cells(data, settings) if data else [])
    cells = [cell for batch in batches for cell in batch]
    # A folder for each pair of limits, so that a quick run does not overwrite a long one.
    folder = settings.out / "cells" / f"{settings.time_limit:g}s-{settings.memory_limit:g}GB"
    results = run_grid(cells, folder, deadline, executor, settings.entry_budget)

    return _report(results, settings, solver, data, page, settings.command())


def report_only(settings: Settings, code: str = "", page: Path | None = None) -> list[Claim]:
    """Writes the report from the cells saved in `settings.out`, and measures none."""
    if page is not None:
        report.split_page(page)
    results, settings = stored_report.gather(settings, code)
    solvers = {m.conditions["settings"].get("solver") for m in results.values() if m.conditions}
    solver = " or ".join(sorted(name for name in solvers if name and name != "NATIVE"))
    has_tables = "tables" in settings.only and any(c.experiment in tables.TITLES for c in results)
    data = figure3.Data({}, []) if "figure3" in settings.only else None
    command = f"python -m reproductions --report-only {code}".strip()
    return _report(
        results, settings, (solver or "unknown") if has_tables else None, data, page, command
    )


def _report(
    results: Results,
    settings: Settings,
    solver: str | None,
    data: figure3.Data | None,
    page: Path | None,
    command: str,
) -> list[Claim]:
    sections = [tables.section(results, settings, solver)] if solver else []
    sections += [example1.section()] if "example1" in settings.only else []
    sections += [figure3.section(results, data, settings)] if data else []
    blocks = report.compose(sections, results, command)
    report.write(blocks, sections, results, settings.out)
    if page is not None:
        report.write_page(report.digest(sections, results), page)
    return [claim for section in sections for claim in section.claims]


def choose_solver(name: str | None) -> str:
    """The named solver if it can solve a cone problem here; by default MOSEK, else Clarabel."""
    if name is None and "MOSEK" not in cp.installed_solvers():
        return "CLARABEL"
    x = cp.Variable(2)
    candidate = (name or "MOSEK").upper()
    probe = cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) <= 1])
    row = lm.compare(probe, {candidate: {"solver": candidate}}, kkt=False).rows[0]
    if row.status == cp.OPTIMAL:
        return candidate
    if name is None:
        return "CLARABEL"
    raise OptionError(f"--solver {name} cannot solve a cone problem here. {row.reason}")
