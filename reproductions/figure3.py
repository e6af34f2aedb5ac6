"""Figure 3: SCAD-constrained logistic regression, objective against passes over the data."""

import functools
import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lcpg_model.linalg.arrays import Array, Matrix
from lcpg_model.report.plots import MARKERS, panels, png
from lcpg_model.report.row import Row
from lcpg_model.report.table import Column, Table
from reproductions import datasets, step_counts
from reproductions.cells import Cell
from reproductions.document import Block, Heading, Image
from reproductions.grid import Results
from reproductions.problems import pose_logistic
from reproductions.section import Claim, Section
from reproductions.settings import Settings
from reproductions.step_counts import SMALL_BATCH

METHODS = ("LCPG", "LCSPG", "LCSVRG")  # the paper's, on which its claims are judged
STAND_IN = "news20, a stand-in for real-sim"
SIGMAS = {"covtype": (0.4, 0.6), "real-sim": (0.1, 0.2), STAND_IN: (0.1, 0.2)}
OVERSHOOT = 1.05  # runs stop at records, so their last ones do not quite coincide
LEAST_GAP = 1e-6  # relative; where the best point itself is drawn
SOURCES = {
    "covtype": "covtype.data.gz from https://archive.ics.uci.edu/dataset/31/covertype",
    "real-sim": "real-sim.bz2 from https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/",
}
CLAIMS = {
    "LCSPG performs better than LCPG for the same number of passes.": ("LCSPG", ["LCPG"]),
    "LCSVRG performs best of the three.": ("LCSVRG", ["LCPG", "LCSPG"]),
}


@dataclass(frozen=True)
class Data:
    sets: dict[str, tuple[Matrix, Array]]
    notes: list[str]  # what is missing, and how to get it


def gather(settings: Settings) -> Data:
    """With a folder given, the network is not used."""
    data = Data({}, [])
    for name, load in (("covtype", datasets.load_covtype), ("real-sim", datasets.load_real_sim)):
        try:
            if settings.offline and settings.data is None:
                raise datasets.Unavailable("the run was offline, with no data folder")
            data.sets[name] = load(settings.data)
        except datasets.Unavailable as error:
            data.notes.append(
                f"{name} was skipped: {error}. To include it, put {SOURCES[name]} in a folder "
                "and run make reproduce DATA=folder."
            )
    if "real-sim" not in data.sets and settings.data is not None:
        try:
            data.sets[STAND_IN] = datasets.load_news20(settings.data)
        except datasets.Unavailable:
            return data
        data.notes.append(
            "news20 (groups 1 to 10 against the rest) stands in for real-sim. The paper does not "
            "use it."
        )
    return data


def cells(data: Data, settings: Settings) -> list[Cell]:
    # Half the time: a run that is cut short still gives a curve, unlike a table's cell.
    found, limits = [], (settings.time_limit / 2, settings.memory_limit)
    for name, (A, y) in data.sets.items():
        digest = hashlib.sha256()
        for array in (A.data, A.indices, A.indptr, y):
            digest.update(np.ascontiguousarray(array).data)
        for sigma in SIGMAS[name]:
            for method, options in _methods(len(y), settings).items():
                pose = functools.partial(pose_logistic, A, y, sigma, settings.passes, options)
                inputs = options | {"passes": settings.passes, "data": digest.hexdigest()[:16]}
                place = _experiment(name, sigma), method, len(y), settings.seeds[0]
                found.append(Cell(*place, pose, inputs, *limits))
    return found


def _experiment(name: str, sigma: float) -> str:
    return f"{name}, sigma = {sigma:g}"


EXPERIMENTS = {_experiment(name, sigma): name for name in SIGMAS for sigma in SIGMAS[name]}


def _methods(rows: int, settings: Settings) -> dict[str, dict[str, Any]]:
    paper = {"method": "lcpg", "step": "fixed", "levels": "harmonic", "seed": settings.seeds[0]}
    # K iterations of LCSPG take batches of K + 1, so this K spends the passes.
    lcspg_steps = math.ceil(math.sqrt(settings.passes * rows))
    # A callback stops the others. Each step reads a row or more, so this limit never comes first.
    unlimited = paper | {"max_iter": settings.passes * rows}
    small_batch = step_counts.LEAST_BATCH * step_counts.period(rows)
    return {
        "LCPG": unlimited | {"algorithm": "lcpg"},
        "LCSPG": paper | {"algorithm": "lcspg", "max_iter": lcspg_steps},
        "LCSVRG": unlimited | {"algorithm": "lcsvrg"},
        SMALL_BATCH: unlimited | {"algorithm": "lcsvrg", "batch_size": small_batch},
    }


def section(results: Results, data: Data, settings: Settings) -> Section:
    results = _in_order(results)
    names = [name for name in EXPERIMENTS if any(cell.experiment == name for cell in results)]
    passes_allowed = max((cell.inputs.get("passes", 0) for cell in results), default=0)
    runs = {
        name: {cell.method: m.row for cell, m in results.items() if cell.experiment == name}
        for name in names
    }
    compared = {name: at_equal_passes(rows) for name, rows in runs.items()}
    blocks: list[Block] = [Heading("Figure 3: SCAD-constrained logistic regression"), *data.notes]
    if not runs:
        return Section(blocks, judge({}))
    columns = [
        Column("data"),
        Column("method"),
        Column("passes", ".3g"),
        Column("objective", ".5f"),
    ]
    columns += [Column("violation", ".1e"), Column("iterations", "d"), Column("time (s)", ".3g")]
    lines = []
    for name, rows in runs.items():
        passes, objectives = compared[name]
        for method, row in rows.items():
            note = "" if row.outcome == "finished" else row.reason
            figures = [passes, objectives.get(method), row.violation, row.iterations, row.time]
            lines.append([name, method, *figures, note])
    table = Table([*columns, Column("note")], lines)
    blocks += [
        f"Mean logistic loss subject to a SCAD budget of sigma a feature "
        f"(beta = {datasets.BETA:g}, theta = {datasets.THETA:g}), with the paper's steps, levels "
        f"and batch sizes, for up to {passes_allowed} passes. "
        "Covtype's features are scaled to at most 1, and the text "
        "data's rows to unit length. Markers are where the full objective was recorded, as its "
        "gap to the best of all the runs. "
        "The table compares objectives at the last record of the sparsest curve that the paper's "
        "three methods all reached; its other figures are for the whole run.",
        *(
            Image(f"figure3-{index}.png", f"Figure 3 on {name}", png(_plot(runs, name)))
            for index, name in enumerate(dict.fromkeys(map(EXPERIMENTS.__getitem__, names)), 1)
        ),
        table,
    ]
    explanation = step_counts.explanation(results)
    claims = judge({name: objectives for name, (_, objectives) in compared.items()})
    exports = {"figure3": table, "figure3-steps": step_counts.table(results)}
    return Section([*blocks, *explanation], claims, exports, explanation)


def _in_order(results: Results) -> Results:
    """Keep the cells of Figure 3, sorted by experiment and then by method."""
    experiments = list(EXPERIMENTS)
    own = [cell for cell in results if cell.experiment in EXPERIMENTS]
    own.sort(key=lambda cell: (experiments.index(cell.experiment), cell.method))
    return {cell: results[cell] for cell in own}


def at_equal_passes(rows: dict[str, Row]) -> tuple[float | None, dict[str, float]]:
    """Return a number of passes, and the objective there of each method that got so far.

    It is the last record of the sparsest curve that the paper's methods have all reached, since a
    chord between distant records would wrong that curve.
    """
    curves = {method: _curve(row) for method, row in rows.items() if row.trace}
    judged = [method for method in METHODS if method in rows]
    if not judged or not all(method in curves for method in judged):
        return None, {}
    recorded = [curves[method][0] for method in judged]
    reached = OVERSHOOT * min(passes[-1] for passes in recorded)
    records = min((passes[passes <= reached] for passes in recorded), key=len)
    if len(records) < 2:  # a method is still at its start
        return None, {}
    common = float(records[-1])
    return common, {
        method: float(np.interp(common, passes, objectives))
        for method, (passes, objectives) in curves.items()
        if common <= OVERSHOOT * passes[-1]
    }


def judge(objectives: dict[str, dict[str, float]]) -> list[Claim]:
    complete = {name: found for name, found in objectives.items() if set(METHODS) <= set(found)}
    claims = []
    for statement, (winner, losers) in CLAIMS.items():
        wins = _wins(complete, winner, losers)
        failures = "; ".join(name for name, won in wins.items() if not won)
        evidence = f"True in {sum(wins.values())} of {len(wins)} cases"
        stood_in = any(STAND_IN in name for name in wins)
        evidence += ", with news20 standing in for real-sim." if stood_in else "."
        evidence += f" False on: {failures}." if failures else ""
        if winner == "LCSVRG" and (variant := _wins(complete, SMALL_BATCH, losers)):
            evidence += (
                f" With a batch of {step_counts.LEAST_BATCH}T for the paper's "
                f"{step_counts.PAPER_BATCH}T, it is best in {sum(variant.values())} of "
                f"{len(variant)}. The table of steps for each pass shows what the batch costs."
            )
        holds = all(wins.values()) if wins else None
        claims.append(
            Claim("Figure 3", statement, holds, evidence if wins else "No complete runs.")
        )
    return claims


def _wins(
    objectives: dict[str, dict[str, float]], method: str, rivals: list[str]
) -> dict[str, bool]:
    """Say, for each experiment that the method ran, whether it is below all its rivals."""
    return {
        name: found[method] < min(found[rival] for rival in rivals)
        for name, found in objectives.items()
        if method in found
    }


def _curve(row: Row) -> Array:
    return np.array([(point.passes, point.objective) for point in row.trace], dtype=float).T


def _plot(runs: dict[str, dict[str, Row]], name: str) -> Any:
    figure, axes = panels(2, width=5.2)
    for panel, sigma in zip(axes, SIGMAS[name]):
        experiment = _experiment(name, sigma)
        curves = {m: _curve(row) for m, row in runs.get(experiment, {}).items() if row.trace}
        best = min((objectives.min() for _, objectives in curves.values()), default=0.0)
        for index, (method, (passes, objectives)) in enumerate(sorted(curves.items())):
            gaps = np.maximum(objectives - best, LEAST_GAP * abs(best))
            panel.plot(passes, gaps, c=f"C{index}", marker=MARKERS[index], ms=3, label=method)
        panel.set(
            title=experiment, xlabel="passes over the data", ylabel="gap to the best objective"
        )
        if panel.lines:
            panel.set(yscale="log")
            panel.legend()
    return figure
