"""Nonconvex models of 20 variables and 21 rows, with Parameters for bounds: nodes of a tree."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from benchmarks.models.parts import Array

SIZE, TOP = 20, 3.0
PAIRS = 5  # every model has the rows x[2 i] * x[2 i + 1] >= 1, for i under this

# Of the variable, a point that must be feasible, and a generator: the cost and the other 16 rows.
Recipe = Callable[
    [cp.Variable, Array, np.random.Generator], tuple[cp.Expression, list[cp.Constraint]]
]


@dataclass(frozen=True)
class Node:
    problem: cp.Problem
    lower: cp.Parameter
    upper: cp.Parameter
    whole: Array  # a feasible point of whole numbers


def node(recipe: Recipe) -> Node:
    rng = np.random.default_rng(0)
    lower = cp.Parameter(SIZE, value=np.zeros(SIZE))
    upper = cp.Parameter(SIZE, value=np.full(SIZE, TOP))
    x, whole = cp.Variable(SIZE, bounds=[lower, upper]), rng.integers(1, 3, SIZE).astype(float)
    whole[: 2 * PAIRS : 2] = 2
    cost, rows = recipe(x, whole, rng)
    pairs = cp.multiply(x[: 2 * PAIRS : 2], x[1 : 2 * PAIRS : 2]) >= 1
    return Node(cp.Problem(cp.Minimize(cost), [pairs, *rows]), lower, upper, whole)


def indefinite_cost(
    x: cp.Variable, whole: Array, rng: np.random.Generator
) -> tuple[cp.Expression, list[cp.Constraint]]:
    G, A = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(16, SIZE))
    cost = cp.quad_form(x, (G + G.T) / 10) + rng.normal(size=SIZE) @ x
    return cost, [A @ x <= A @ whole + rng.uniform(0.5, 2, 16)]


def bilinear_rows(
    x: cp.Variable, whole: Array, rng: np.random.Generator
) -> tuple[cp.Expression, list[cp.Constraint]]:
    covers = cp.multiply(x[5:], x[:-5]) >= 0.8 * whole[5:] * whole[:-5]
    return cp.sum_squares(x - rng.uniform(0, 2, SIZE)), [covers, cp.sum(x) <= whole.sum() + 1]


def bilinear_equalities(
    x: cp.Variable, whole: Array, rng: np.random.Generator
) -> tuple[cp.Expression, list[cp.Constraint]]:
    A = rng.uniform(0, 1, (12, SIZE))
    balances = cp.multiply(x[:4], x[12:16]) - x[16:] == whole[:4] * whole[12:16] - whole[16:]
    cost = cp.sum(cp.exp(x / 2)) - rng.uniform(0.5, 2, SIZE) @ x
    return cost, [balances, A @ x <= A @ whole + 0.5]


RECIPES: dict[str, Recipe] = {
    recipe.__name__: recipe for recipe in (indefinite_cost, bilinear_rows, bilinear_equalities)
}
