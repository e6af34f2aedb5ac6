"""Performance profiles: the share of problems solved within a multiple of the best time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.figures import OURS, Findings, trial
from lcpg_model.report.plots import png

TIMES = ("s", "ms")
NO_RIVALS = ("release", "a cold solve", "default LCPG")
COLUMNS = 3


def trials_of(findings: Findings, prefix: str) -> list[dict[str, Any]]:
    """A section that keeps none has one pair for each time on the page beside a peer's."""
    found = [run for run in findings.runs if {"problem", "solved"} <= run.keys()]
    found = [run for run in found if run["method"] not in NO_RIVALS]
    for figure in () if found else findings.figures:
        times = [
            reading
            for name, reading in figure.peers.items()
            if name not in NO_RIVALS and not isinstance(reading, str)
        ]
        if figure.on_page and figure.unit in TIMES and times:
            name, value = prefix + figure.name.rpartition(":")[0], figure.value
            found.append(trial(name, OURS, np.inf if isinstance(value, str) else value, True))
            found.append(trial(name, "the best peer", min(times), True))
    return found


def _times(trials: list[dict[str, Any]]) -> tuple[list[str], list[str], np.ndarray]:
    """Methods, problems, and a row of seconds for each method: infinite where it failed."""
    times = {(t["method"], t["problem"]): t["seconds"] if t["solved"] else np.inf for t in trials}
    methods, problems = (list(dict.fromkeys(names)) for names in zip(*times))
    return methods, problems, np.array([[times[m, p] for p in problems] for m in methods])


def profile(trials: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Each method's sorted times over the fastest solver's, infinite where it failed."""
    methods, _, table = _times(trials)
    ratios = np.divide(table, table.min(axis=0), out=table.copy(), where=np.isfinite(table))
    return dict(zip(methods, np.sort(ratios, axis=1)))


def faster_peers(trials: list[dict[str, Any]]) -> dict[str, list[str]]:
    """The problems on which each is."""
    if not trials:
        return {}
    methods, problems, table = _times(trials)
    wins = table < table[methods.index(OURS)]
    return {
        m: [p for p, won in zip(problems, row) if won] for m, row in zip(methods, wins) if row.any()
    }


def draw(families: dict[str, list[dict[str, Any]]]) -> bytes:
    rows = -(-len(families) // COLUMNS)
    figure = Figure(figsize=(3.3 * COLUMNS, 2.4 * rows), layout="constrained")
    for place, (title, trials) in enumerate(families.items(), 1):
        axes, curves = figure.add_subplot(rows, COLUMNS, place), profile(trials)
        factors = np.unique(np.concatenate([[1.0, 10.0], *curves.values()]))
        factors = factors[np.isfinite(factors)]
        factors = np.r_[factors, 1.5 * factors[-1]]
        for method, ratios in curves.items():
            shares = (ratios <= factors[:, None]).mean(axis=1)
            axes.step(factors, shares, where="post", label=method)
        axes.set(xscale="log", xlim=(1, factors[-1]), ylim=(0, 1.03))
        axes.set_title(f"{title} ({len(curves[OURS])})", size=10)
        axes.legend(loc="lower right", fontsize=8)
    figure.supxlabel("time, as a multiple of the fastest method's", size=10)
    figure.supylabel("share of problems solved", size=10)
    return png(figure)
