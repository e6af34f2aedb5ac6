"""Tables 3 and 4: their cells, and how they are shown."""

import functools
import statistics
from dataclasses import replace
from typing import Any

from lcpg_model.report.plots import MARKERS, panels, png
from lcpg_model.report.row import Row
from lcpg_model.report.table import Column, Table
from reproductions import claims
from reproductions.cells import Cell
from reproductions.claims import BASELINES, DEFAULTS, NATIVE, PAPER, Runs
from reproductions.document import Block, Heading, Image
from reproductions.grid import Results
from reproductions.problems import DCCP_START, pose_qcqp
from reproductions.section import Section
from reproductions.settings import Settings

TITLES = {"table3": "Table 3: convex QCQP", "table4": "Table 4: nonconvex QCQP"}

_FIGURES = {
    "objective": Column("objective", ".4f"),
    "time": Column("time (s)", ".3g"),
    "dual_norm": Column("DNorm", ".4g"),
    "max_dual_norm": Column("Max DNorm", ".4g"),
    "violation": Column("violation", ".1e"),
    "iterations": Column("iterations", ".0f"),
    "memory": Column("memory (GB)", ".2f"),
}
_HEADLINE = [Column("method"), Column("baseline"), Column("n", "d")]
_HEADLINE += [Column("speed-up", ".3g"), Column("excess", "+.0e")]
_EXCESS = Column("excess", "+.1e")
_WITH_SPREAD = ("objective", "time")
_WORST = ("violation", "memory")


class _Mean(float):
    """Shown with its spread, yet a plain number in CSV."""

    spread = ""

    def __format__(self, spec: str) -> str:
        return super().__format__(spec) + self.spread


def methods(table: str, solver: str, iterations: int) -> dict[str, dict[str, Any]]:
    # With its Parameters compiled by DPP, DCCP needs twenty times the memory, and is slower.
    dccp = {} if table == "table3" else {"method": "dccp", "tau_ini": 10, "ignore_dpp": True}
    paper = {"step": "fixed", "levels": "harmonic", "max_iter": iterations}
    return {
        BASELINES[table]: dccp | {"solver": solver},
        PAPER: {"method": "lcpg", "solver": solver} | paper,
        DEFAULTS: {"method": "lcpg", "solver": solver},
        NATIVE: {"method": "lcpg", "solver": "NATIVE"},
    }


def cells(settings: Settings, solver: str, seed: int) -> list[Cell]:
    return [
        Cell(
            table,
            name,
            n,
            seed,
            functools.partial(pose_qcqp, n, table == "table3", seed, options),
            options,
            settings.time_limit,
            settings.memory_limit,
        )
        for n in settings.sizes
        for table in TITLES
        for name, options in methods(table, solver, settings.iterations).items()
    ]


def section(results: Results, settings: Settings, solver: str) -> Section:
    runs: dict[str, Runs] = {table: {} for table in TITLES}
    for cell, measurement in sorted(results.items(), key=lambda item: (item[0].seed, item[0].size)):
        if cell.experiment in runs:
            by_size = runs[cell.experiment].setdefault(cell.method, {})
            by_size.setdefault(cell.size, []).append(measurement.row)
    blocks: list[Block] = [
        Heading("QCQP: time against n"),
        "The speed-up is the baseline's time over LCPG's, at the largest n that both finished. The "
        "excess is the most by which LCPG's objective is above the baseline's, relatively.",
        Table(_HEADLINE, [line for t in TITLES for line in claims.headline(runs[t], t)]),
        Image("time.png", "Time against n for each method", png(_plot(runs, settings.time_limit))),
        "Figures are means over the instances that finished, ± one standard deviation; violation "
        "and memory are the worst. Two methods' mean objectives may be over different instances, "
        "so compare them by the excess, which in Tables 3 and 4 is the mean over the shared "
        "instances: those that the baseline finished too. "
        "Time includes compilation and excludes process start-up. Memory "
        "is the peak of the whole process. DNorm is the norm of the final multipliers, and Max "
        "DNorm the largest along the path. A hollow marker is a run that reached the time limit.",
    ]
    exports, digest = {}, list[Block]()
    for table, title in TITLES.items():
        baseline = BASELINES[table]
        exports[table] = _details(runs[table], baseline)
        summary: list[Block] = [
            Heading(title),
            "Mean seconds ± one standard deviation (and the number of instances):",
            _times(runs[table], settings),
            f"Mean relative excess of the objective over {baseline}'s, on the instances that both "
            "methods finished (and their number):",
            _objectives(runs[table], baseline, settings),
        ]
        blocks += [*summary, exports[table]]
        digest += summary
    used = ((c.method, m.row.settings) for c, m in results.items() if c.experiment in TITLES)
    described = [list(pair) for pair in dict.fromkeys(used) if pair[1]]
    blocks += [
        Heading("QCQP: methods"),
        Table([Column("method"), Column("arguments of Problem.solve")], described),
        f"The solver behind CVXPY is {solver}; the paper used MOSEK. Every method starts at 0 "
        "and gets each quadratic as a sum of squares of its sparse factor, not as the denser "
        "product. DCCP also needs the concave terms on the right-hand sides, the "
        f"objective's behind a bounded variable, a start of {DCCP_START:g} instead, and a "
        "raised first penalty. "
        "It returns no multipliers for nonconvex constraints, so it has no DNorm. The "
        "paper gives no stopping rule, and the time of its settings is proportional to max_iter.",
    ]
    return Section(
        blocks, claims.table3(runs["table3"]) + claims.table4(runs["table4"]), exports, digest
    )


def _summary(rows: list[Row], name: str) -> Any:
    values = [getattr(row, name) for row in rows if row.outcome == "finished"]
    if not values or None in values:
        return None
    if name in _WORST:
        return max(values)
    mean = _Mean(statistics.fmean(values))
    if name in _WITH_SPREAD and len(values) > 1:
        mean.spread = f" ± {statistics.stdev(values):.2g}"
    return mean


def _note(rows: list[Row]) -> str:
    notes = []
    for row in rows:
        if row.outcome != "finished":
            notes.append(f"skipped: {row.reason}" if row.outcome == "skipped" else row.reason)
        elif row.status != "optimal":
            notes.append(row.status)
    distinct = list(dict.fromkeys(notes))
    # A skip that only repeats this size's own time-out adds nothing.
    return "; ".join(n for n in distinct if not any(f"skipped: {o} at" in n for o in distinct))


def _details(runs: Runs, baseline: str) -> Table:
    columns = [Column("n", "d"), Column("method"), Column("runs", ""), *_FIGURES.values()]
    columns += [Column("shared", "d"), _EXCESS, Column("note")]
    excesses = _excesses(runs, baseline)
    lines = []
    for n in next(iter(runs.values())):
        for method, by_size in runs.items():
            rows = by_size[n]
            count = f"{sum(row.outcome == 'finished' for row in rows)} of {len(rows)}"
            figures = [_summary(rows, name) for name in _FIGURES]
            shared = excesses.get(method, {}).get(n)
            comparison = [len(shared), statistics.fmean(shared)] if shared else [None, None]
            lines.append([n, method, count, *figures, *comparison, _note(rows)])
    return Table(columns, lines)


def _excesses(runs: Runs, baseline: str) -> dict[str, dict[int, list[float]]]:
    """Return the excesses over the baseline's objective, by method and then by size."""
    ours = [method for method in runs if method != baseline]
    return {method: claims.excesses(runs, method, baseline) for method in ours}


def _objectives(runs: Runs, baseline: str, settings: Settings) -> Table:
    def entry(shared: list[float] | None) -> _Mean | None:
        if not shared:
            return None
        mean = _Mean(statistics.fmean(shared))
        mean.spread = f" ({len(shared)})"
        return mean

    excesses = _excesses(runs, baseline)
    columns = [Column("n", "d"), *(replace(_EXCESS, title=method) for method in excesses)]
    lines = [[n, *(entry(by_size.get(n)) for by_size in excesses.values())] for n in settings.sizes]
    return Table(columns, lines)


def _times(runs: Runs, settings: Settings) -> Table:
    def entry(rows: list[Row]) -> Any:
        if late := sum(row.outcome == "timeout" for row in rows):
            started = sum(row.outcome != "skipped" for row in rows)
            return f"over {settings.time_limit:g} ({late} of {started})"
        if (mean := _summary(rows, "time")) is None:
            return rows[0].outcome
        mean.spread += f" ({sum(row.outcome == 'finished' for row in rows)})"
        return mean

    lines = [[n, *(entry(by_size[n]) for by_size in runs.values())] for n in settings.sizes]
    return Table([Column("n", "d"), *(Column(method, ".3g") for method in runs)], lines)


def _plot(runs: dict[str, Runs], time_limit: float) -> Any:
    figure, axes = panels(2, width=5.2, height=4.4)
    for panel, (table, title) in zip(axes, TITLES.items()):
        for index, (method, by_size) in enumerate(runs[table].items()):
            style = {"c": f"C{index}", "marker": MARKERS[index]}
            late = [n for n, rows in by_size.items() if any(r.outcome == "timeout" for r in rows)]
            means = {n: claims.mean_time(rows) for n, rows in by_size.items() if n not in late}
            done = {n: mean for n, mean in means.items() if mean is not None}
            panel.plot(list(done), list(done.values()), label=method, **style)
            panel.plot(late, [time_limit] * len(late), ls="", mfc="none", ms=9, **style)
            if late:
                panel.axhline(time_limit, c="grey", ls=":")
        panel.set(title=title, xlabel="n", ylabel="seconds", xscale="log", yscale="log")
        panel.set_xticks(list(by_size), [str(n) for n in by_size])
        panel.set_xticks([], minor=True)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize=8)
    return figure
