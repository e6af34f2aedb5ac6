"""Example 1, with Figures 1 and 2: multipliers stay bounded only where MFCQ holds."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import lcpg_model as lm
from lcpg_model.linalg.arrays import Array
from lcpg_model.report.plots import panels, png
from lcpg_model.report.table import Column, Table
from reproductions.document import Block, Heading, Image
from reproductions.section import Claim, Section

BETA, THETA = 1.0, 5.0
ITERATIONS = 400
DEGENERATE, REGULAR = 3.0, 2.5  # the levels of Figures 1 and 2
LIMITS = {DEGENERATE: (5.0, 0.0), REGULAR: (3.0, 0.0)}  # as the paper states them


@dataclass(frozen=True)
class Run:
    level: float
    point: Array
    multipliers: Array  # by iteration

    @property
    def growth(self) -> float:
        """Of the multiplier, from a tenth of the way through the run to its end."""
        return float(self.multipliers[-1] / self.multipliers[len(self.multipliers) // 10])


def run(level: float) -> Run:
    x = cp.Variable(2, value=np.zeros(2))
    problem = cp.Problem(cp.Minimize(7 - x[0]), [cp.sum(lm.scad(x, BETA, THETA)) <= level])
    with warnings.catch_warnings(action="ignore"):  # it is meant to stop at max_iter
        result = lm.solve(problem, step="fixed", levels="harmonic", max_iter=ITERATIONS)
    return Run(level, x.value, np.array([record.dual_norm for record in result.history]))


def section() -> Section:
    degenerate, regular = runs = [run(DEGENERATE), run(REGULAR)]
    columns = [Column("level", "g"), Column("iterates", "d"), Column("x1", ".4f")]
    columns += [Column("x2", ".4f"), Column("multiplier", ".4g"), Column("growth", ".3g")]
    lines = [[r.level, len(r.multipliers), *r.point, r.multipliers[-1], r.growth] for r in runs]
    table = Table(columns, lines)
    blocks: list[Block] = [
        Heading("Example 1: multipliers with and without MFCQ"),
        f"Minimise 7 - x1 subject to scad(x1) + scad(x2) ≤ level, with beta = {BETA:g} and theta = "
        f"{THETA:g}, at the paper's settings. The available copy of the paper lacks the "
        "objective's formula, so this one is a reconstruction. Growth is the last multiplier over "
        "the one a tenth of the way through the run.",
        table,
        Image("multipliers.png", "The multiplier by iteration", png(_plot_multipliers(runs))),
        "Shaded: the feasible set. Dotted: the paper's subproblem constraint, with curvature "
        "1 / (theta - 1), built at the marked point. At (5, 0) it shrinks to that point.",
        Image("figure1.png", "Figure 1", png(_plot_sets(DEGENERATE, "Figure 1"))),
        Image("figure2.png", "Figure 2", png(_plot_sets(REGULAR, "Figure 2"))),
    ]
    claims = [
        _claim(degenerate, "the multipliers grow without bound", degenerate.growth > 2, "over 2"),
        _claim(regular, "the multipliers stay bounded", regular.growth < 1.1, "under 1.1"),
    ]
    return Section(blocks, claims, {"example1": table})


def _claim(found: Run, behaviour: str, holds: bool, bar: str) -> Claim:
    limit = LIMITS[found.level]
    return Claim(
        "Example 1",
        f"At level {found.level:g} the iterates tend to ({limit[0]:g}, 0) and {behaviour}.",
        holds and bool(np.allclose(found.point, limit, atol=0.25)),
        f"The run ends at ({found.point[0]:.3f}, {found.point[1]:.3f}) with multiplier "
        f"{found.multipliers[-1]:.4g} and growth {found.growth:.3g}; the bar is {bar}.",
    )


def _plot_multipliers(runs: list[Run]) -> Any:
    figure, (panel,) = panels(1, width=6.0)
    for found in runs:
        count = np.arange(1, len(found.multipliers) + 1)
        panel.plot(count, found.multipliers, label=f"level {found.level:g}")
    panel.set(xscale="log", xlabel="iterate", ylabel="multiplier")
    panel.legend()
    return figure


def _scad(values: Array) -> Array:
    return lm.scad(cp.Constant(values), BETA, THETA).value


def _surrogate(values: Array, centre: float) -> Array:
    """One coordinate's share: the l1 term kept, the rest replaced by its quadratic bound."""
    concave = BETA * abs(centre) - _scad(np.array([centre]))
    slope = np.sign(centre) * np.clip((abs(centre) - BETA) / (THETA - 1), 0, BETA)
    step = values - centre
    return BETA * np.abs(values) - concave - slope * step + step**2 / (2 * (THETA - 1))


def _plot_sets(level: float, title: str) -> Any:
    figure, axes = panels(2, height=3.9)
    grid = np.linspace(-7, 7, 561)
    penalty = _scad(grid)[None, :] + _scad(grid)[:, None]
    for panel, centre in zip(axes, [(2.0, 0.5), LIMITS[level]]):
        panel.contourf(grid, grid, penalty, levels=[-1, level], colors=["#dfe3e8"])
        panel.contour(grid, grid, penalty, levels=[level], colors="k", linewidths=0.8)
        if level >= _scad(grid).max():  # the axes, which have no area, are then feasible too
            panel.plot(grid, 0 * grid, 0 * grid, grid, c="k", lw=0.8, zorder=0.5)
        bound = _surrogate(grid, centre[0])[None, :] + _surrogate(grid, centre[1])[:, None]
        if bound.min() < level - 1e-9:
            panel.contour(grid, grid, bound, levels=[level], colors="C0", linestyles=":")
        panel.plot(*centre, "o", c="C0")
        panel.set(aspect="equal", xlabel="x1", ylabel="x2", xlim=(-7, 7), ylim=(-7, 7))
        panel.set_title(f"{title}: level {level:g}, at ({centre[0]:g}, {centre[1]:g})", size=10)
    return figure
