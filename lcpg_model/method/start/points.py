"""Makes a point usable: within the bounds, the affine rows, the cones and the atoms' domains."""

import numpy as np

from lcpg_model.linalg.arrays import Array, largest, row_norms, triplets
from lcpg_model.method.context import Context
from lcpg_model.method.stopping.certificate import FEASIBILITY
from lcpg_model.model.model import Model
from lcpg_model.subproblem.data import Metric, Request, Subproblem
from lcpg_model.subproblem.screening import solve_screened

# A further projection, from close by, mends the last one's error.
PROJECTIONS = 3
# A row that leaves a variable this many times its size is no hint of where it will end.
LOOSE = 1e6


def inside(model: Model, x: Array) -> Array:
    """Off the bounds by about 1, or by an even share of the room that the affine rows leave."""
    lower, upper = model.box
    x, room = np.clip(x, lower, upper), np.full(x.size, np.inf)
    rows, columns, weights = triplets(model.matrix)
    slacks = -(model.matrix @ x + model.offsets)
    weights = weights * np.where(x == lower, 1.0, np.where(x == upper, -1.0, 0.0))[columns]
    is_limit = np.bincount(rows, weights <= 0, slacks.size) == 0  # every move uses up its room
    own = (is_limit & (slacks > 0))[rows]
    shares = slacks / (1 + np.bincount(rows, minlength=slacks.size))
    np.minimum.at(room, columns[own], shares[rows[own]] / weights[own])
    usual = np.maximum(np.abs(x), 1.0)
    room = np.minimum(np.where(room < LOOSE * usual, room, usual), (upper - lower) / 2)
    return np.clip(x, lower + room, upper - room)


def sampled(
    rng: np.random.Generator, model: Model, around: Array, ranges: tuple[Array, Array]
) -> Array:
    """Uniform within `ranges` or else finite bounds; otherwise normal about `around`."""
    lower, upper = (np.where(np.isnan(own), box, own) for own, box in zip(ranges, model.box))
    uniform = lower + (upper - lower) * rng.random(model.size)
    return np.where(np.isfinite(uniform), uniform, perturbed(rng, model, around, 1.0))


def perturbed(rng: np.random.Generator, model: Model, x: Array, radius: float) -> Array:
    """A random neighbour, reflected at the bounds: clipping would leave it on the same corner."""
    lower, upper = model.box
    reach = np.minimum(radius * np.maximum(np.abs(x), 1.0), (upper - lower) / 2)
    x = x + reach * rng.standard_normal(x.size)
    return np.clip(
        np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x)), lower, upper
    )


def projected(context: Context, model: Model, x: Array, clearance: float) -> Array | None:
    """The nearest point that meets the bounds, affine rows and cones, clear of domains' edges."""
    rows = np.flatnonzero((~model.is_strict & ~model.is_term)[model.is_affine])
    matrix, offsets = model.matrix[rows], model.offsets[rows]
    equal = model.is_two_sided[model.is_affine][rows]

    def is_met(x: Array) -> bool:
        values = matrix @ x + offsets
        scales = abs(matrix) @ np.maximum(np.abs(x), 1e-2) + np.abs(offsets)
        if (np.where(equal, np.abs(values), values) > FEASIBILITY / 100 * scales).any():
            return False
        return not model.cones or model.cones.violation(x) <= FEASIBILITY / 10 * max(
            1.0, largest(x)
        )

    lower, upper = _clear_of_edges(model, x, clearance)
    point, target = np.clip(x, lower, upper), x
    counts = context.proximal_counts(model) if model.cones else None
    metric = Metric(1.0) if counts is None else Metric.weighing(counts)
    for _ in range(PROJECTIONS):
        if is_met(point):
            return point
        problem = Subproblem(
            point,
            metric @ (point - target),
            metric,
            lower,
            upper,
            matrix @ point + offsets,
            matrix,
            np.zeros(rows.size),
            np.where(equal, -np.inf, 0.0),
            np.full(rows.size, np.inf),
            cones=model.cones,
        )
        model.calls.subproblems += 1
        request = Request(np.zeros(rows.size), step_size=max(1.0, largest(point)))
        if (
            solution := solve_screened(context.solver, problem, request, row_norms(matrix))
        ) is None:
            model.calls.failures += 1
            return None
        target = point = np.clip(point + solution.step, lower, upper)
    return point if is_met(point) else None


def _clear_of_edges(model: Model, x: Array, clearance: float) -> tuple[Array, Array]:
    """Bounds that keep a variable inside its domain, without moving one that already is.

    Where an atom may have a pole or an open domain, any bound may be its edge.
    """
    lower, upper = model.box
    room = clearance * np.minimum((upper - lower) / 2, 1.0)
    low, high = (lower, upper) if model.has_open_domains else (model.lower.edge, model.upper.edge)
    is_edge = model.lower.edge >= lower, model.upper.edge <= upper
    return (
        np.maximum(
            lower, low + np.where(x > low, np.minimum(room, (x - low) / 2), room * is_edge[0])
        ),
        np.minimum(
            upper, high - np.where(x < high, np.minimum(room, (high - x) / 2), room * is_edge[1])
        ),
    )
